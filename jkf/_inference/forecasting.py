"""`forecast`: the filter, run on rows that have no measurements yet."""

import functools
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jkf._base import options
from jkf._base.arrays import float_type
from jkf._base.memory import require_room
from jkf._base.records import Record, assemble, evolve, is_traced
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import verb
from jkf._engine import driver
from jkf._engine.batches import constant_unless, with_derivatives_of
from jkf._engine.failures import measurement_cause, nan_after_failure
from jkf._engine.outputs import measurement_cov
from jkf._engine.status import Status, announce, failed, replaced_if, status_of
from jkf._gaussian.diffuse import Belief
from jkf._gaussian.gaussian import Gaussian
from jkf._gaussian.gaussian import belief as as_belief
from jkf._inference.frames import DataFrame, Labels, deviations_of, to_frame
from jkf._model import declare
from jkf._model.data import inputs_for
from jkf._model.dates import continued, dated, index_of
from jkf._model.models import LinearModel, Model, require_model
from jkf._model.regressors import regressor_states, with_regressors
from jkf._model.runs import one_run, own_fields, require_runs, some_runs, with_own
from jkf._model.staged import staged
from jkf._model.stationary import is_stationary, require_stable, resolved
from jkf._model.system import system
from jkf._model.wrappers import PerRun, PerStep
from jkf._step.method import Method, Plan, plan_for
from jkf.spaces import Space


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
    _space: Space | None = None
    _H: PerStep | None = None  # with the future regressors in it, if they were given

    def to_dataframe(
        self,
        index: Labels | None = None,
        *,
        names: Sequence[str] | None = None,
        level: float | None = None,
    ) -> DataFrame:
        """Return a pandas DataFrame of the states, the measurements and their deviations.

        Args:
            index: one label per row. By default the index of the filtered y is continued, if that
                was a pandas table with a steady step.
            names: the states' names; by default x0, x1 and so on.
            level: a probability, such as 0.95. Each channel then also has the limits of its central
                interval, as in "y0_lower" and "y0_upper".
        """
        mean, deviations = np.asarray(self.measurement.mean), deviations_of(self.measurement.cov)
        more: dict[str, ArrayLike] = {"y": mean, "y_std": deviations}
        if level is not None:
            if mean.shape != deviations.shape:
                raise ValueError(
                    "level needs measurements with as many components as their errors, and in "
                    "this measurement_space they have more. Leave level out."
                )
            width = NormalDist().inv_cdf((1 + options.probability("level", level, 0.95)) / 2)
            more |= {"y_lower": mean - width * deviations, "y_upper": mean + width * deviations}
        index = index_of(self) if index is None else index
        return to_frame(self.state.mean, self.state.cov, index, names, more, self._space)


def belief_for(model: Model, belief: Any) -> Belief:
    """Return `belief`, checked to be one belief about the model's state."""
    if isinstance(model, LinearModel):
        n = declare.matrix_shape(model.F)[0]
        belief = declare.checked_belief("belief", belief, n, None)
        require_stable("belief", belief, vars(model), n)
        return resolved(belief, vars(model), float_type(model)) if is_stationary(belief) else belief
    if isinstance(belief, Gaussian) and belief.mean.shape != model.prior.mean.shape:
        raise ValueError(
            f"belief must describe one state of shape {model.prior.mean.shape}, like the prior, "
            f"but its mean has shape {belief.mean.shape}. For a batch, use jax.vmap."
        )
    return declare.checked_belief("belief", belief, None, model.state_space)


def batch_of(belief: Belief, u: InputsLike) -> tuple[int, ...]:
    """Return the shape of the batch that a forecast starts from, or () for one belief."""
    batch = belief.mean.shape[:-1] if isinstance(belief, Gaussian) else ()
    if len(batch) > 1 or (isinstance(u, PerRun) and not batch):
        raise ValueError(
            "belief must describe one state or, as a PerRun u needs, one batch of states, but its "
            f"mean has the leading axes {batch}. For more axes, use jax.vmap."
        )
    return batch


