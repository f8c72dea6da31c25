"""Watches a run for rounding that could move its estimate by a tenth of a standard deviation.

Two things are estimated, at a cost of O(n m) a row. The mean is rounded at each row by about
eps |x|, and those errors add up for as long as the filter remembers them. The covariance is rounded
where large terms cancel, which each form reports in a `Rounding`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._engine.status import Cause, Status, status_of
from jkf._gaussian.spread import PartlyDiffuse, is_factored, variances_of
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal, matvec
from jkf._model.functions import PreparedSpace
from jkf._model.system import is_flat
from jkf._step.protocols import Affine
from jkf._step.step import Evidence, State
from jkf.spaces import Space

TOLERANCE = 0.1  # standard deviations
# A variance under this share of the one before the update belongs to a nearly noiseless reading.
# The estimate is then that reading to its last digit, and no type could hold it better.
_NOISELESS = 1e-4
_NOTABLE = 1e-3  # a smaller relative error in a variance is not followed into the next row
_REFLECTIONS = 4  # how many roundings a row typically adds to the estimate of a diffuse start
_LONGEST_GUESS = 100  # rows of memory that a lone step may assume


def spacing(space: Space, x: Array) -> Array:
    """Return eps |x| in the coordinates of the error. That is one or two of the type's spacings."""
    change = lax.stop_gradient(space.pull(x, x) if isinstance(space, PreparedSpace) else x)
    return float(jnp.finfo(x.dtype).eps) * jnp.abs(change)


def _variances(state: State, unknown: float = 0) -> Array:
    """Return the variances, with `unknown` for those that are still infinite."""
    variances = variances_of(state.spread)
    if isinstance(state.spread, PartlyDiffuse):
        variances = jnp.where((state.spread.unknown != 0).any(1), unknown, variances)
    return lax.stop_gradient(variances)


def _innovation_rounding(evidence: Evidence, spacings: Array) -> Array:
    """Return the worst squared rounding of an innovation, as a share of its variance."""
    value, H, _ = lax.stop_gradient(evidence.sensor)
    squares = matvec(H * H, spacings * spacings)
    if value.shape == squares.shape:
        squares += jnp.square(float(jnp.finfo(value.dtype).eps) * value)
    pivots = lax.stop_gradient(evidence.pivots)
    used = evidence.seen & (pivots > 0)
    return jnp.where(used, squares / jnp.where(used, pivots, 1), 0).max()


def _variance_is_rounded(evidence: Evidence, new: State, Q: Array, noiseless: Array) -> Array:
    after = _variances(new, np.inf)
    # A singular R takes variances to zero by right. Their errors matter only beside the next Q.
    limit = TOLERANCE * jnp.where(noiseless, after + Q, after)
    errors = evidence.rounding.variances
    return ((errors > limit) & (errors > 0) & (~noiseless | (Q > 0))).any()


def _unknown_underflows(state: State) -> Array | bool:
    """Say whether a stable mode of a diffuse start has nearly decayed out of the type's range."""
    if not isinstance(state.spread, PartlyDiffuse) or not state.spread.unknown.size:
        return False
    sizes = jnp.abs(lax.stop_gradient(state.spread.unknown)).max(0)
    return ((sizes > 0) & (sizes < float(jnp.finfo(sizes.dtype).tiny) ** 0.45)).any()


def _share_of_start(spread: PartlyDiffuse, variances: Array) -> Array:
    """Return the largest share of a variance that the estimate of a diffuse start accounts for."""
    wide = lax.stop_gradient(spread.wide)
    return (jnp.square(wide).sum(1) * reciprocal(variances, variances > 0)).max()


def _finite_part_is_rounded(evidence: Evidence, new: State, noiseless: Array) -> Array | bool:
    """Judge the covariance given a diffuse start. It sets the gains, however wide the rest is."""
    if not isinstance(new.spread, PartlyDiffuse):
        return False
    variances, errors = variances_of(new.spread.finite), evidence.rounding.variances
    return (errors > jnp.maximum(TOLERANCE * lax.stop_gradient(variances), 0)).any() & ~noiseless


