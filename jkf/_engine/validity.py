"""Checks of a model that run in compiled code, because its numbers could not be read before."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._engine.status import Cause, Status, failed, first_of, is_failure, replaced_if, status_of
from jkf._gaussian.covariance import is_covariance, is_singular
from jkf._gaussian.gaussian import spread_of
from jkf._gaussian.spread import finite_cov
from jkf._model.functions import PreparedSpace
from jkf._model.system import Equation, Map, System
from jkf._step.linearisers.taylor import Taylor
from jkf._step.method import Plan
from jkf.spaces import Space

_CAUSES = {
    "Q": Cause.INVALID_Q,
    "R": Cause.INVALID_R,
    "prior": Cause.INVALID_PRIOR,
    "belief": Cause.INVALID_BELIEF,
}
_NEARLY_IDENTITY = 0.02  # it allows for a quaternion that was typed with a few digits


def invalid_field(covariances: dict[str, Array]) -> Array:
    """Return the cause that names the first of these that is not a covariance, or 0."""
    cause = jnp.int32(0)
    for name in reversed(_CAUSES):
        if name in covariances:
            cause = jnp.where(is_covariance(covariances[name]), cause, int(_CAUSES[name]))
    return cause


def _by_row(
    test: Callable[[Array], Array], equation: Equation, name: str, varying: dict[str, Array]
) -> Array:
    """Apply a test to Q or R: once if it is constant, and otherwise on each row."""
    if name in equation.constant:
        return test(equation.constant[name])[None]
    return jax.vmap(lambda row: test(equation.shaped(name, row)))(varying[name])


def invalid_model(system: System, plan: Plan, varying: dict[str, Array]) -> Status:
    """Report the first row that meets a Q, an R or a prior that is not a covariance."""
    if not plan.validate:
        return status_of(0, 0)
    q, r = (
        _by_row(is_covariance, equation, name, varying)
        for equation, name in ((system.motion, "Q"), (system.sensor, "R"))
    )
    causes = jnp.where(q, jnp.where(r, 0, int(Cause.INVALID_R)), int(Cause.INVALID_Q))
    first = jnp.argmax(causes > 0)
    cov = finite_cov(spread_of(system.prior))
    if system.stationary:  # it comes from F and Q, so the fault is theirs
        prior = (~jnp.isfinite(cov).all() & q.all()) * jnp.int32(Cause.NOT_STATIONARY)
    else:
        prior = invalid_field({"prior": cov})
    return first_of(status_of(prior, 0), status_of(causes[first], first))


def has_noiseless_reading(sensor: Equation, varying: dict[str, Array]) -> Array:
    """Say whether R leaves some combination of the channels with no noise, on any row."""
    return _by_row(is_singular, sensor, "R", varying).any() | (sensor.noises < sensor.size)


def _is_broken(space: Space, x: Array, size: int, plan: Plan) -> Array:
    """Say whether plus and then minus fails to give back a small error, in a user's own space."""
    if not isinstance(space, PreparedSpace) or space.built_in:
        return jnp.asarray(False)
    x, eye = lax.stop_gradient(x), np.eye(size, dtype=x.dtype)

    def round_trip(dx: Array) -> Array:
        return space.minus(space.plus(x, dx), x)

    def differs(jacobian: Array) -> Array:
        return ~(jnp.abs(jacobian - eye) < _NEARLY_IDENTITY).all()

    broken = differs(jax.jacfwd(round_trip)(jnp.zeros(size, x.dtype)))
    if not isinstance(plan.linearize, Taylor):  # sigma points need the values, not the derivatives
        broken &= differs(jax.vmap(round_trip)(eye / 100) * 100)
    return broken & jnp.isfinite(x).all()


def space_cause(plan: Plan, mean: Array, sizes: tuple[int, int], g: Map) -> Array:
    """Return the cause that names a broken space of the map g, or 0. `sizes` are its errors'."""
    cause = _is_broken(g.source, mean, sizes[0], plan) * jnp.int32(Cause.STATE_SPACE)
    if isinstance(g.target, PreparedSpace) and g.target is not g.source:
        broken = _is_broken(g.target, g(mean), sizes[1], plan)
        cause = jnp.where(broken & (cause == 0), int(Cause.MEASUREMENT_SPACE), cause)
    return cause


def blaming_space(cause: Array, space: Array) -> Array:
    """Return `cause`, unless a space is broken. That is then the reason for whatever went wrong."""
    to_failure = int(Cause.STATE_SPACE_FAILED - Cause.STATE_SPACE)
    return jnp.where(space > 0, space + to_failure * is_failure(cause), cause)


def with_space(status: Status, space: Array) -> Status:
    """Like `blaming_space`, for a whole status."""
    blamed = status_of(blaming_space(status._cause, space), status.step * failed(status))
    return replaced_if(space > 0, status, blamed)
