"""What went wrong in a run, as data that survives `jit` and `vmap`."""

import enum
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import float64_advice, readable
from jkf._base.records import Record, evolve, is_traced, static
from jkf._base.saving import saved_as
from jkf._base.warn import warn


class Cause(enum.IntEnum):
    """Why a run is not ok. Pickles hold these numbers, so they never change."""

    OK = 0
    SINGULAR = 1
    SINGULAR_R = 2
    SINGULAR_ELEMENT = 3
    F_UNDEFINED = 4
    H_UNDEFINED = 5
    OVERFLOW = 6
    # From here to 19 the run reaches its end, but its numbers are in doubt.
    NEVER_PINNED = 7
    LOCKED_OUT = 8
    MEAN_ROUNDED = 9
    COVARIANCE_ROUNDED = 10
    STATE_SPACE = 11
    MEASUREMENT_SPACE = 12
    # Failures again.
    INVALID_Q = 20
    INVALID_R = 21
    INVALID_PRIOR = 22
    INVALID_BELIEF = 23
    STATE_SPACE_FAILED = 24
    MEASUREMENT_SPACE_FAILED = 25
    NOT_STATIONARY = 26


_INVALID = (
    "failed at row {{row}}: {} is not a covariance. It has a negative variance or a NaN, or is "
    "indefinite. {}"
)
_NOISE_FIX = "Look for a negative time step, and in jkf.fit wrap variances in jkf.Positive"
_SPACE = (
    "{} is broken: at the prior's mean, the Jacobian of minus(plus(x, dx), x) at dx = 0 must be "
    "the identity, and it is not. The usual slip is a norm or a small-angle guard with no "
    "derivative at zero, as in jax.scipy's Rotation: near zero, use a Taylor series in dx @ dx. Or "
    "build the space from jkf.spaces.SO3, SE3 and Product"
)
_TEXT = {
    Cause.SINGULAR: (
        "failed at row {row}: the innovation covariance S is singular. Some measured combination "
        "has no uncertainty left, exactly or to rounding. Give it noise in R or Q, or drop a "
        "duplicate channel{or_sqrt}{or_float64}"
    ),
    Cause.SINGULAR_R: (
        "failed at row {row}: form='information' cannot invert a singular R. Use form='joseph'"
    ),
    Cause.SINGULAR_ELEMENT: (
        "failed at row {row}: parallel=True needs H Q H' + R to be regular, and it is singular. "
        "Use parallel=False"
    ),
    Cause.F_UNDEFINED: (
        "failed at row {row}: f or its Jacobian is not finite at the estimate, or the prediction "
        "overflowed. Keep f stable, defined and differentiable wherever the filter may go. In a "
        "model from jkf.robots, look for a negative u['dt']"
    ),
    Cause.H_UNDEFINED: (
        "failed at row {row}: h or its Jacobian is not finite at the estimate, or the update "
        "overflowed. Keep h defined and differentiable wherever the filter may go"
    ),
    Cause.OVERFLOW: (
        "failed at row {row}: the numbers overflowed or are not finite. Look for an unstable "
        "state that nothing measures, or NaN in a traced model. Otherwise change the "
        "units{or_float64}"
    ),
    Cause.NEVER_PINNED: (
        "the data never pins the Diffuse state down: a variance is still infinite at the last "
        "row, {row}. Measure the unknown components, or give them a prior with `only` and `rest`. "
        "If regressors are nearly collinear, centre them{or_float64}"
    ),
    Cause.LOCKED_OUT: (
        "locked out from row {row}: the outlier rule set aside many consecutive readings of a "
        "sensor, so the estimate may be far off. Unless that sensor was faulty, the state moved "
        "more than the model allows: raise Q, or widen the prior. jkf.check names the channel"
    ),
    Cause.MEAN_ROUNDED: (
        "imprecise from row {row}: the state or the data is so large beside its uncertainty that "
        "rounding may move the estimate by a tenth of a standard deviation or more. Subtract an "
        "origin from the data and the prior's mean{or_float64}"
    ),
    Cause.COVARIANCE_ROUNDED: (
        "imprecise from row {row}: the covariance has lost its digits to rounding, as when a wide "
        "prior or a long gap meets a precise sensor, or sensors or regressors nearly repeat each "
        "other. Narrow a Gaussian prior, or centre the regressors and the coordinates{or_sqrt}"
        "{or_float64}"
    ),
    Cause.STATE_SPACE: _SPACE.format("state_space"),
    Cause.MEASUREMENT_SPACE: _SPACE.format("measurement_space"),
    Cause.INVALID_Q: _INVALID.format("Q", _NOISE_FIX),
    Cause.INVALID_R: _INVALID.format("R", _NOISE_FIX),
    Cause.INVALID_PRIOR: _INVALID.format("prior.cov", "Keep it valid for any parameters"),
    Cause.INVALID_BELIEF: _INVALID.format("belief.cov", "An earlier step may have failed"),
    Cause.NOT_STATIONARY: (
        "failed at row {row}: the prior is Stationary, but F is not stable, or an input or an "
        "unknown component drives that part of the state. In jkf.fit, keep F stable with "
        "jkf.Stable or jkf.Between. For a trend or a random walk, use jkf.Diffuse"
    ),
    Cause.STATE_SPACE_FAILED: "failed at row {row}: " + _SPACE.format("state_space"),
    Cause.MEASUREMENT_SPACE_FAILED: "failed at row {row}: " + _SPACE.format("measurement_space"),
}


