"""The status of a run with several modes, which also says in which one the trouble is."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.records import assemble, fields_of, is_traced
from jkf._engine.status import Status, is_failure

NO_MODE = -1


class ModeCause(enum.IntEnum):
    """Failures that only a switching model has. The numbers stay clear of those in `Cause`."""

    INVALID_TRANSITION = 100
    INVALID_PROBABILITIES = 101
    DIFFERENT_CHANNELS = 102


_SUMS = "must be zero or more and sum to 1. In jkf.fit, wrap them in jkf.Probabilities"
_TEXT = {
    ModeCause.INVALID_TRANSITION: f"transition is invalid. The entries of each row {_SUMS}",
    ModeCause.INVALID_PROBABILITIES: f"the modes' probabilities are invalid. They {_SUMS}",
    ModeCause.DIFFERENT_CHANNELS: (
        "one mode ignores a channel that another uses, so their likelihoods cannot be compared. "
        "Make that variance in R infinite in every mode, or large and finite"
    ),
}


class ModeStatus(Status):
    """A `Status` whose text names the mode."""

    _mode: Array

    def __str__(self) -> str:
        if is_traced(self) or self:
            return super().__str__()
        causes = np.asarray(self._cause)
        bad = [tuple(index) for index in np.argwhere(causes).tolist()]
        if not causes.ndim:
            return self._line(())
        listed = (f"Sequence {', '.join(map(str, k))}: {self._line(k)}" for k in bad[:3])
        return "\n".join([f"{len(bad)} of {causes.size} sequences went wrong.", *listed])

    def _line(self, index: tuple[int, ...]) -> str:
        step, cause, mode = (np.asarray(a)[index] for a in (self.step, self._cause, self._mode))
        if cause in _TEXT:
            return f"failed at row {step}: {_TEXT[cause]}."
        text = str(Status(step, cause, _setup=self._setup))
        return text if mode == NO_MODE else f"{text} This is in the mode models[{mode}]."


def in_mode(status: Status, mode: Array | int) -> ModeStatus:
    """Return `status`, with the mode that it is about."""
    return assemble(ModeStatus, **fields_of(status) | {"_mode": jnp.asarray(mode, jnp.int32)})


def first_cause(causes: list[Array]) -> tuple[Array, Array]:
    """Of a cause for each mode, return the first failure or else the first doubt, and its mode."""
    cause, mode = jnp.int32(0), jnp.int32(NO_MODE)
    for k, own in enumerate(causes):
        takes_over = (own > 0) & ((cause == 0) | (is_failure(own) & ~is_failure(cause)))
        cause, mode = jnp.where(takes_over, own, cause), jnp.where(takes_over, k, mode)
    return cause.astype(jnp.int32), mode
