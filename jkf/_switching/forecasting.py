"""`forecast` for a `SwitchingModel`: the IMM, run on rows that have no measurements yet."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.memory import require_room
from jkf._base.records import evolve, is_traced
from jkf._base.types import InputsLike, PyTree
from jkf._engine.driver import Inputs
from jkf._engine.failures import nan_after_failure
from jkf._engine.outputs import measurement_cov
from jkf._engine.status import Cause, announce, failed, replaced_if, status_of
from jkf._gaussian.gaussian import Gaussian
from jkf._gaussian.gaussian import belief as as_belief
from jkf._inference.forecasting import Forecast, batch_of, belief_for, forecast_batch
from jkf._inference.frames import DataFrame, Labels
from jkf._model import declare
from jkf._model.dates import continued, dated, index_of
from jkf._model.regressors import regressor_states, with_regressors
from jkf._model.wrappers import PerRun
from jkf._step.method import Method, Plan
from jkf._switching import driver
from jkf._switching.bank import inputs_for, plan_for, staged, system
from jkf._switching.filtering import with_modes
from jkf._switching.mixture import Mixture
from jkf._switching.model import SwitchingModel, beliefs_by_mode


class ForecastModes(Forecast):
    """A `Forecast` whose moments are taken over the modes of a `SwitchingModel`.

    Attributes:
        modes: each mode's probability at each step, (T, K).
    """

    modes: Array = dataclasses.field(kw_only=True)

    def to_dataframe(
        self,
        index: Labels | None = None,
        *,
        names: Sequence[str] | None = None,
        level: float | None = None,
    ) -> DataFrame:
        """Return the table of a `Forecast`, with a column for each mode's probability."""
        return with_modes(super().to_dataframe(index, names=names, level=level), self.modes)


def starting_from(model: SwitchingModel, belief: Gaussian) -> SwitchingModel:
    """Return a staged model whose prior is `belief`, checked against each mode."""
    pairs = zip(model.models, beliefs_by_mode("belief", belief, len(model.models)), strict=True)
    modes = tuple(evolve(mode, prior=belief_for(mode, own)) for mode, own in pairs)
    chances = belief._chances if isinstance(belief, Mixture) else model._chances
    return evolve(model, models=modes, _chances=chances)


def forecast(
    model: SwitchingModel,
    belief: Gaussian,
    steps: int,
    u: InputsLike = None,
    *,
    method: Method | None = None,
) -> ForecastModes:
    """Predict the state, the measurement and the mode for each of the next `steps` rows."""
    declare.require_belief("belief", belief)
    steps = options.count("steps", steps)
    index = continued(index_of(belief), steps)
    if any(regressor_states(mode).size for mode in model.models):
        modes = [
            with_regressors(m, belief, u, steps) if regressor_states(m).size else m
            for m in model.models
        ]
        model, u = model.replace(models=modes), None
    batch = batch_of(belief, u)
    leading = (*batch, steps) if isinstance(u, PerRun) else (steps,)
    u, dtype = inputs_for(model, u, leading, belief)
    plan = plan_for(method, model, 1)
    plan = evolve(plan, outliers=None, validate=plan.validate or is_traced(belief))
    belief = declare.with_type("belief", belief, dtype)
    ready = staged(model, dtype, u, len(leading))
    if batch:
        result = forecast_batch(_forecast, ready, belief, u, plan, steps, dtype, len(leading) > 1)
    else:
        result = _forecast(ready, belief, u, plan, steps, dtype)
    announce(result.status, "forecast")
    result = evolve(result, _space=model.state_space)
    for holder in result, result.state, result.measurement:
        dated(holder, index)
    return result


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
def _forecast(
    model: SwitchingModel, belief: Gaussian, u: PyTree, plan: Plan, steps: int, dtype: np.dtype
) -> ForecastModes:
    bank = system(starting_from(model, belief), u, steps, dtype)
    n, m = bank.motion.size, bank.sensor.size
    size = steps * (n * n + m * m + n + m) * dtype.itemsize
    require_room(f"jkf.forecast of {steps:,} steps", size, "Use fewer steps, or jkf.predict.")

    def keep(row: driver.MixedRow) -> tuple[Gaussian, Gaussian, Array]:
        value, H, R = row.evidence.sensor
        measurement = as_belief(value, measurement_cov(row.predicted.spread, H, R))
        return as_belief(*row.predicted), measurement, row.before_reading.chances.values

    nothing = jnp.zeros((steps, bank.sensor.width), dtype)
    run = driver.run(bank, plan, Inputs(nothing, nothing > 0, u, bank.varying), keep=keep)
    undefined = ~jnp.isfinite(run.kept[1].mean).all(1) | jnp.isnan(run.kept[1].cov).any((1, 2))
    first = jnp.argmax(undefined)
    sooner = undefined.any() & (~failed(run.status) | (first < run.status.step))
    cause = Cause.OVERFLOW if all(mode.linear for mode in bank.modes) else Cause.H_UNDEFINED
    status = replaced_if(sooner, run.status, status_of(int(cause), first))
    state, measurement, modes = nan_after_failure(status, run.kept)
    return ForecastModes(state, measurement, status, modes=modes)
