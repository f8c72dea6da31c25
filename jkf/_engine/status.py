"""What went wrong in a run, as data that survives `jit` and `vmap`."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import readable
from jkf._base.records import Record, is_traced, select
from jkf._base.warn import warn


class Cause(enum.IntEnum):
    """Why a run is not ok. Up to OVERFLOW it failed; past that it ran to the end."""

    OK = 0
    SINGULAR = 1
    SINGULAR_R = 2
    SINGULAR_ELEMENT = 3
    F_UNDEFINED = 4
    H_UNDEFINED = 5
    OVERFLOW = 6
    NEVER_PINNED = 7
    LOCKED_OUT = 8


_TEXT = {
    Cause.SINGULAR: (
        "failed at row {row}: the innovation covariance S is singular. Some measured combination "
        "has no uncertainty left, exactly or to rounding. Give it noise in R or Q, drop a "
        "duplicate channel, or for rounding use float64 or form='sqrt'"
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
        "overflowed. Keep f stable, defined and differentiable wherever the filter may go"
    ),
    Cause.H_UNDEFINED: (
        "failed at row {row}: h or its Jacobian is not finite at the estimate, or the update "
        "overflowed. Keep h defined and differentiable wherever the filter may go"
    ),
    Cause.OVERFLOW: (
        "failed at row {row}: the numbers overflowed or are not finite. Look for an unstable "
        "state that nothing measures, or NaN in a traced model; rescale, or use float64"
    ),
    Cause.NEVER_PINNED: (
        "the data never pins the Diffuse state down: a variance is still infinite at the last "
        "row, {row}. Measure the unknown components, or give them a prior with `only` and `rest`"
    ),
    Cause.LOCKED_OUT: (
        "locked out from row {row}: the outlier rule set aside many consecutive readings of a "
        "sensor, so the estimate may be far off. Unless that sensor was faulty, raise Q or widen "
        "the prior, and prefer jkf.StudentT to a gate. jkf.check names the channel"
    ),
}


class Status(Record):
    """Whether a run went well. `str(status)` gives the cause and what to try.

    Attributes:
        ok: true if nothing went wrong; one value per sequence for a batch.
        step: the first bad row, from 0, or -1.
    """

    step: Array
    _cause: Array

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
        lines = [_TEXT[Cause(causes[index])].format(row=steps[index]) + "." for index in bad[:3]]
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
    return select(status.ok, otherwise, status)


def failed(status: Status) -> Array:
    """Say whether the numbers broke down, rather than merely being suspect."""
    return (status._cause > 0) & (status._cause <= int(Cause.OVERFLOW))


def announce(status: Status, verb: str) -> None:
    """Warn of a status that is not ok, if it can be seen."""
    causes = readable(status._cause)
    if causes is not None and causes.any():
        warn(f"jkf.{verb}: {status}")