def _is_exposed(
    lost: Array, F: Array, predicted: Array, per_filtered: Array, factored: bool
) -> Array:
    """Say whether this row makes the rounding that the last one `lost` matter.

    An error that was small beside its variance is not so once the update has shrunk that, or the
    variance of a correlated state. `per_filtered` holds the reciprocals of the updated variances.
    """
    share = (matvec(F * F, lost) * reciprocal(predicted, predicted > 0)).max()
    if factored:  # a factor's error is one in a standard deviation
        share *= share
    return share * (predicted * per_filtered).max() > 0.5


def _nearly_noiseless(evidence: Evidence) -> Array:
    return (diagonal(evidence.sensor.noise) < _NOISELESS * evidence.pivots).any()


def _cause(mean: Array, covariance: Array) -> Array:
    return jnp.where(
        covariance, int(Cause.COVARIANCE_ROUNDED), mean * jnp.int32(Cause.MEAN_ROUNDED)
    )


class Monitor(NamedTuple):
    """What rounding has done so far."""

    squares: Array  # of each state's rounding errors, in its standard deviations, fading with time
    memory: Array  # how many rounded predictions each state still remembers
    gain: Array  # the sum of `Rounding.in_s`, fading as slowly as any state forgets
    lost: Array  # the rounding that the last update left in each variance, where it is notable
    in_start: Array  # like `squares`, for the estimate of a diffuse start, but never fading
    cause: Array
    rows: Array  # how many came before the first in doubt

    @staticmethod
    def start(n: int, dtype: np.dtype) -> "Monitor":
        """Return the monitor before the first row."""
        zeros = jnp.zeros(n, dtype)
        return Monitor(zeros, zeros, zeros[0], zeros, zeros[0], jnp.int32(0), jnp.int32(0))

    def after(
        self,
        space: Space,
        states: tuple[State, State, State],
        motion: Affine,
        evidence: Evidence,
        noiseless: Array,
        repeats: Array | None = None,
    ) -> "Monitor":
        """Return the monitor with one more row, or with so many `repeats` of it.

        Args:
            space: the states' space.
            states: the belief before the row, after its prediction and after its update.
            motion: the linearised transition.
            evidence: the update's.
            noiseless: whether R is singular on any row.
            repeats: how many such rows there are, if not one.
        """
        _, F, Q = lax.stop_gradient(motion)
        predicted, filtered, Q = _variances(states[1]), _variances(states[2]), diagonal(Q)
        spacings = spacing(space, states[2].mean)
        moved = (np.eye(len(F), dtype=F.dtype) != F).any(1)
        moved |= states[0].mean != states[1].mean if is_flat(space) else True
        # Nearly noiseless readings leave the states that no noise drives with next to no variance.
        precise = noiseless | (_nearly_noiseless(evidence) & (diagonal(F) != 1))
        watched = (moved | (filtered < predicted)) & (filtered > 0) & ((Q > 0) | ~precise)

        # An error fades, in standard deviations, as new noise arrives and as readings correct it.
        fading = (Q + predicted - filtered) * reciprocal(2 * predicted, predicted > 0)
        kept = jnp.where(predicted > 0, jnp.clip(1 - fading, 0, 1), 0)
        square = spacings * spacings * reciprocal(filtered + _NOISELESS * predicted, watched)
        squares = _faded(self.squares, kept * kept, square, repeats)
        memory = _faded(self.memory, kept, moved.astype(F.dtype), repeats)
        # Corrections round at random. A steady motion rounds the same way on every row, so those
        # errors add in full.
        mean = (squares * (0.5 + memory / 8) > TOLERANCE**2).any()
        in_start, in_innovation = self.in_start, _innovation_rounding(evidence, spacings)
        if isinstance(states[2].spread, PartlyDiffuse):
            # Solving for the start spreads any state's rounding over them all, and it never fades.
            worst = jnp.maximum(square.max(), in_innovation)
            in_start += _REFLECTIONS * worst * _share_of_start(states[2].spread, filtered)
            mean |= in_start > TOLERANCE**2
        gain = self.gain * kept.max() + evidence.rounding.in_s
        per_variance = reciprocal(filtered, (filtered > 0) & ~noiseless)
        exposed = _is_exposed(self.lost, F, predicted, per_variance, is_factored(states[2].spread))
        errors = evidence.rounding.variances
        lost = jnp.where(errors * per_variance > _NOTABLE, errors, 0)
        cause = _cause(
            mean | (in_innovation > TOLERANCE**2),
            (gain > TOLERANCE / 2)
            | exposed
            | _finite_part_is_rounded(evidence, states[2], noiseless)
            | _variance_is_rounded(evidence, states[2], Q, noiseless)
            | _unknown_underflows(states[2]),
        )
        cause = jnp.where(self.cause > 0, self.cause, cause)
        rows = self.rows + (cause == 0) * (1 if repeats is None else repeats)
        return Monitor(squares, memory, gain, lost, in_start, cause, rows)

    def status(self) -> Status:
        """Report the first row in doubt."""
        return status_of(self.cause, self.rows)