@saved_as("RunSetup")
@dataclass(frozen=True)
class _Setup:
    """How a run was computed, so that the advice offers only what the user does not yet have.

    All setups compare equal, so that the results of two forms have one pytree structure.
    """

    float32: bool = field(default=False, compare=False)
    factored: bool = field(default=False, compare=False)


class Status(Record):
    """Whether a run went well. `str(status)` gives the cause and what to try.

    Attributes:
        ok: true if nothing went wrong; one value per sequence for a batch.
        step: the first bad row, from 0, or -1.
    """

    step: Array
    _cause: Array
    _setup: _Setup = static(default=_Setup(), kw_only=True)

    @property
    def ok(self) -> Array:
        return self._cause == 0

    def __bool__(self) -> bool:
        return not np.asarray(self._cause).any()

    def __str__(self) -> str:
        if is_traced(self):
            return "traced"
        causes, steps = np.asarray(self._cause), np.asarray(self.step)
        bad = [tuple(index) for index in np.argwhere(causes).tolist()]
        cures = {
            "or_sqrt": "" if self._setup.factored else ", or use form='sqrt'",
            "or_float64": f", or {float64_advice()}" if self._setup.float32 else "",
        }
        lines = [_TEXT[Cause(causes[k])].format(row=steps[k], **cures) + "." for k in bad[:3]]
        if not bad or not causes.ndim:
            return lines[0] if bad else "ok"
        listed = (f"Sequence {', '.join(map(str, k))}: {line}" for k, line in zip(bad, lines))  # noqa: B905
        return "\n".join([f"{len(bad)} of {causes.size} sequences went wrong.", *listed])

    def __repr__(self) -> str:
        return f"Status({self})"


def status_of(cause: Array | int, step: Array | int) -> Status:
    """Return the status of a run with this cause, at this row unless it is OK."""
    cause = jnp.asarray(cause, jnp.int32)
    return Status(jnp.where(cause == 0, -1, step).astype(jnp.int32), cause)


def first_of(status: Status, otherwise: Status) -> Status:
    """Return `status` unless it is ok."""
    return replaced_if(status.ok, status, otherwise)


def replaced_if(condition: Array, status: Status, other: Status) -> Status:
    """Return `status`, with the cause and the row of `other` where `condition` holds."""
    step = jnp.where(condition, other.step, status.step)
    return evolve(status, step=step, _cause=jnp.where(condition, other._cause, status._cause))


def computed_with(status: Status, dtype: np.dtype, factored: bool = False) -> Status:
    """Record the run's type, and whether its form carries a factor."""
    return evolve(status, _setup=_Setup(bool(dtype == np.float32), factored))


def is_failure(cause: Array) -> Array:
    """Say whether a cause means that the numbers broke down."""
    return (cause > 0) & ((cause <= int(Cause.OVERFLOW)) | (cause >= int(Cause.INVALID_Q)))


def failed(status: Status) -> Array:
    """Say whether the numbers broke down, rather than merely being suspect."""
    return is_failure(status._cause)


def announce(status: Status, verb: str, warned_of_digits: bool = False) -> None:
    """Warn of a status that is not ok, if it can be seen and the user has not just been told."""
    causes = readable(status._cause)
    if warned_of_digits and causes is not None and np.isin(causes, (0, Cause.MEAN_ROUNDED)).all():
        return
    if causes is not None and causes.any():
        warn(f"jkf.{verb}: {status}")
