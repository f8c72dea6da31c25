"""One channel's update in the augmented filter of `diffuse.py`, with noise or without."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._gaussian.spread import Factored, Finite, PartlyDiffuse, Regression, finite_cov
from jkf._linalg.factor import reciprocal, rounding
from jkf._linalg.householder import first_largest
from jkf._linalg.least_squares import LeastSquares
from jkf._linalg.products import diagonal, matvec, outer
from jkf._linalg.tangents import borrow_derivative, derivative_only, flush, flush_below, negligible
from jkf._step.protocols import Form, Rounding, Update
from jkf._xla import control


class Given(NamedTuple):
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

    @staticmethod
    def start(before: Regression, finite: Finite, H: Array) -> "Given":
        """Return the belief before the first channel of H."""
        problem, zeros = before.problem.with_room(len(H)), jnp.zeros(H.shape[1], H.dtype)
        zero, pivots, exact = (
            jnp.zeros((), H.dtype),
            jnp.zeros_like(problem.values),
            Rounding.none(H),
        )
        return Given(zeros, zeros, before.effect, finite, problem, zero, zero > 0, pivots, exact)


def update_channel(
    form: Form, prior: Array | None, given: Given, channel: tuple[Array, ...]
) -> Given:
    """Update with one channel, whose row goes in the given place of the problem.

    `prior` holds the variances before the row. A running filter, whose likelihood needs each
    channel's variance, gives None.
    """
    h, variance, value, place = channel
    value -= (h * given.shift).sum()
    row, terms = matvec(given.effect.T, h), matvec(jnp.abs(given.effect).T, jnp.abs(h))
    terms = lax.stop_gradient(terms)
    one = form.update(given.finite, h[None], variance[None, None], jnp.zeros(1, h.dtype))
    # The pivot has no derivative, and exp(log) would lose the last bits.
    weight = reciprocal(jnp.sqrt(one.pivots[0]), one.pivots[0] > 0)
    gain, weight = one.gain[:, 0], borrow_derivative(weight, jnp.exp(-one.log_det / 2))
    explained = outer(gain, row)
    if prior is not None:
        one = _excusing_a_residue(one, prior, variance)
    assert not isinstance(one.spread, PartlyDiffuse)
    noisy = Given(
        shift=given.shift + gain * value,
        terms=given.terms + jnp.abs(gain * value),
        effect=flush_below(given.effect - explained, jnp.abs(explained), rounding(h.dtype)),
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


def _exact(
    given: Given, h: Array, variance: Array, row: Array, value: Array, terms: Array, place: Array
) -> Given:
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
        effect=flush_below(given.effect - explained, jnp.abs(explained), tolerance)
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
