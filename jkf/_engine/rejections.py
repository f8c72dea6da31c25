"""Counts the readings that an outlier rule sets aside, to tell when the filter has lost track."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._engine.status import Cause, Status, status_of
from jkf._step.step import Evidence

# How many consecutive readings of one channel make a lock-out. A streak that ends may have been a
# burst of true outliers, so it must be longer than one that lasts to the end of the data.
FINAL_STREAK = 10
MIDWAY_STREAK = 20
# A reading with less weight than this hardly moves the estimate.
_NEGLIGIBLE = 0.1


class Streaks(NamedTuple):
    """Each channel's runs of consecutive flagged readings. Gaps neither extend a run nor end it."""

    current: Array
    since: Array  # the row at which the current run began
    longest: Array
    longest_since: Array

    @staticmethod
    def none(channels: int) -> "Streaks":
        """Return the streaks before the first row."""
        return Streaks(*[jnp.zeros(channels, jnp.int32)] * 4)

    def after(self, row: Array, seen: Array, flagged: Array) -> "Streaks":
        """Return the streaks with one more row."""
        current = jnp.where(seen, jnp.where(flagged, self.current + 1, 0), self.current)
        since = jnp.where(self.current == 0, row, self.since)
        longest_since = jnp.where(current > self.longest, since, self.longest_since)
        return Streaks(current, since, jnp.maximum(current, self.longest), longest_since)


class Rejections(NamedTuple):
    """Counts over the rows so far, by channel, so that a busy sensor cannot hide a lost one."""

    measured: Array
    skipped: Array
    streaks: Streaks  # of readings whose weight was zero or negligible

    @staticmethod
    def none(channels: int) -> "Rejections":
        """Return the counts before the first row."""
        zeros = jnp.zeros(channels, jnp.int32)
        return Rejections(zeros, zeros, Streaks.none(channels))

    @property
    def rejected(self) -> Array:
        """How many readings were skipped. The likelihood jumps where this number changes."""
        return self.skipped.sum(dtype=jnp.int32)

    def after(self, row: Array, evidence: Evidence) -> "Rejections":
        """Return the counts with one more row."""
        seen, weights = evidence.seen, evidence.weights
        assert weights is not None
        streaks = self.streaks.after(row, seen, weights < _NEGLIGIBLE)
        return Rejections(self.measured + seen, self.skipped + (seen & (weights == 0)), streaks)

    def status(self) -> Status:
        """Report the earliest lock-out of any channel."""
        current, since, longest, longest_since = self.streaks
        mostly = (longest >= FINAL_STREAK) & (2 * self.skipped > self.measured)
        midway = mostly | (longest >= MIDWAY_STREAK)
        locked = midway | (current >= FINAL_STREAK)
        rows = jnp.where(midway, longest_since, since)
        first = jnp.where(locked, rows, jnp.iinfo(jnp.int32).max).min()
        return status_of(locked.any() * int(Cause.LOCKED_OUT), first)
