"""An exact diffuse start, around any other form.

The filter runs as if the unknown start z were zero, and carries the mean's derivative with respect
to z. Each reading then gives one row of a least-squares problem for z. Nothing is committed to the
first few readings, which alone may be ill-conditioned.

References:
    de Jong, "The diffuse Kalman filter", Annals of Statistics 19(2), 1991.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.records import select
from jkf._gaussian.spread import (
    Factored,
    Finite,
    PartlyDiffuse,
    Regression,
    Spread,
    diffuse_image,
    finite_cov,
    variances_of,
)
from jkf._linalg.factor import compress, ldl, reciprocal, rounding
from jkf._linalg.least_squares import LeastSquares, Solution, first_largest, solve
from jkf._linalg.modular import Subspace
from jkf._linalg.products import diagonal, matmul, matvec, outer
from jkf._linalg.tangents import borrow_derivative, derivative_only, flush, negligible
from jkf._step.forms.sequential import decorrelated
from jkf._step.protocols import Form, Rounding, Update
from jkf._xla import control
from jkf._xla.loops import fold


class _Given(NamedTuple):
    """The belief part of the way through a row. Given z, it is N(shift + effect z, finite)."""

    shift: Array
    terms: Array  # the sizes of the channels' parts of the shift, summed
    effect: Array
    finite: Array | Factored
    problem: LeastSquares
    log_det: Array  # of the channels' variances, given z
    singular: Array
    pivots: Array  # those variances, each at its channel's place in the problem
    rounding: Rounding


@dataclass(frozen=True)
class DiffuseForm:
    """Leaves the finite part of the covariance to `base`.

    For a spread with a `Regression`, the innovation and the shift are those of the regression's
    base, and the gain is not computed until the spread has collapsed.
    """

    base: Form

    carries_covariance: ClassVar[bool] = False
    inverts_r: ClassVar[bool] = False

    def lift(self, spread: Spread) -> PartlyDiffuse:
        assert isinstance(spread, PartlyDiffuse)
        finite, directions = self.base.lift(spread.finite), spread.directions
        assert not isinstance(finite, PartlyDiffuse)
        if spread.regression is not None:
            return spread._replace(finite=finite)
        known = jnp.zeros(directions.shape[1], bool) if spread.known is None else spread.known
        zeros = jnp.zeros_like(directions[:, 0])
        problem = LeastSquares.unit(known, directions.dtype)
        start, no = (problem.values, problem.rows, known), jnp.asarray(False)
        exact = Subspace.of(spread.unknown, known.sum())
        regression = Regression(directions, problem, zeros, zeros, zeros[0], no, start, no, exact)
        return PartlyDiffuse(finite, directions, spread.at_first_row, known, regression)

    def predict(self, spread: Spread, F: Array, Q: Array) -> PartlyDiffuse:
        spread = self.lift(spread)
        assert spread.regression is not None
        effect, offset = spread.regression.effect, spread.regression.offset
        effect = _cancel(matmul(F, effect), matmul(jnp.abs(F), jnp.abs(effect)), rounding(F.dtype))
        moved = spread._replace(
            finite=cast(Finite, self.base.predict(spread.finite, F, Q)),
            directions=matmul(F, spread.wide) + diffuse_image(F, spread.unknown),
            regression=spread.regression._replace(
                effect=effect,
                offset=matvec(F, offset),
                exact=spread.regression.exact.image(F),
            ),
        )
        return select(spread.at_first_row, spread, moved)._replace(at_first_row=jnp.asarray(False))

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        assert isinstance(spread, PartlyDiffuse)
        start = self.lift(spread)._replace(at_first_row=jnp.asarray(False))
        running = spread.regression is not None

        def usual() -> Update:
            one = self.base.update(start.finite, H, R, innovation)
            return one._replace(
                spread=start._replace(finite=cast(Finite, one.spread)), pinned=jnp.int32(0)
            )

        def augmented(innovation: Array) -> Update:
            assert start.regression is not None
            # This takes H as it was given, since decorrelating the channels would round it.
            exact = start.regression.exact.unseen_by(H) if running else None
            by_channel = functools.partial(self._augmented, exact=exact)
            if R.ndim > 1:
                return decorrelated(by_channel, start, H, R, innovation)
            return by_channel(start, H, R, innovation)

        def with_gain() -> Update:
            # The shift is linear in the innovation, so unit innovations give the gain's columns.
            vectors = jnp.concatenate([innovation[None], np.eye(len(H), dtype=H.dtype)])
            return _with_gain(start, jax.vmap(augmented)(vectors), H, innovation)

        one = control.cond(
            start.collapsed, usual, (lambda: augmented(innovation)) if running else with_gain
        )
        assert isinstance(one.spread, PartlyDiffuse)
        return one if running else one._replace(spread=one.spread._replace(regression=None))

    def for_smoothing(self) -> Form:
        return DiffuseForm(self.base.for_smoothing())

    def collapse(self, spread: PartlyDiffuse) -> PartlyDiffuse:
        """Add the uncertainty of a start that is wholly pinned to the finite part."""
        eye, wide = np.eye(len(spread.wide), dtype=spread.wide.dtype), spread.wide
        finite = cast(
            Finite, self.base.predict(spread.finite, jnp.asarray(eye), matmul(wide, wide.T))
        )
        if isinstance(spread.finite, Factored):  # squaring `wide` would lose half its digits
            both = lax.stop_gradient(jnp.concatenate([spread.finite.factor, wide], axis=1))
            finite = Factored(compress(both), finite_cov(finite))
        empty = spread._replace(finite=finite, directions=jnp.zeros_like(wide), regression=None)
        lifted = self.lift(empty)
        assert lifted.regression is not None and spread.regression is not None
        return lifted._replace(regression=lifted.regression._replace(start=spread.regression.start))

    def _augmented(
        self,
        spread: Spread,
        H: Array,
        variances: Array,
        innovation: Array,
        *,
        exact: Subspace | None,
    ) -> Update:
        """Update with independent channels, and then solve for the start.

        A running filter gives the `exact` unknown directions that the update leaves.
        """
        assert isinstance(spread, PartlyDiffuse) and spread.known is not None
        assert spread.regression is not None
        (m, n), before, zero = H.shape, spread.regression, jnp.zeros((), H.dtype)
        problem = before.problem.with_room(m)
        zeros, pivots = jnp.zeros(n, H.dtype), jnp.zeros_like(problem.values)
        given = _Given(
            zeros,
            zeros,
            before.effect,
            spread.finite,
            problem,
            zero,
            zero > 0,
            pivots,
            Rounding.none(H),
        )
        places = jnp.asarray(np.eye(len(problem.rows), dtype=bool)[-m:])
        channel = functools.partial(self._channel, prior=None if exact else variances_of(spread))
        given = fold(channel, given, (H, variances, innovation, places), 1)
        rank = len(spread.known) if exact is None else exact.removed
        problem, start = solve(given.problem, rank)
        wide, unknown = matmul(given.effect, start.root), diffuse_image(given.effect, start.free)
        regression = Regression(
            effect=given.effect,
            problem=problem._replace(constant=problem.constant - start.cost),
            offset=matvec(given.effect, start.estimate),
            remainder=before.remainder,
            log_det=start.log_det,
            collapsible=(unknown == 0).all() & _keeps_digits(given.finite, wide, start),
            start=(start.estimate, start.root, start.known),
            unresolved=start.unresolved,
            exact=exact or before.exact,
        )
        # A weak pivot that has just been accepted explains misfit that earlier rows were charged
        # for. That refund belongs in the likelihood, but an NIS cannot be negative.
        nis = flush(start.cost, start.cost < 0)
        return Update(
            shift=given.shift,
            spread=PartlyDiffuse(given.finite, wide + unknown, zero > 0, start.known, regression),
            gain=jnp.zeros_like(H.T),
            sensitivity=jnp.zeros_like(H),
            log_det=given.log_det + (start.log_det - before.log_det) + (start.cost - nis),
            nis=nis,
            singular=given.singular,
            pivots=given.pivots[-m:],
            rounding=given.rounding._replace(
                in_shift=None if exact else _rounding_in_shift(given, start.estimate)
            ),
            pinned=start.known.sum(dtype=jnp.int32) - spread.known.sum(dtype=jnp.int32),
        )

    def _channel(self, given: _Given, channel: tuple[Array, ...], *, prior: Array | None) -> _Given:
        """Update with one channel, whose row goes in the given place of the problem."""
        h, variance, value, place = channel
        value -= (h * given.shift).sum()
        row, terms = matvec(given.effect.T, h), matvec(jnp.abs(given.effect).T, jnp.abs(h))
        terms = lax.stop_gradient(terms)
        form = self.base.for_smoothing()
        one = form.update(given.finite, h[None], variance[None, None], jnp.zeros(1, h.dtype))
        # The pivot has no derivative, and exp(log) would lose the last bits.
        weight = reciprocal(jnp.sqrt(one.pivots[0]), one.pivots[0] > 0)
        gain, weight = one.gain[:, 0], borrow_derivative(weight, jnp.exp(-one.log_det / 2))
        explained = outer(gain, row)
        if prior is not None:
            one = _excusing_a_residue(one, prior, variance)
        assert not isinstance(one.spread, PartlyDiffuse)
        noisy = _Given(
            shift=given.shift + gain * value,
            terms=given.terms + jnp.abs(gain * value),
            effect=_cancel(given.effect - explained, jnp.abs(explained), rounding(h.dtype)),
            finite=one.spread,
            problem=given.problem.with_row(place, weight * row, weight * value, weight * terms),
            log_det=given.log_det + one.log_det,
            singular=given.singular,
            pivots=jnp.where(place, one.pivots, given.pivots),
            rounding=jax.tree.map(jnp.add, given.rounding, one.rounding),
        )
        overflowed = ~jnp.isfinite((h * h * diagonal(finite_cov(given.finite))).sum())
        noisy = noisy._replace(log_det=jnp.where(overflowed, jnp.nan, noisy.log_det))
        return control.cond(
            one.singular & ~overflowed,
            lambda: _exact(given, h, variance, row, value, terms, place),
            lambda: noisy,
        )


def _excusing_a_residue(one: Update, prior: Array, variance: Array) -> Update:
    """Drop the doubt about a noiseless channel's variance, if given z it explains no state.

    That variance is then a residue of rounding. The channel ties z down, whatever its size.
    """
    explained = jnp.square(one.gain[:, 0]) * one.pivots[0]
    idle = (explained <= negligible(explained.dtype) * prior).all()
    in_s = jnp.where(idle & (variance == 0), 0, one.rounding.in_s)
    return one._replace(rounding=one.rounding._replace(in_s=in_s))


def _rounding_in_shift(given: _Given, estimate: Array) -> Array:
    """Return the error in the change of the mean.

    A channel's gain given z can be far larger than the whole gain. Its part of the shift then
    cancels with a later channel's, or with the effect of z's `estimate`.
    """
    terms = given.terms + matvec(jnp.abs(given.effect), jnp.abs(estimate))
    return float(jnp.finfo(terms.dtype).eps) * lax.stop_gradient(terms)


def _move(one: Update) -> Array:
    """Return the change in the mean, for an update that began with no offset."""
    assert isinstance(one.spread, PartlyDiffuse) and one.spread.regression is not None
    offset = one.spread.regression.offset
    return _cancel(one.shift + offset, jnp.abs(offset), rounding(offset.dtype))


def _with_gain(before: PartlyDiffuse, every: Update, H: Array, innovation: Array) -> Update:
    """Return the update for `innovation`, from a stack of it and those for each unit innovation.

    The gain acts on as little of the innovation as can be. Along an unknown direction the mean is
    arbitrary, and can be far from the data. Moving it there is exact whatever the distance, while
    the gain's rounding would grow with that distance.
    """
    one, gain = jax.tree.map(lambda a: a[0], every), jax.vmap(_move)(every)[1:].T
    assert isinstance(one.spread, PartlyDiffuse) and one.spread.regression is not None
    assert every.rounding.in_shift is not None
    free = matvec(before.unknown, one.spread.regression.start[0])
    left = innovation - matvec(H, free)
    errors = matvec(every.rounding.in_shift[1:].T, jnp.abs(lax.stop_gradient(left)))
    rounded = Rounding(one.rounding.variances + errors * errors, one.rounding.in_s)
    return one._replace(shift=free + matvec(gain, left), gain=gain, rounding=rounded)


def _cancel(result: Array, terms: Array, tolerance: Array | float) -> Array:
    return flush(result, jnp.abs(result) <= tolerance * terms)


def _exact(
    given: _Given, h: Array, variance: Array, row: Array, value: Array, terms: Array, place: Array
) -> _Given:
    """Update with a channel that has no noise given z: row z = value eliminates one unknown.

    The equation also stays in the problem as a row. There it fixes the eliminated unknown, on which
    nothing else depends any more, and so supplies the rank and the determinant.
    """
    tolerance = negligible(h.dtype)
    real = jnp.abs(row) > tolerance * terms
    chosen = _pivot(*lax.stop_gradient((given.effect, given.problem.rows, jnp.where(real, row, 0))))
    per_pivot = reciprocal(jnp.where(chosen, row, 0).sum(), real.any())
    unit = chosen.astype(h.dtype)
    multipliers, solved = jnp.where(chosen, 1, flush(row, ~real) * per_pivot), value * per_pivot
    column = matvec(given.effect, unit)
    explained = outer(column, multipliers)
    problem = given.problem.substituted(chosen, multipliers, solved)

    # The channel's variance S and its covariance with the state are zero, but their derivatives
    # are not. The rest of this function is the update for a small S, and adds derivatives only.
    cross = derivative_only(matvec(finite_cov(given.finite), h))
    S, gain = derivative_only((h * cross).sum() + variance), column * per_pivot
    own = matvec(given.problem.rows, unit) * per_pivot
    bend = matvec(given.problem.curvature, unit) * per_pivot
    corner = (bend * unit).sum()
    information = (own * own).sum() + corner * per_pivot
    pull = matvec(problem.rows.T, own) + bend - corner * multipliers
    target = (problem.values * own).sum() - corner * solved
    target += (given.problem.slope * unit).sum() * per_pivot
    shrink, leak = 1 / (1 + information * S), cross - gain * S
    mixed = outer(gain, gain * S / 2 - cross)
    change = mixed + mixed.T - outer(leak, leak) * (information * shrink)
    finite = given.finite
    cov = finite_cov(finite) + derivative_only(change)
    problem = problem._replace(
        curvature=problem.curvature - derivative_only(outer(pull, pull * (S * shrink))),
        slope=problem.slope - derivative_only(pull * (target * (S * shrink))),
        constant=problem.constant - derivative_only(target * (target * (S * shrink))),
    )
    return given._replace(
        shift=given.shift + column * solved - derivative_only(leak * (target * shrink)),
        terms=given.terms + jnp.abs(column * solved),
        effect=_cancel(given.effect - explained, jnp.abs(explained), tolerance)
        + derivative_only(outer(leak, pull * shrink)),
        finite=finite._replace(cov=cov) if isinstance(finite, Factored) else cov,
        problem=problem.with_row(place, flush(row, ~real), value, terms),
        log_det=given.log_det + derivative_only(jnp.log1p(information * S)),
        singular=given.singular | ~real.any(),
    )


def _pivot(effect: Array, rows: Array, row: Array) -> Array:
    """Choose the unknown to eliminate, so that neither `effect` nor `rows` grows much."""
    sizes = jnp.abs(effect)
    by_state = sizes.max(1)
    sizes = (sizes * reciprocal(by_state, by_state > 0)[:, None]).max(0)
    share = jnp.abs(row) * reciprocal(sizes, sizes > 0)
    eligible = (row != 0) & (share >= share.max() / 16)
    information = jnp.abs(rows).max(0)
    return first_largest(jnp.where(eligible, jnp.abs(row) / information, -1)) & eligible


def _keeps_digits(finite: Array | Factored, wide: Array, start: Solution) -> Array:
    """Say whether adding wide wide' to the covariance would lose under a third of the digits."""
    finite, wide = lax.stop_gradient((finite_cov(finite), wide))
    limit, variances = negligible(wide.dtype) ** -0.5, (wide * wide).sum(1)
    factors = ldl(finite + matmul(wide, wide.T))
    precisions = matvec(jnp.square(factors.inverse).T, factors.weights)
    regular = (factors.kept | (variances <= diagonal(finite))).all()
    return (regular & (variances * precisions < limit).all()) | (start.significance**-2 < limit)
