"""Models that switch between modes, and the interacting multiple model (IMM) filter.

Importing this package sends the verbs here whenever their model is a `SwitchingModel`.

References:
    Blom and Bar-Shalom, "The interacting multiple model algorithm for systems with Markovian
    switching coefficients", IEEE Transactions on Automatic Control 33(8), 1988.
"""

from collections.abc import Callable
from typing import NoReturn

from jkf._base.verbs import give_own_verbs
from jkf._switching import filtering, forecasting, online, simulation
from jkf._switching.model import SwitchingModel

_INSTEAD = {
    "smooth": "Use jkf.filter, or smooth with one mode, model.models[k].",
    "sample": "Draw from one mode, model.models[k], or draw new runs with jkf.simulate.",
    "score": "Compare models by jkf.log_likelihood on data that they were not fitted to.",
    "jackknife": "Filter again with a group's readings set to NaN, and compare the means.",
    "steady_state": "Its gains depend on the data. Ask for one mode's, of model.models[k].",
    "tune": (
        "Use jkf.fit, with a function that builds it from variances wrapped in jkf.Positive and a "
        "transition matrix wrapped in jkf.Probabilities."
    ),
}


def _refusal(verb: str) -> Callable[..., NoReturn]:
    def refuse(*args: object, **options: object) -> NoReturn:
        raise TypeError(f"jkf.{verb} does not take a SwitchingModel. {_INSTEAD[verb]}")

    return refuse


give_own_verbs(
    SwitchingModel,
    {
        "filter": filtering.filter,
        "log_likelihood": filtering.log_likelihood,
        "predict": online.predict,
        "update": online.update,
        "forecast": forecasting.forecast,
        "simulate": simulation.simulate,
        **{verb: _refusal(verb) for verb in _INSTEAD},
    },
)
