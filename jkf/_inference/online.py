"""`predict` and `update`: one step at a time.

A call from Python is nearly all overhead, so whatever can be checked while tracing is checked
there, and the diagnostics of an update are computed only when they are read.
"""

import math
import typing
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import cast, float_type
from jkf._base.records import Record, evolve, lazy, static
from jkf._base.types import InputsLike, PyTree
from jkf._base.verbs import quick_verb
from jkf._engine.diffuse_start import collapsed_if_ready
from jkf._engine.failures import is_finite, nan_if, prediction_cause, update_cause
from jkf._engine.outputs import LinearRow, innovation_of, residual_of
from jkf._engine.precision import lone_step_cause
from jkf._engine.status import Cause, announce, computed_with, is_failure, status_of
from jkf._engine.validity import blaming_space, has_noiseless_reading, invalid_field, space_cause
from jkf._gaussian.diffuse import Belief
from jkf._gaussian.gaussian import Gaussian, spread_of
from jkf._gaussian.gaussian import belief as as_belief
from jkf._gaussian.spread import finite_cov
from jkf._inference.forecasting import belief_for
from jkf._linalg.products import diagonal
from jkf._model import declare, system
from jkf._model.data import read_inputs, read_measurements, require_width, typed_inputs
from jkf._model.models import (
    LinearModel,
    Model,
    NonlinearModel,
    is_checked,
    per_step_fields,
    require_model,
)
from jkf._model.precision import warn_if_digits_are_lost
from jkf._model.staged import staged
from jkf._model.wrappers import without_blocks
from jkf._step import step
from jkf._step.forms.diffuse import DiffuseForm
from jkf._step.method import Method, Plan, plan_for
from jkf._step.protocols import Form
from jkf._step.step import State
from jkf._xla.loops import in_one_kernel


def _field(name: str) -> PyTree:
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
    _factored: bool = static(default=False)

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
    def _fields(self) -> dict[str, PyTree]:
        return _unpack(self)

    @staticmethod
    def _migrate(fields: dict[str, PyTree]) -> dict[str, PyTree]:
        fields.pop("_fields", None)  # an earlier release unpacked fewer of them
        return fields

    def __repr__(self) -> str:
        return f"Updated({', '.join(f'{name}={value}' for name, value in self._fields.items())})"


def _shapes(n: int, m: int) -> dict[str, tuple[int, ...]]:
    scalars = dict.fromkeys(["status", "rejected", "nis", "log_likelihood"], ())
    vectors = dict.fromkeys(["innovation", "residual"], (m,))
    return scalars | vectors | {"innovation_cov": (m, m), "residual_cov": (m, m), "gain": (n, m)}


