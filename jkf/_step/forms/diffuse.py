"""An exact diffuse start, around any other form.

The filter runs as if the unknown start z were zero, and carries the mean's derivative with respect
to z. Each reading then gives one row of a least-squares problem for z. Nothing is committed to the
first few readings, which alone may be ill-conditioned.

References:
    de Jong, "The diffuse Kalman filter", Annals of Statistics 19(2), 1991.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar, cast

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
from jkf._linalg.factor import compress, ldl, rounding
from jkf._linalg.least_squares import LeastSquares, Solution, solve
from jkf._linalg.modular import Subspace
from jkf._linalg.products import diagonal, matmul, matvec
from jkf._linalg.tangents import flush, flush_below, negligible
from jkf._step.forms.diffuse_channel import Given, update_channel
from jkf._step.forms.sequential import decorrelated
from jkf._step.protocols import Form, Rounding, Update
from jkf._xla import control
from jkf._xla.loops import fold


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
        effect = flush_below(
            matmul(F, effect), matmul(jnp.abs(F), jnp.abs(effect)), rounding(F.dtype)
        )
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
        m, before, zero = len(H), spread.regression, jnp.zeros((), H.dtype)
        given = Given.start(before, spread.finite, H)
        places = jnp.asarray(np.eye(len(given.pivots), dtype=bool)[-m:])
        prior = None if exact else variances_of(spread)
        step = functools.partial(update_channel, self.base.for_smoothing(), prior)
        given = fold(step, given, (H, variances, innovation, places), 1)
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


def _rounding_in_shift(given: Given, estimate: Array) -> Array:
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
    return flush_below(one.shift + offset, jnp.abs(offset), rounding(offset.dtype))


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


def _keeps_digits(finite: Array | Factored, wide: Array, start: Solution) -> Array:
    """Say whether adding wide wide' to the covariance would lose under a third of the digits."""
    finite, wide = lax.stop_gradient((finite_cov(finite), wide))
    limit, variances = negligible(wide.dtype) ** -0.5, (wide * wide).sum(1)
    factors = ldl(finite + matmul(wide, wide.T))
    precisions = matvec(jnp.square(factors.inverse).T, factors.weights)
    regular = (factors.kept | (variances <= diagonal(finite))).all()
    return (regular & (variances * precisions < limit).all()) | (start.significance**-2 < limit)
