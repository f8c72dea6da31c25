"""`predict` and `update`: one step at a time.

A call from Python is nearly all overhead, so whatever can be checked while tracing is checked
there, and the diagnostics of an update are computed only when they are read.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import cast, float_type
from jkf._base.records import Record, lazy, static
from jkf._base.warn import warn
from jkf._engine.failures import is_finite, nan_if, prediction_cause, update_cause
from jkf._engine.outputs import LinearRow, innovation_of, residual_of
from jkf._engine.status import announce, status_of
from jkf._gaussian.diffuse import Belief
from jkf._gaussian.gaussian import Gaussian, spread_of
from jkf._gaussian.gaussian import belief as as_belief
from jkf._inference.forecasting import belief_for
from jkf._model import declare, system
from jkf._model.data import read_inputs, read_measurements, require_width, typed_inputs
from jkf._model.models import LinearModel, Model, NonlinearModel, per_step_fields, require_model
from jkf._model.precision import warn_if_digits_are_lost
from jkf._model.staged import staged
from jkf._step import step
from jkf._step.method import Method, Plan, plan_for
from jkf._step.protocols import Form
from jkf._step.step import State


def _field(name: str) -> Any:
    return property(lambda row: row._fields[name])


class Updated(Record):
    """What one measurement said. The fields are those of one row of a `Filtered`.

    Attributes:
        innovation: (m,); NaN where y is missing.
        innovation_cov: (m, m).
        gain: (n, m).
        nis: a scalar.
        residual: (m,).
        residual_cov: (m, m).
        log_likelihood: this row's term.
        rejected: whether an outlier rule skipped the measurement.
        weights: the weight that an outlier rule gave each channel, (m,); NaN where y is missing.
        status: a `Status`.
    """

    # Pack the diagnostics into one array: each output of a compiled call adds dispatch time.
    _packed: Array
    _n: int = static()
    _m: int = static()

    innovation = _field("innovation")
    innovation_cov = _field("innovation_cov")
    gain = _field("gain")
    nis = _field("nis")
    residual = _field("residual")
    residual_cov = _field("residual_cov")
    log_likelihood = _field("log_likelihood")
    rejected = _field("rejected")
    weights = _field("weights")
    status = _field("status")

    @lazy
    def _fields(self) -> dict[str, Any]:
        return _unpack(self)

    def __repr__(self) -> str:
        return f"Updated({', '.join(f'{name}={value}' for name, value in self._fields.items())})"


def _shapes(n: int, m: int) -> dict[str, tuple[int, ...]]:
    scalars = dict.fromkeys(["status", "rejected", "nis", "log_likelihood"], ())
    vectors = dict.fromkeys(["innovation", "residual"], (m,))
    return scalars | vectors | {"innovation_cov": (m, m), "residual_cov": (m, m), "gain": (n, m)}


@jax.jit
def _unpack(row: Updated) -> dict[str, Any]:
    shapes = _shapes(row._n, row._m)
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    *parts, weights = jnp.split(row._packed, ends, axis=-1)  # empty without an outlier rule
    fields = {
        name: part.reshape(row._packed.shape[:-1] + shape)
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
    given = weights if weights.shape[-1] else jnp.ones_like(fields["innovation"])
    fields["weights"] = jnp.where(jnp.isnan(fields["innovation"]), jnp.nan, given)
    return fields | {"status": status_of(fields["status"], 0), "rejected": fields["rejected"] > 0}


def predict(
    model: Model, belief: Gaussian, u: Any = None, *, method: Method | None = None
) -> Gaussian:
    """Move a belief one step ahead.

    Args:
        model: a model with no `PerStep` field; change a field with `.replace` instead.
        belief: a `Gaussian`, such as `model.prior` or the last one returned.
        u: this step's row of inputs.
        method: a `Method`.
    """
    model, belief, _, u = _read(model, belief, None, u, "f")
    new = _predict(model, belief, u, None if method is None else plan_for(method, model, 1))
    if math.isnan(_first(new.mean)):
        cause = prediction_cause(isinstance(model, LinearModel))
        warn(f"jkf.predict: {status_of(int(cause), 0)}")
    return new


def update(
    model: Model, belief: Gaussian, y: Any, u: Any = None, *, method: Method | None = None
) -> tuple[Gaussian, Updated]:
    """Condition a belief on one row of measurements.

    Args:
        model: a model with no `PerStep` field; change a field with `.replace` instead.
        belief: a `Gaussian`, usually from `predict`.
        y: the measurement, (m,), or a scalar if m is 1. NaN is missing.
        u: this step's row of inputs.
        method: a `Method`.

    Returns:
        The new belief, and an `Updated`.
    """
    if y is None:
        raise TypeError("y must be a row of measurements, not None. Mark a missing one with NaN.")
    model, belief, y, u = _read(model, belief, y, u, "h")
    plan = None if method is None else plan_for(method, model, y.size)
    new, row = _update(model, belief, y, u, plan)
    if _first(row._packed):
        announce(row.status, "update")
    return new, row


def _first(array: Array) -> float:
    return 0 if isinstance(array, jax.core.Tracer) else np.asarray(array)[0]


def _is_ready(model: Any, belief: Any, y: Any, u: Any) -> bool:
    """Recognise the usual call, with plain arrays of the model's type, without the full checks."""
    if type(belief) is not Gaussian or not isinstance(model, LinearModel | NonlinearModel):
        return False
    dtype, mean, cov = getattr(model.Q, "dtype", None), belief.mean, belief.cov
    if dtype is None or mean.dtype != dtype or cov.dtype != dtype:
        return False
    if dtype == np.float32 and jax.config.read("jax_enable_x64") and float_type(model) != dtype:
        return False  # a pytree f or h holds wider numbers
    if getattr(mean, "weak_type", True) or getattr(cov, "weak_type", True):
        return False
    return all(
        type(row) is np.ndarray and row.dtype == dtype and row.ndim == 1 and row.size
        and math.isfinite(sum(row.tolist()))
        for row in (y, u)
        if row is not None
    )  # fmt: skip