def _faded(total: Array, kept: Array, term: Array, repeats: Array | None) -> Array:
    """Apply total <- kept total + term, once or so many times."""
    if repeats is None:
        return total * kept + term
    count = repeats.astype(total.dtype)
    left = kept**count
    return total * left + term * jnp.where(
        kept < 1, (1 - left) * reciprocal(1 - kept, kept < 1), count
    )


def lone_step_cause(
    space: Space,
    old: State,
    new: State,
    Q: Array,
    noiseless: Array,
    evidence: Evidence | None = None,
) -> Array:
    """Judge one prediction or update, as if the steps around it were alike.

    `Q` holds the variances of the process noise, or zeros if they are not known.
    """
    before, after, spacings = _variances(old), _variances(new), spacing(space, new.mean)
    wide = jnp.maximum(before, after)
    memory = wide * reciprocal(
        jnp.maximum(jnp.abs(after - before), wide / _LONGEST_GUESS), wide > 0
    )
    precise = noiseless if evidence is None else noiseless | _nearly_noiseless(evidence)
    watched = (after > 0) & (after != before) & ((Q > 0) | ~precise)
    mean = (watched & (spacings**2 * memory > TOLERANCE**2 * (after + _NOISELESS * wide))).any()
    if evidence is None:
        return _cause(mean, jnp.asarray(False))
    covariance = _variance_is_rounded(evidence, new, Q, noiseless)
    covariance |= evidence.rounding.in_s > TOLERANCE / 2
    return _cause(mean | (_innovation_rounding(evidence, spacings) > TOLERANCE**2), covariance)


def disagreement(predicted: State, a: State, b: State, noiseless: Array) -> Array:
    """Return a cause if two ways of computing the belief after `predicted` differ, or else 0."""
    variances = _variances(a) + jnp.where(noiseless, _NOISELESS * _variances(predicted), 0)
    mean = jnp.square(a.mean - b.mean) > (TOLERANCE / 4) ** 2 * variances
    spread = jnp.abs(_variances(a) - _variances(b)) > TOLERANCE / 4 * variances
    return _cause(jnp.asarray(False), ((mean | spread) & (variances > 0)).any())


def smoothing_status(loss: Array, noiseless: Array) -> Status:
    """Judge the smoother's steps back. The first leads to x_0, which is in no result.

    The loss is a share of a variance, so it is held to the square of the tolerance. With a singular
    R, variances cancel to zero by right, and the loss says nothing.
    """
    doubted = (loss * jnp.finfo(loss.dtype).eps > TOLERANCE**2) & (jnp.arange(loss.shape[0]) > 0)
    cause = (doubted.any() & ~noiseless) * int(Cause.COVARIANCE_ROUNDED)
    return status_of(cause, jnp.argmax(doubted) - 1)
