"""`predict` and `update` for a `SwitchingModel`. The belief carries a Gaussian for each mode."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import evolve, is_traced
from jkf._base.types import InputsLike, PyTree
from jkf._engine.failures import is_finite, nan_if, prediction_cause, update_cause
from jkf._engine.outputs import LinearRow, innovation_of, residual_of
from jkf._engine.precision import lone_step_cause
from jkf._engine.status import Cause, Status, announce, computed_with, is_failure, status_of
from jkf._engine.validity import blaming_space, has_noiseless_reading, invalid_field, space_cause
from jkf._gaussian.gaussian import Gaussian
from jkf._gaussian.spread import finite_cov
from jkf._inference.online import Updated, read_row
from jkf._inference.results import weights_of
from jkf._linalg.products import diagonal
from jkf._model import declare, system
from jkf._model.data import require_width
from jkf._model.models import LinearModel, per_step_fields
from jkf._model.system import Map
from jkf._model.wrappers import PerStep, without_blocks
from jkf._step.method import Method, Plan
from jkf._step.step import State
from jkf._switching import step
from jkf._switching.bank import leading_mode, plan_for, staged
from jkf._switching.chain import is_distribution
from jkf._switching.filtering import mean_residual
from jkf._switching.forecasting import starting_from
from jkf._switching.mixture import Mixture, Modes, lifted, merge, shown, stack
from jkf._switching.model import (
    SwitchingModel,
    beliefs_by_mode,
    require_same_channels,
    start_chances,
)
from jkf._switching.status import ModeCause, first_cause, in_mode


class UpdatedModes(Updated):
    """An `Updated` whose moments are taken over the modes of a `SwitchingModel`.

    Attributes:
        modes: each mode's probability after the measurement, (K,).
    """

    _values: dict[str, PyTree] = dataclasses.field(kw_only=True)

    @property
    def _fields(self) -> dict[str, PyTree]:
        return self._values

    @property
    def modes(self) -> Array:
        return self._values["modes"]


def predict(
    model: SwitchingModel, belief: Gaussian, u: InputsLike = None, *, method: Method | None = None
) -> Mixture:
    """Mix the modes, and move each one step ahead."""
    new, status = _predict(*_read(model, belief, None, u, method, "f"))
    announce(status, "predict")
    return new


def update(
    model: SwitchingModel,
    belief: Gaussian,
    y: Any,
    u: InputsLike = None,
    *,
    method: Method | None = None,
) -> tuple[Mixture, UpdatedModes]:
    """Condition each mode on one row of measurements, and weigh the modes."""
    if y is None:
        raise TypeError("y must be a row of measurements, not None. Mark a missing one with NaN.")
    new, row = _update(*_read(model, belief, y, u, method, "h"))
    announce(row.status, "update")
    return new, row


def _read(
    model: SwitchingModel, belief: Any, y: Any, u: InputsLike, method: Method | None, uses: str
) -> tuple[PyTree, ...]:
    leading = leading_mode(model)
    declare.require_belief("belief", belief)
    if not isinstance(belief, Gaussian):  # each mode solves for its own `Stationary`
        beliefs_by_mode("belief", belief, len(model.models))
        belief = model.replace(prior=belief).prior
    belief, y, u, dtype = read_row(leading, belief, y, u, model)
    plan = plan_for(method, model, 1 if y is None else y.size)
    plan = evolve(plan, validate=True) if is_traced(belief) else plan
    return staged(model, dtype, u, 0, uses), belief, y, u, plan


def _start(model: SwitchingModel, belief: Gaussian, u: PyTree, plan: Plan) -> Modes:
    varying = [
        f"models[{k}].{name}" for k, m in enumerate(model.models) for name in per_step_fields(m)
    ]
    if varying or isinstance(model.transition, PerStep):
        raise ValueError(
            f"{[*varying, 'transition'][0]} is a PerStep, but predict and update make one step and "
            "cannot know its row. Use .replace to give it that row's value."
        )
    linear = [mode for mode in model.models if isinstance(mode, LinearModel)]
    if len(linear) == len(model.models):
        system.require_reader(linear[0], u, any(m.B is not None or m.D is not None for m in linear))
    model = starting_from(model, belief)
    dtype = belief.mean.dtype
    beliefs = [system.start(mode.prior, dtype) for mode in model.models]
    return lifted(plan.base_form, beliefs, declare.with_type("belief", start_chances(model), dtype))


def _cause(plan: Plan, state: State, noises: dict[str, Array], broke: Array, doubt: Array) -> Array:
    """Return the first of one mode's invalid covariance, its failure, and a doubt about it."""
    cause = jnp.where(
        is_finite(state), jnp.where(broke > 0, broke, doubt), int(Cause.INVALID_BELIEF)
    )
    if not plan.validate:
        return cause
    invalid = invalid_field(noises | {"belief": finite_cov(state.spread)})
    return jnp.where(invalid > 0, invalid, cause)


