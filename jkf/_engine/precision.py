"""Watches a run for rounding that could move its estimate by a tenth of a standard deviation.

Two things are estimated, at a cost of O(n m) a row. The mean is rounded at each row by about
eps |x|, and those errors add up for as long as the filter remembers them. The covariance is rounded
where large terms cancel, which each form reports in a `Rounding`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._engine.drift import Drift
from jkf._engine.status import Cause, Status, status_of
from jkf._gaussian.spread import (
    Factored,
    PartlyDiffuse,
    base_of,
    finite_cov,
    is_factored,
    variances_of,
)
from jkf._linalg.factor import ldl, reciprocal, rounding
from jkf._linalg.products import as_matrix, diagonal, matvec, sandwich
from jkf._model.functions import PreparedSpace
from jkf._model.system import is_flat
from jkf._step.protocols import Affine
from jkf._step.step import Evidence, State
from jkf.spaces import Space

TOLERANCE = 0.1  # standard deviations
# A variance under this share of the one before the update belongs to a nearly noiseless reading.
# The estimate is then that reading to its last digit, and no type could hold it better.
_NOISELESS = 1e-4
_UNIFORM = 12  # a rounding within a spacing has this many times less variance than its square
_OVERSTATED = 10  # by a bound that pairs the worst channel with the worst state, typically
_REFLECTIONS = 4  # how many roundings a row typically adds to the estimate of a diffuse start
_LONGEST_GUESS = 100  # rows of memory that a lone step may assume


def _square_limit(like: Array) -> float:
    """Return the limit on a mean's squared error, as a share of its variance.

    An estimate is a typical size, and the error can be larger, so the limit has a margin. float64
    can afford a wider one.
    """
    return (TOLERANCE / (4 if like.dtype == np.float64 else 2)) ** 2


def _variance_limit(like: Array) -> float:
    """Return the limit on a variance's relative error, which is twice its standard deviation's."""
    return TOLERANCE / (10 if like.dtype == np.float64 else 1)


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


def _rounded_variances(evidence: Evidence, new: State, Q: Array, noiseless: Array) -> Array:
    after = _variances(new, np.inf)
    # A singular R takes variances to zero by right. Their errors matter only beside the next Q.
    limit = _variance_limit(after) * jnp.where(noiseless, after + Q, after)
    errors = evidence.rounding.variances
    return (errors > limit) & (errors > 0) & (~noiseless | (Q > 0))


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


def _base_spacing(state: State) -> Array:
    """Return the rounding in the mean that the augmented filter moves, which can be far larger."""
    base = lax.stop_gradient(base_of(*state))
    return float(jnp.finfo(base.dtype).eps) * jnp.abs(base)


def _finite_part_is_rounded(evidence: Evidence, new: State, noiseless: Array) -> Array | bool:
    """Judge the covariance given a diffuse start. It sets the gains, however wide the rest is."""
    if not isinstance(new.spread, PartlyDiffuse):
        return False
    variances, errors = variances_of(new.spread.finite), evidence.rounding.variances
    limit = _variance_limit(errors) * jnp.maximum(lax.stop_gradient(variances), 0)
    return (errors > limit).any() & ~noiseless


def _moved_by_innovation(
    predicted: State, filtered: State, in_innovation: Array, spacings: Array
) -> Array:
    """Mark the states that the innovation's rounding moves by more than their own last digits.

    K S K' is the variance that the update removes, which bounds that error without the gain.
    """
    before, after = (
        variances_of(spread.finite if isinstance(spread, PartlyDiffuse) else spread)
        for spread in lax.stop_gradient((predicted.spread, filtered.spread))
    )
    limit = (_OVERSTATED * TOLERANCE) ** 2 * _variances(filtered, np.inf) + (2 * spacings) ** 2
    return in_innovation * (before - after) > _UNIFORM * limit


def _start_is_rounded(state: State) -> Array | bool:
    """Judge the estimate of a diffuse start, whose equations have errors of eps times its size."""
    if not isinstance(state.spread, PartlyDiffuse) or state.spread.regression is None:
        return False
    regression = lax.stop_gradient(state.spread.regression)
    errors = matvec(regression.problem.terms, jnp.abs(regression.start[0]))
    errors *= float(jnp.finfo(errors.dtype).eps)
    share = _share_of_start(state.spread, _variances(state))
    return jnp.square(errors).sum() * share > _UNIFORM * TOLERANCE**2


def _added_to_start(
    before: State, after: State, evidence: Evidence, square: Array | float, watched: Array
) -> Array:
    """Return the squared error that a row adds to the estimate of a diffuse start.

    Solving for the start spreads any rounding over all states, and it never fades. `square` is the
    worst squared rounding of a mean, as a share of its variance.
    """
    assert isinstance(after.spread, PartlyDiffuse)
    variances, spacings = _variances(after), _base_spacing(before)
    in_base = spacings**2 * reciprocal(variances, watched & (variances > 0))
    worst = jnp.maximum(
        jnp.maximum(square, in_base.max()), _innovation_rounding(evidence, spacings)
    )
    return _REFLECTIONS * worst * _share_of_start(after.spread, variances)


def _is_steady(space: Space, old: State, new: State, F: Array, spacings: Array) -> Array | bool:
    """Mark the states whose next step equals this one to within rounding, unlike a cycle's."""
    if not is_flat(space):
        return True
    step = lax.stop_gradient(new.mean - old.mean)
    return jnp.abs(matvec(F - np.eye(len(F), dtype=F.dtype), step)) <= 2 * spacings


