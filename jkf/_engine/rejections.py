"""Counts the measurements that an outlier rule skips, to tell when the filter has lost track."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._base.records import select
from jkf._engine.status import Cause, Status, status_of
from jkf._step.step import Evidence

LOCK_OUT_ROWS = 10  # consecutive rejections


class Rejections(NamedTuple):
    """Counts over the rows so far. A row without data neither extends a streak nor ends it."""

    measured: Array
    rejected: Array
    streak: Array  # consecutive rejections up to now
    since: Array  # the row at which that streak began
    longest: Array
    longest_since: Array

    @staticmethod
    def none(channels: int) -> "Rejections":
        """Return the counts before the first row."""
        return Rejections(*[jnp.int32(0)] * 6)

    def after(self, row: Array, evidence: Evidence) -> "Rejections":
        """Return the counts with one more row."""
        measured, rejected = evidence.dof > 0, evidence.rejected
        streak = jnp.where(measured & ~rejected, 0, self.streak + rejected)
        since = jnp.where(self.streak == 0, row, self.since)
        best = select(streak > self.longest, (streak, since), (self.longest, self.longest_since))
        return Rejections(self.measured + measured, self.rejected + rejected, streak, since, *best)

    def status(self) -> Status:
        """Report a lock-out: a long streak that reaches the last row, or most rows rejected."""
        to_the_end = self.streak >= LOCK_OUT_ROWS
        mostly = (self.longest >= LOCK_OUT_ROWS) & (2 * self.rejected > self.measured)
        cause = jnp.where(to_the_end | mostly, int(Cause.LOCKED_OUT), 0)
        return status_of(cause, jnp.where(mostly, self.longest_since, self.since))