@verb
def forecast(
    model: Model,
    belief: Gaussian,
    steps: int,
    u: InputsLike = None,
    *,
    method: Method | None = None,
) -> Forecast:
    """Predict the state and the measurement for each of the next `steps` rows.

    Args:
        model: the model. Any `PerStep` field has `steps` rows, which are the future ones.
        belief: where to start, usually a filter's `.last`. That of a batch gives a batch.
        steps: how many rows ahead.
        u: the future inputs, with `steps` rows. A batch shares them, unless they are a `PerRun`.
            For a model from `jkf.series`, the future regressors, with the columns of every X.
        method: a `Method`.

    Returns:
        A `Forecast`.
    """
    require_model(one_run(model))
    declare.require_belief("belief", belief)
    steps = options.count("steps", steps)
    index, future = continued(index_of(belief), steps), None
    if regressor_states(model).size:
        model, u = with_regressors(model, belief, u, steps), None
        future = model.H
    batch = batch_of(belief, u)
    require_runs(model, batch, "belief")
    leading = (*batch, steps) if isinstance(u, PerRun) else (steps,)
    u, dtype = inputs_for(model, u, leading, belief)
    plan = evolve(plan_for(method, model, 1), outliers=None)
    plan = evolve(plan, validate=plan.validate or is_traced(belief))
    belief = declare.with_type("belief", belief if batch else belief_for(model, belief), dtype)
    ready = staged(model, dtype, u, len(leading))
    if batch:
        result = forecast_batch(
            _from_belief, ready, belief, u, plan, steps, dtype, len(leading) > 1
        )
    else:
        result = _forecast(evolve(ready, prior=belief), u, plan, steps, dtype)
    announce(result.status, "forecast")
    result = evolve(result, _space=getattr(model, "state_space", None), _H=future)
    for holder in result, result.state, result.measurement:
        dated(holder, index)
    return result


def _from_belief(
    model: Model, belief: Gaussian, u: PyTree, plan: Plan, steps: int, dtype: np.dtype
) -> Forecast:
    return _forecast(evolve(model, prior=belief_for(model, belief)), u, plan, steps, dtype)


@functools.partial(jax.jit, static_argnames=("from_belief", "steps", "dtype", "per_run"))
def forecast_batch(
    from_belief: Callable[..., Forecast],
    model: PyTree,
    beliefs: Gaussian,
    u: PyTree,
    plan: Plan,
    steps: int,
    dtype: np.dtype,
    per_run: bool,
) -> Forecast:
    """Forecast from each belief. One that fails adds nothing to the shared model's derivatives."""
    runs, n = beliefs.cov.shape[:2]
    what, size = f"jkf.forecast of {runs} sequences", runs * steps * n * n * dtype.itemsize
    require_room(what, size, "Use fewer steps, or fewer sequences at a time.")

    @jax.jit
    def each(model: Model, beliefs: Gaussian, u: PyTree) -> Forecast:
        def one(own: PyTree, belief: Gaussian, u: PyTree) -> Forecast:
            return from_belief(with_own(model, own), belief, u, plan, steps, dtype)

        return jax.vmap(one, (0, 0, 0 if per_run else None))(own_fields(model), beliefs, u)

    values = each(*jax.lax.stop_gradient((model, beliefs, u)))
    sound = ~failed(values.status)
    model, beliefs, u = constant_unless(sound.any(), (model, beliefs, u))
    chosen = jnp.where(sound, jnp.arange(runs), jnp.argmax(sound))
    beliefs, own_u = jax.tree.map(lambda a: a[chosen], (beliefs, u if per_run else None))
    lender = each(some_runs(model, chosen), beliefs, own_u if per_run else u)
    return with_derivatives_of(values, lender, sound)


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
def _forecast(model: Model, u: InputsLike, plan: Plan, steps: int, dtype: np.dtype) -> Forecast:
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
    sooner = undefined.any() & (~failed(run.status) | (first < run.status.step))
    cause = measurement_cause(checked.linear)
    status = replaced_if(sooner, run.status, status_of(int(cause), first))
    state, measurement = nan_after_failure(status, run.kept)
    return Forecast(state, measurement, status)