def _status(
    model: Any, plan: Plan, old: Modes, causes: list[Array], g: Map, sizes: PyTree
) -> Status:
    cause, mode = first_cause(causes)
    cause = blaming_space(cause, space_cause(plan, old.states.mean[0], sizes, g))
    if plan.validate:
        odd = ~is_distribution(old.chances.values) & is_finite(old.each()[0])
        cause = jnp.where(odd, int(ModeCause.INVALID_PROBABILITIES), cause)
        cause = jnp.where(
            is_distribution(model.transition), cause, int(ModeCause.INVALID_TRANSITION)
        )
    status = in_mode(status_of(cause, 0), mode)
    return computed_with(status, old.states.mean.dtype, not plan.base_form.carries_covariance)


@jax.jit
def _predict(
    model: SwitchingModel, belief: Gaussian, y: None, u: PyTree, plan: Plan
) -> tuple[Mixture, Status]:
    old = _start(model, belief, u, plan)
    fs = [system.motion(mode, old.states.mean[0], u).at({}, u) for mode in model.models]
    assert not isinstance(model.transition, PerStep)
    mixed, new, motions = step.predict(plan, fs, model.transition.astype(belief.mean.dtype), old)
    causes = []
    for f, local, given, before, after in zip(
        fs, motions, old.each(), mixed.each(), new.each(), strict=True
    ):
        broke = ~is_finite(after) * jnp.int32(prediction_cause(f.matrix is not None))
        doubt = lone_step_cause(f.source, before, after, diagonal(local.noise), jnp.asarray(True))
        causes.append(_cause(plan, given, {"Q": f.cov}, broke, doubt))
    status = _status(model, plan, old, causes, fs[0], motions[0].matrix.shape)
    return nan_if(is_failure(status._cause), shown(fs[0].source, new)), status


@jax.jit
def _update(
    model: SwitchingModel, belief: Gaussian, y: Array, u: PyTree, plan: Plan
) -> tuple[Mixture, UpdatedModes]:
    old = _start(model, belief, u, plan)
    sensors = [system.sensor(mode, old.states.mean[0], u) for mode in model.models]
    for k, sensor in enumerate(sensors):
        require_same_channels([sensors[0].width, sensor.width], k)
    if y.ndim > 1:
        raise ValueError(
            f"y must be one row, of shape ({sensors[0].width},), but it has {y.shape}. "
            "For a series, use jkf.filter."
        )
    y, hs = y.reshape(-1), [sensor.at({}, u) for sensor in sensors]
    require_width(y.shape, sensors[0].width, "the modes measure that many")
    present, space = ~jnp.isnan(y), hs[0].source
    new, weighed = step.update(plan, hs, old, y, present)
    n, m = weighed.by_mode[0].gain.shape
    causes = []
    for k, (before, after, own) in enumerate(
        zip(old.each(), new.each(), weighed.by_mode, strict=True)
    ):
        broke = update_cause(plan, hs[k].matrix is not None, after, own)
        noiseless = has_noiseless_reading(sensors[k], {})
        doubt = lone_step_cause(space, before, after, jnp.zeros(n, y.dtype), noiseless, own)
        Q: PyTree = without_blocks(model.models[k].Q)  # `predict` has no status to report it in
        noises = {"Q": jnp.atleast_1d(Q), "R": hs[k].cov}
        causes.append(
            _cause(plan, before, noises, jnp.where(broke > 0, broke, weighed.cause), doubt)
        )
    status = _status(model, plan, old, causes, hs[0], (n, m))
    predicted, result = merge(space, old.chances.values, old.states), shown(space, new)
    evidence = step.overall_evidence(plan, hs[0], old, predicted, weighed, y, present)
    (_, H, R), innovation = evidence.sensor, innovation_of(evidence)
    row = LinearRow(
        H, H, R, predicted.spread, H, innovation, evidence.weights, plan.base_form, plan.outliers
    )
    residuals = stack([residual_of(h, y, present, result.mean) for h in hs])
    broke = is_failure(status._cause)
    values = {
        "status": status,
        "modes": nan_if(broke, result.modes),
        "rejected": evidence.rejected,
        "nis": evidence.nis,
        "log_likelihood": jnp.where(broke, -jnp.inf, evidence.log_likelihood),
        "innovation": innovation,
        "residual": mean_residual(result.modes, residuals),
        "innovation_cov": row.innovation_cov,
        "residual_cov": row.residual_cov,
        "gain": row.gain,
        "weights": weights_of(innovation, evidence.weights),
    }
    packed: PyTree = None
    return nan_if(broke, result), UpdatedModes(packed, n, m, _values=values)