def _lasting(evidence: Evidence, new: State) -> Array:
    """Return the update's errors in the variances, if later updates will not shrink them.

    An update shrinks an error along with its variance, unless the error is large beside the
    variance of some combination of states. A reading leaves such a combination, with at most R.
    """
    errors, (_, H, R) = evidence.rounding.variances, lax.stop_gradient(evidence.sensor)
    if is_factored(new.spread):  # a factor's error is one in a standard deviation
        variances = _variances(new)
        errors *= errors * reciprocal(variances, variances > 0)
    thin = evidence.seen & (matvec(H * H, errors) > TOLERANCE * diagonal(R))
    return jnp.where(thin.any(), errors, 0)


def _nearly_noiseless(evidence: Evidence) -> Array:
    return (diagonal(evidence.sensor.noise) < _NOISELESS * evidence.pivots).any()


def _cause(mean: Array, covariance: Array) -> Array:
    return jnp.where(
        covariance, int(Cause.COVARIANCE_ROUNDED), mean * jnp.int32(Cause.MEAN_ROUNDED)
    )


class Monitor(NamedTuple):
    """What rounding has done so far."""

    squares: Array  # of each state's rounding errors, in its standard deviations, fading with time
    memory: Array  # how many steady predictions each state still remembers
    gain: Array  # the sum of `Rounding.in_s`, fading as slowly as any state forgets
    lost: Array  # the rounding that earlier updates left in each variance, where it lasts
    in_start: Array  # like `squares`, for the estimate of a diffuse start, but never fading
    drift: Drift
    cause: Array
    rows: Array  # how many came before the first in doubt

    @staticmethod
    def start(n: int, dtype: np.dtype) -> "Monitor":
        """Return the monitor before the first row."""
        zeros = jnp.zeros(n, dtype)
        zero, none = zeros[0], jnp.int32(0)
        return Monitor(zeros, zeros, zero, zeros, zero, Drift(zero, zero), none, none)

    def after(
        self,
        space: Space,
        states: tuple[State, State, State],
        motion: Affine,
        evidence: Evidence,
        noiseless: Array,
        repeats: Array | None = None,
        *,
        forms_s: bool = True,
    ) -> "Monitor":
        """Return the monitor with one more row, or with so many `repeats` of it.

        Args:
            space: the states' space.
            states: the belief before the row, after its prediction and after its update.
            motion: the linearised transition.
            evidence: the update's.
            noiseless: whether R is singular on any row.
            repeats: how many such rows there are, if not one.
            forms_s: whether the evidence's pivots are those of S, and not just lower bounds.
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
        steady = moved & _is_steady(space, *states[:2], F, spacings)
        memory = _faded(self.memory, kept, steady.astype(F.dtype), repeats)
        # Corrections round at random. A steady motion rounds the same way on every row, so those
        # errors add in full.
        doubted = squares * (0.5 + memory / 8) > _square_limit(squares)
        in_start, in_innovation = self.in_start, _innovation_rounding(evidence, spacings)
        if forms_s:
            doubted |= _moved_by_innovation(*states[1:], in_innovation, spacings) & ~noiseless
        mean = doubted.any()
        if isinstance(states[2].spread, PartlyDiffuse):
            in_start += _added_to_start(*states[1:], evidence, square.max(), watched & ~noiseless)
            mean |= in_start > _square_limit(in_start)
        drift = self.drift
        if isinstance(states[2].spread, Factored | PartlyDiffuse):
            drift = drift.after(states[2].spread, spacings, motion, evidence.sensor, evidence.seen)
            mean |= drift.square > _square_limit(squares)
        gain = self.gain * kept.max() + evidence.rounding.in_s
        # A lasting error in a variance fades as its state decays and as new noise swamps it. It
        # matters once readings have shrunk the variance to its size.
        before, old = _variances(states[0]), jnp.maximum(predicted - Q, 0)
        decay = jnp.minimum(old * reciprocal(before, before > 0), 1)
        lost = self.lost * decay * (old * reciprocal(predicted, predicted > 0))
        exposed = (lost > TOLERANCE * filtered) & (filtered > 0) & ~noiseless
        lost = jnp.maximum(lost, _lasting(evidence, states[2]))
        cause = _cause(
            mean | (in_innovation > TOLERANCE**2) | _start_is_rounded(states[2]),
            (gain > TOLERANCE / 2)
            | _finite_part_is_rounded(evidence, states[2], noiseless)
            | (exposed | _rounded_variances(evidence, states[2], Q, noiseless)).any()
            | _unknown_underflows(states[2]),
        )
        cause = jnp.where(self.cause > 0, self.cause, cause)
        rows = self.rows + (cause == 0) * (1 if repeats is None else repeats)
        return Monitor(squares, memory, gain, lost, in_start, drift, cause, rows)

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
    limit = _square_limit(after)
    mean = (watched & (spacings**2 * memory > limit * (after + _NOISELESS * wide))).any()
    if evidence is None:
        return _cause(mean, jnp.asarray(False))
    covariance = _rounded_variances(evidence, new, Q, noiseless).any()
    covariance |= evidence.rounding.in_s > TOLERANCE / 2
    covariance |= _finite_part_is_rounded(evidence, new, noiseless) | _unknown_underflows(new)
    in_innovation = _innovation_rounding(evidence, spacings)
    mean |= (in_innovation > TOLERANCE**2) | _start_is_rounded(new)
    if isinstance(new.spread, PartlyDiffuse):
        in_start = _added_to_start(old, new, evidence, 0.0, watched & ~noiseless)
        mean |= in_start * jnp.where(watched, memory, 1).max() > limit
    return _cause(mean, covariance)


def disagreement(predicted: State, a: State, b: State, noiseless: Array) -> Array:
    """Return a cause if two ways of computing the belief after `predicted` differ, or else 0."""
    a, b = lax.stop_gradient((a, b))
    cov, gap = finite_cov(a.spread), a.mean - b.mean
    change, limit = cov - finite_cov(b.spread), TOLERANCE / 4
    floor = jnp.where(noiseless, _NOISELESS * _variances(predicted), 0)
    variances = diagonal(cov) + floor
    alone = (gap * gap > limit**2 * variances) | (jnp.abs(diagonal(change)) > limit * variances)
    # A gap that is small beside each variance can be large for a combination of states, and later
    # rows expose that. So gaps are also whitened. A combination with no variance has nothing but
    # rounding, so the floor excuses the second half of P's digits, and the mean's last few.
    floor += float(jnp.finfo(cov.dtype).eps) ** 0.5 * diagonal(cov)
    floor += jnp.square(rounding(cov.dtype) / limit * a.mean)
    whitener = ldl(cov + as_matrix(floor)).whitener
    worst = jnp.maximum(
        jnp.abs(matvec(whitener, gap)).max(), jnp.abs(sandwich(whitener, change)).max()
    )
    return _cause(jnp.asarray(False), (alone & (variances > 0)).any() | (worst > 2 * limit))


def smoothing_status(mean: Array, cov: Array, loss: Array, noiseless: Array) -> Status:
    """Judge the smoother's rows, by the `loss` of the step back from each to the one before.

    The loss is a share of a variance, so it is held to the limit on a squared error. With a
    singular R, variances cancel to zero by right, and the loss says nothing.
    """
    lossy = (loss * jnp.finfo(loss.dtype).eps > _square_limit(loss)) & ~noiseless
    # Going back, a stable mode's unknown start grows, and its variance can overflow.
    overflowed = ~jnp.isfinite(mean).all(1) | jnp.isnan(cov).any((1, 2))
    doubted = jnp.roll(lossy.at[0].set(False), -1) | overflowed
    return status_of(doubted.any() * int(Cause.COVARIANCE_ROUNDED), jnp.argmax(doubted))
