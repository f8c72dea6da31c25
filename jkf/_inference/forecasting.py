"""`forecast`: the filter, run on rows that have no measurements yet."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jkf._base import options
from jkf._base.memory import require_room
from jkf._base.records import Record, assemble, evolve, select
from jkf._engine import driver
from jkf._engine.failures import measurement_cause, nan_after_failure
from jkf._engine.outputs import measurement_cov
from jkf._engine.status import Status, announce, status_of
from jkf._gaussian.diffuse import Belief
from jkf._gaussian.gaussian import Gaussian
from jkf._gaussian.gaussian import belief as as_belief
from jkf._inference.frames import to_frame
from jkf._model import declare
from jkf._model.data import inputs_for
from jkf._model.models import LinearModel, Model, require_model
from jkf._model.staged import staged
from jkf._model.system import system
from jkf._step.method import Method, Plan, plan_for


class Forecast(Record):
    """What to expect at each future row.

    Attributes:
        state: a `Gaussian` with one row per step.
        measurement: likewise, with the measurement noise included.
        status: a `Status`.
    """

    state: Gaussian
    measurement: Gaussian
    status: Status

    def to_dataframe(self, index: Any = None, *, names: list[str] | None = None) -> Any:
        """Return a pandas DataFrame of the states, the measurements and their deviations."""
        variances = np.diagonal(np.asarray(self.measurement.cov), axis1=-2, axis2=-1)
        more = {"y": self.measurement.mean, "y_std": np.sqrt(np.maximum(variances, 0))}
        return to_frame(self.state.mean, self.state.cov, index, names, more)


def belief_for(model: Model, belief: Any) -> Belief:
    """Return `belief`, checked to be one belief about the model's state."""
    if isinstance(model, LinearModel):
        return declare.checked_belief("belief", belief, declare.matrix_shape(model.F)[0], None)
    if isinstance(belief, Gaussian) and belief.mean.shape != model.prior.mean.shape:
        raise ValueError(
            f"belief must describe one state of shape {model.prior.mean.shape}, like the prior, "
            f"but its mean has shape {belief.mean.shape}. For a batch, use jax.vmap."
        )
    return declare.checked_belief("belief", belief, None, model.state_space)


def forecast(
    model: Model, belief: Gaussian, steps: int, u: Any = None, *, method: Method | None = None
) -> Forecast:
    """Predict the state and the measurement for each of the next `steps` rows.

    Args:
        model: the model. Any `PerStep` field has `steps` rows, which are the future ones.
        belief: where to start, usually a filter's `.last`.
        steps: how many rows ahead.
        u: the future inputs, with `steps` rows.
        method: a `Method`.

    Returns:
        A `Forecast`.
    """
    require_model(model)
    declare.require_belief("belief", belief)
    steps = options.count("steps", steps)
    u, dtype = inputs_for(model, u, (steps,), belief)
    belief = declare.with_type("belief", belief_for(model, belief), dtype)
    model = evolve(staged(model, dtype, u, 1), prior=belief)
    result = _forecast(model, u, evolve(plan_for(method, model, 1), outliers=None), steps, dtype)
    announce(result.status, "forecast")
    return result


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
def _forecast(model: Model, u: Any, plan: Plan, steps: int, dtype: np.dtype) -> Forecast:
    checked = system(model, u, steps, dtype)
    n, m = checked.motion.size, checked.sensor.size
    size = steps * (n * n + m * m + n + m) * dtype.itemsize
    require_room(f"jkf.forecast of {steps:,} steps", size, "Use fewer steps, or jkf.predict.")

    def keep(row: driver.Row) -> tuple[Gaussian, Gaussian]:
        value, H, R = row.evidence.sensor
        mean = checked.sensor.space.plus(value, jnp.zeros(m, dtype))
        cov = measurement_cov(row.predicted.spread, H, R)
        return as_belief(*row.predicted), assemble(Gaussian, mean=mean, cov=cov, _spread=None)

    nothing = jnp.zeros((steps, checked.sensor.width), dtype)
    run = driver.run(
        checked, plan, driver.Inputs(nothing, nothing > 0, u, checked.varying), keep=keep
    )
    undefined = ~jnp.isfinite(run.kept[1].mean).all(1) | jnp.isnan(run.kept[1].cov).any((1, 2))
    first = jnp.argmax(undefined)
    sooner = undefined.any() & (run.status.ok | (first < run.status.step))
    cause = measurement_cause(checked.linear)
    status = select(sooner, status_of(int(cause), first), run.status)
    state, measurement = nan_after_failure(status, run.kept)
    return Forecast(state, measurement, status)