@jax.jit
def _unpack(row: Updated) -> dict[str, PyTree]:
    shapes = _shapes(row._n, row._m)
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    *parts, weights = jnp.split(row._packed, ends, axis=-1)  # empty without an outlier rule
    fields = {
        name: part.reshape(row._packed.shape[:-1] + shape)
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
    given = weights if weights.shape[-1] else jnp.ones_like(fields["innovation"])
    fields["weights"] = jnp.where(jnp.isnan(fields["innovation"]), jnp.nan, given)
    status = computed_with(status_of(fields["status"], 0), row._packed.dtype, row._factored)
    return fields | {"status": status, "rejected": fields["rejected"] > 0}


@quick_verb
def predict(
    model: Model, belief: Gaussian, u: InputsLike = None, *, method: Method | None = None
) -> Gaussian:
    """Move a belief one step ahead.

    Args:
        model: a model with no `PerStep` field; change a field with `.replace` instead.
        belief: a `Gaussian`, such as `model.prior` or the last one returned.
        u: this step's row of inputs.
        method: a `Method`.
    """
    new, cause = _predict(*_read(model, belief, None, u, "f"), _plan(method, model, belief, 1))
    if not isinstance(cause, jax.core.Tracer) and np.asarray(cause):
        announce(computed_with(status_of(cause, 0), new.mean.dtype), "predict")
    return new


@quick_verb
def update(
    model: Model, belief: Gaussian, y: Any, u: InputsLike = None, *, method: Method | None = None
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
    arguments = _read(model, belief, y, u, "h")
    new, row = _update(*arguments, _plan(method, model, belief, arguments[2].size))
    if not isinstance(row._packed, jax.core.Tracer) and np.asarray(row._packed)[0]:
        announce(row.status, "update")
    return new, row


def _plan(method: Method | None, model: Model, belief: Belief, channels: int) -> Plan | None:
    """Return the plan, or None for the usual one, which then costs no time to pass."""
    traced = isinstance(getattr(belief, "cov", None), jax.core.Tracer)
    if method is None and not traced and is_checked(model):
        return None
    plan = plan_for(method, model, channels)
    return evolve(plan, validate=True) if traced else plan


def _is_ready(model: Any, belief: Any, y: Any, u: InputsLike) -> bool:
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


def _read(
    model: Model, belief: Any, y: Any, u: InputsLike, uses: str
) -> tuple[Model, Any, Any, Any]:
    if _is_ready(model, belief, y, u):
        return staged(model, belief.mean.dtype, u, 0, uses), belief, y, u
    require_model(model)
    declare.require_belief("belief", belief)
    belief, y, u, dtype = read_row(model, belief, y, u)
    return staged(model, dtype, u, 0, uses), belief, y, u


def read_row(
    model: Model, belief: Belief, y: Any, u: InputsLike, *others: PyTree
) -> tuple[Any, Any, Any, np.dtype]:
    """Return a belief and one row, checked and in the step's type, which `others` also settle."""
    y, u = None if y is None else read_measurements(y), read_inputs(u, (), "one row")
    dtype = float_type(model, belief, y, u, others)
    if y is not None:
        warn_if_digits_are_lost(model, y.reshape(1, -1), None, dtype)
        y = cast("y", y, dtype)
    return declare.with_type("belief", belief, dtype), y, typed_inputs(model, u, dtype), dtype


def _start(model: Model, belief: Any, y: Any, u: InputsLike, plan: Plan) -> tuple[Form, State]:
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
def _predict(
    model: Model, belief: Belief, y: None, u: PyTree, plan: Plan | None
) -> tuple[Gaussian, Array]:
    plan = plan or _usual_plan(model)
    form, state = _start(model, belief, y, u, plan)
    motion = system.motion(model, state.mean, u)
    f = motion.at({}, u)
    new, local = step.predict(plan, form, f, state)
    cause = ~is_finite(new) * jnp.int32(prediction_cause(isinstance(model, LinearModel)))
    # R is not known here, so only the states that noise drives are judged for rounding.
    doubt = lone_step_cause(f.source, state, new, diagonal(local.noise), jnp.asarray(True))
    cause = _overall_cause(plan, state, {"Q": f.cov}, cause, doubt)
    cause = blaming_space(cause, space_cause(plan, state.mean, (motion.size, motion.size), f))
    return nan_if(is_failure(cause), as_belief(*new)), cause


def _usual_plan(model: Model) -> Plan:
    return evolve(plan_for(None, model, 1), validate=False)


def _overall_cause(
    plan: Plan, state: State, noises: dict[str, Array], cause: Array, doubt: Array
) -> Array:
    """Return the first of: an invalid covariance, the step's failure, and a doubt about it."""
    cause = jnp.where(cause > 0, cause, doubt)
    if not plan.validate:
        return jnp.where(is_finite(state), cause, int(Cause.INVALID_BELIEF))
    invalid = in_one_kernel(invalid_field, noises | {"belief": finite_cov(state.spread)})
    return jnp.where(invalid > 0, invalid, cause)


@jax.jit
def _update(
    model: Model, belief: Belief, y: Array, u: InputsLike, plan: Plan | None
) -> tuple[Gaussian, Updated]:
    plan = plan or _usual_plan(model)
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
    n, m = evidence.gain.shape
    noiseless = has_noiseless_reading(sensor, {})
    doubt = lone_step_cause(h.source, state, new, jnp.zeros(n, y.dtype), noiseless, evidence)
    # `predict` has no status. If an invalid Q made it fail, this is where that shows.
    noises = {"Q": jnp.atleast_1d(typing.cast(Array, without_blocks(model.Q))), "R": h.cov}
    cause = _overall_cause(plan, state, noises, cause, doubt)
    cause = blaming_space(cause, space_cause(plan, state.mean, (n, m), h))
    broke = is_failure(cause)
    innovation, residual = innovation_of(evidence), residual_of(h, y, ~jnp.isnan(y), new.mean)
    _, H, R = evidence.sensor
    local = LinearRow(H, H, R, state.spread, H, innovation, evidence.weights, form, plan.outliers)
    fields = {
        "status": cause,
        "rejected": evidence.rejected,
        "nis": evidence.nis,
        "log_likelihood": jnp.where(broke, -jnp.inf, evidence.log_likelihood),
        "innovation": innovation,
        "residual": residual,
        "innovation_cov": local.innovation_cov,
        "residual_cov": local.residual_cov,
        "gain": local.gain,
    }
    parts = jax.tree.leaves([*map(fields.get, _shapes(n, m)), evidence.weights])
    packed = jnp.concatenate([part.reshape(-1).astype(y.dtype) for part in parts])
    if isinstance(form, DiffuseForm):  # then the next call can go back to the plain filter
        new = collapsed_if_ready(form, new, jnp.asarray(True))
    return nan_if(broke, as_belief(*new)), Updated(
        packed, n, m, not plan.base_form.carries_covariance
    )