def _read(model: Model, belief: Any, y: Any, u: Any, uses: str) -> tuple[Model, Any, Any, Any]:
    if _is_ready(model, belief, y, u):
        return staged(model, belief.mean.dtype, u, 0, uses), belief, y, u
    require_model(model)
    declare.require_belief("belief", belief)
    y, u = None if y is None else read_measurements(y), read_inputs(u, (), "one row")
    dtype = float_type(model, belief, y, u)
    if y is not None:
        warn_if_digits_are_lost(model, y.reshape(1, -1), None, dtype)
        y = cast("y", y, dtype)
    belief, u = declare.with_type("belief", belief, dtype), typed_inputs(model, u, dtype)
    return staged(model, dtype, u, 0, uses), belief, y, u


def _start(model: Model, belief: Any, y: Any, u: Any, plan: Plan) -> tuple[Form, State]:
    if varying := per_step_fields(model):
        name = next(iter(varying))
        raise ValueError(
            f"{name} is a PerStep, but predict and update make one step and cannot know its row. "
            f"Use model.replace({name}=...) with that row's value."
        )
    if isinstance(model, LinearModel):
        system.require_reader(model, u, model.B is not None or model.D is not None)
    belief = system.start(belief_for(model, belief), float_type(model.Q, belief, y, u))
    form = plan.form(belief)
    return form, State(belief.mean, form.lift(spread_of(belief)))


@jax.jit
def _predict(model: Model, belief: Belief, u: Any, plan: Plan | None) -> Gaussian:
    plan = plan or plan_for(None, model, 1)
    form, state = _start(model, belief, None, u, plan)
    new, _ = step.predict(plan, form, system.motion(model, state.mean, u).at({}, u), state)
    return nan_if(~is_finite(new), as_belief(*new))


@jax.jit
def _update(
    model: Model, belief: Belief, y: Array, u: Any, plan: Plan | None
) -> tuple[Gaussian, Updated]:
    plan = plan or plan_for(None, model, 1)
    form, state = _start(model, belief, y, u, plan)
    sensor = system.sensor(model, state.mean, u)
    if y.ndim > 1:
        raise ValueError(
            f"y must be one row, of shape ({sensor.width},), but it has {y.shape}. "
            "For a series, use jkf.filter."
        )
    y, h = y.reshape(-1), sensor.at({}, u)
    require_width(y.shape, sensor.width, "the model measures that many")
    new, evidence = step.update(plan, form, h, state, y, ~jnp.isnan(y))
    cause = update_cause(plan, isinstance(model, LinearModel), new, evidence)
    innovation, residual = innovation_of(evidence), residual_of(h, y, ~jnp.isnan(y), new.mean)
    _, H, R = evidence.sensor
    local = LinearRow(H, H, R, state.spread, H, innovation, evidence.weights, form, plan.outliers)
    fields = {
        "status": cause,
        "rejected": evidence.rejected,
        "nis": evidence.nis,
        "log_likelihood": jnp.where(cause > 0, -jnp.inf, evidence.log_likelihood),
        "innovation": innovation,
        "residual": residual,
        "innovation_cov": local.innovation_cov,
        "residual_cov": local.residual_cov,
        "gain": local.gain,
    }
    n, m = evidence.gain.shape
    parts = jax.tree.leaves([*map(fields.get, _shapes(n, m)), evidence.weights])
    packed = jnp.concatenate([part.reshape(-1).astype(y.dtype) for part in parts])
    return nan_if(cause > 0, as_belief(*new)), Updated(packed, n, m)
