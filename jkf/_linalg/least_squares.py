"""A least-squares problem that grows one row at a time, and may not determine all its unknowns.

Orthogonal reflections keep it square. They lose nothing however ill-conditioned the rows so far
are, because the rank is judged only to report a solution, and never changes what is carried.

After many rows, a new one changes the triangle only in its last digits. Rounding would then add up,
until it passed for information. So each reflection is written as a small change, and added with
Kahan's compensation.

References:
    Powell and Reid, "On applying Householder transformations to linear least squares problems",
    1969, for the pivoting of both rows and columns that rows of very different weights need.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.saving import saved_as
from jkf._linalg.factor import ldl, orthogonalise, reciprocal, safe_sqrt
from jkf._linalg.products import matmul, matvec, outer
from jkf._linalg.tangents import derivative_only, flush, negligible
from jkf._xla import control


@saved_as("LeastSquares")
class LeastSquares(NamedTuple):
    """The cost |rows z - values|^2 + z' curvature z - 2 slope' z + constant, of the unknowns z.

    The reflections are constants to autodiff. So a row that they turn to zero still has a
    derivative, which `curvature` and `slope` keep. Their values are always zero.
    """

    rows: Array
    values: Array
    terms: Array  # the size of the terms in each entry of `rows`, beside which it may be rounding
    curvature: Array
    slope: Array
    constant: Array
    rows_lost: Array  # what rounding took from `rows`, which the next reflection makes good
    values_lost: Array

    @staticmethod
    def unit(known: Array, dtype: np.dtype) -> "LeastSquares":
        """Return the problem in which the `known` unknowns are unit normals and the rest free."""
        rows = jnp.where(np.eye(len(known), dtype=bool), known[None, :], False).astype(dtype)
        zeros = jnp.zeros(len(known), dtype)
        blank = jnp.zeros_like(rows)
        return LeastSquares(rows, zeros, rows, blank, zeros, jnp.zeros((), dtype), blank, zeros)

    def with_room(self, count: int) -> "LeastSquares":
        """Return the same cost, with `count` more rows of zeros."""
        longer = {
            name: jnp.pad(array, [(0, count)] + [(0, 0)] * (array.ndim - 1))
            for name, array in self._asdict().items()
            if name not in ("curvature", "slope", "constant")
        }
        return self._replace(**longer)

    def with_row(self, place: Array, row: Array, value: Array, terms: Array) -> "LeastSquares":
        """Fill the row of zeros that the mask `place` marks."""
        return self._replace(
            rows=jnp.where(place[:, None], row[None, :], self.rows),
            values=jnp.where(place, value, self.values),
            terms=jnp.where(place[:, None], terms[None, :], self.terms),
        )

    def substituted(self, chosen: Array, row: Array, value: Array) -> "LeastSquares":
        """Eliminate the `chosen` unknown by the equation row z = value, where row[chosen] is 1."""
        column, own = _pick(self.rows, chosen), _pick(self.curvature, chosen)
        corner, own_slope = _pick(own, chosen), _pick(self.slope, chosen)
        slope, mixed = self.slope - own * value, outer(own - row * corner / 2, row)
        terms = lax.stop_gradient(self.terms + outer(_pick(self.terms, chosen), jnp.abs(row)))
        return LeastSquares(
            rows=self.rows - outer(column, row),
            values=self.values - column * value,
            terms=jnp.where(chosen[None, :], 0, terms),
            curvature=self.curvature - derivative_only(mixed + mixed.T),
            slope=derivative_only(slope - row * _pick(slope, chosen)),
            constant=self.constant + derivative_only(value * (corner * value - 2 * own_slope)),
            rows_lost=jnp.where(chosen[None, :], 0, self.rows_lost),
            values_lost=self.values_lost,
        )


class Solution(NamedTuple):
    """What a problem says of its unknowns: N(estimate, root root'), and flat along `free`."""

    estimate: Array
    root: Array  # only its `known` columns are not zero
    free: Array  # only its other columns are not zero, and they are orthonormal
    known: Array
    cost: Array  # at the estimate
    log_det: Array  # of rows' rows, leaving out the eigenvalues that are zero
    significance: Array  # the least ratio of a known pivot to the size of its terms
    unresolved: Array  # whether a pivot that is too weak to be known may be more than rounding


class _Triangle(NamedTuple):
    """The state of a pivoted QR factorisation. The pivot of unknown j ends up in row j."""

    rows: Array
    lost: Array
    squared_terms: Array
    unused: Array  # the rows that hold no pivot yet
    waiting: Array  # the columns that hold no pivot yet
    order: Array  # (d, rows), true at each column's pivot
    inverse: Array  # the column operations that leave only the known pivots
    null: Array  # the same, without the entries that are rounding
    known: Array
    significance: Array
    unresolved: Array


def _pick(array: Array, chosen: Array) -> Array:
    """Return the entry or column that a mask marks. Indexing would be a gather."""
    return jnp.where(chosen if array.ndim == 1 else chosen[None, :], array, 0).sum(-1)


def first_largest(scores: Array) -> Array:
    """Return a mask that marks the first of the largest scores."""
    index = np.arange(len(scores))
    return index == jnp.where(scores >= scores.max(), index, len(scores) - 1).min()


class _Reflection(NamedTuple):
    """I - 2 normal normal', followed by a change of sign in the row that `top` marks."""

    normal: Array
    top: Array

    def of(self, array: Array, lost: Array) -> tuple[Array, Array]:
        """Return the reflected rows, and what rounding took from them."""
        top, normal = self.top[:, None], self.normal[:, None]
        others = jnp.where(top, 0, normal)
        own, mixed = jnp.where(top, normal * array, 0).sum(0), (others * array).sum(0)
        # As the normal has length 1, the top row's change needs only the other rows' small shares.
        in_top = normal * mixed[None, :] - (others * others).sum() * array
        change = 2 * jnp.where(top, in_top, -normal * (own + mixed)[None, :]) + lost
        moved = array + change
        return moved, lax.stop_gradient(change - (moved - array))


def _next_column(rest: Array, lengths: Array, significance: Array, scale: Array) -> Array:
    """Mark a long and significant column. Of those, prefer the one that needs the least change."""
    sizes = jnp.where(significance >= significance.max() / 16, lengths * scale, -1)
    aligned = jnp.abs(rest).max(0) * reciprocal(lengths, lengths > 0)
    return first_largest(jnp.where(sizes >= sizes.max() / 2, aligned, -1))


def _triangularise(
    rows: Array, lost: Array, terms: Array, scale: Array, rank: Array | int
) -> tuple[_Triangle, _Reflection]:
    """Factor `rows`, whose columns were divided by `scale`. Also return the reflections."""
    count, size = rows.shape
    tolerance, eps = negligible(rows.dtype), float(jnp.finfo(rows.dtype).eps)
    # float32 has too few digits to tell any weak pivot from rounding.
    noise_level = 8 * eps * (rows.dtype == np.float64)

    def step(at: _Triangle, _: None) -> tuple[_Triangle, _Reflection]:
        rest = jnp.where(at.unused[:, None], at.rows, 0)
        lengths = jnp.sqrt((rest * rest).sum(0))
        noise = jnp.sqrt(jnp.where(at.unused[:, None], at.squared_terms, 0).sum(0))
        significance = jnp.where(at.waiting, lengths * reciprocal(noise, noise > 0), -1)
        best = significance.max()
        column = _next_column(rest, lengths, significance, scale)
        entries = _pick(rest, column)
        top = first_largest(jnp.where(at.unused, jnp.abs(entries), -1))
        pivot = jnp.where(_pick(entries, top) < 0, -1, 1) * _pick(lengths, column)
        normal = entries + jnp.where(top, pivot, 0)
        normal *= safe_sqrt(reciprocal((normal * normal).sum(), pivot != 0))
        unused, waiting = at.unused & ~top, at.waiting & ~column
        reflection, below = _Reflection(normal, top), unused[:, None] & column[None, :]
        rows, lost = (jnp.where(below, 0, a) for a in reflection.of(at.rows, at.lost))
        # Rounding errors are taken to be independent, so their squares mix by squared weights.
        shares = normal * normal
        mixed = matvec(at.squared_terms.T, shares)[None, :] - at.squared_terms
        squared_terms = jnp.abs(at.squared_terms + 4 * shares[:, None] * mixed)

        # The pivot also carries the rounding in the earlier columns that were subtracted from it.
        carried = (noise * noise * _pick(at.inverse, column) ** 2).sum() ** 0.5
        known = (best > tolerance) & (jnp.abs(pivot) > 16 * eps * carried)
        known &= (at.known | at.waiting).all() & (at.known.sum() < rank)
        row = jnp.where(waiting, _pick(rows.T, top), 0)
        real = jnp.abs(row) > tolerance * jnp.sqrt(_pick(squared_terms.T, top))
        multipliers = row * reciprocal(pivot, known)
        removed = outer(_pick(at.null, column), jnp.where(real, multipliers, 0))
        null = at.null - removed
        return _Triangle(
            rows,
            lost,
            squared_terms,
            unused,
            waiting,
            order=at.order | (column[:, None] & top[None, :]),
            inverse=at.inverse - outer(_pick(at.inverse, column), multipliers),
            null=jnp.where(jnp.abs(null) > tolerance * jnp.abs(removed), null, 0),
            known=at.known | (column & known),
            significance=jnp.where(known, jnp.minimum(best, at.significance), at.significance),
            unresolved=at.unresolved | (~known & (best > noise_level)),
        ), reflection

    eye, every = jnp.eye(size, dtype=rows.dtype), jnp.ones(size, bool)
    order, one = jnp.zeros((size, count), bool), jnp.ones((), rows.dtype)
    start = _Triangle(
        rows, lost, terms**2, jnp.ones(count, bool), every, order, eye, eye, ~every, one, one < 0
    )
    return control.scan(step, start, length=size)


def _power_of_two(sizes: Array) -> Array:
    """Round positive numbers down to powers of two, by which division is exact."""
    info = jnp.finfo(sizes.dtype)
    bits = lax.bitcast_convert_type(sizes, np.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, sizes.dtype)


def solve(problem: LeastSquares, rank: Array | int) -> tuple[LeastSquares, Solution]:
    """Return the same cost in as many rows as there are unknowns, and its solution.

    `rank` is that of the rows before they were rounded, or a bound on it.
    """
    rows, lost, terms = lax.stop_gradient((problem.rows, problem.rows_lost, problem.terms))
    scale = _power_of_two(terms.max(0))
    scale = jnp.where(scale > 0, scale, 1)
    rows, lost, terms = (a / scale[None, :] for a in (rows, lost, terms))
    done, reflections = _triangularise(rows, lost, terms, scale, rank)
    done = done._replace(unresolved=done.unresolved & (done.known.sum() < rank))

    def reflected(array: Array, lost: Array) -> tuple[Array, Array]:
        return control.scan(lambda a, one: (one.of(*a), None), (array, lost), reflections)[0]

    order = done.order.astype(rows.dtype)
    changes = derivative_only(reflected(problem.rows, jnp.zeros_like(lost))[0])
    values, values_lost = (
        a[:, 0] for a in reflected(problem.values[:, None], problem.values_lost[:, None])
    )
    dropped = jnp.where(done.unused[:, None], changes, 0)
    residuals = jnp.where(done.unused, values, 0)
    # The rounding in the dropped rows has gone into the others.
    inherited = jnp.where(done.unused[:, None], done.squared_terms, 0).sum(0) / len(order)
    triangle = matmul(order, done.rows)
    problem = LeastSquares(
        rows=triangle * scale[None, :] + derivative_only(matmul(order, changes)),
        values=matvec(order, values),
        terms=jnp.sqrt(matmul(order, done.squared_terms) + inherited[None, :]) * scale[None, :],
        curvature=problem.curvature + derivative_only(matmul(dropped.T, dropped)),
        slope=problem.slope + derivative_only(matvec(dropped.T, residuals)),
        constant=problem.constant + (residuals * residuals).sum(),
        rows_lost=matmul(order, done.lost) * scale[None, :],
        values_lost=matvec(order, values_lost),
    )
    pivots = (order * done.rows.T).sum(1)
    inverse = done.inverse * outer(1 / scale, reciprocal(pivots, done.known))
    null = jnp.where(done.known[None, :], 0, done.null * scale[None, :] / scale[:, None])
    log_det = 2 * jnp.log(jnp.where(done.known, jnp.abs(pivots) * scale, 1)).sum()
    return problem, _solution(problem, inverse, null, done, log_det)


def _solution(
    problem: LeastSquares, inverse: Array, null: Array, done: _Triangle, log_det: Array
) -> Solution:
    """Solve a square problem, given the constant `inverse` and `null` space of its rows.

    Multiplied by that inverse, the normal equations have the identity for their matrix. So they
    give the derivatives of every order without losing digits.
    """
    rows, values, _, curvature, slope, constant, *_ = problem
    eye = np.eye(len(rows), dtype=rows.dtype)
    estimate = matvec(inverse, values)
    estimate += matvec(inverse, values - matvec(rows, estimate))  # one step of refinement
    estimate = lax.stop_gradient(estimate)
    errors = flush(values - matvec(rows, estimate), done.known)

    unit = jnp.where(done.known[None, :], eye, 0) + derivative_only(matmul(rows, inverse))
    bent = matmul(inverse.T, curvature)
    factors = ldl(eye + derivative_only(matmul(unit.T, unit) + matmul(bent, inverse)))
    root = inverse + derivative_only(matmul(inverse, factors.whitener.T))
    gradient = matvec(unit.T, errors) + matvec(inverse.T, slope) - matvec(bent, estimate)
    step = matvec(factors.whitener, derivative_only(gradient))
    hidden = (estimate * (matvec(curvature, estimate) - 2 * slope)).sum() - (step * step).sum()
    tilt = matmul(unit.T, derivative_only(matmul(rows, null))) + matmul(bent, null)
    null -= derivative_only(matmul(root, matmul(factors.whitener, tilt)))
    estimate += derivative_only(matvec(root, step))

    _, basis, lengths = orthogonalise(null.T, len(null), jnp.zeros_like(values))
    free = basis.T * safe_sqrt(reciprocal(lengths, lengths > 0))[None, :]
    log_det += derivative_only(factors.log_det) + jnp.log(jnp.where(lengths > 0, lengths, 1)).sum()
    # Of all the solutions, a prior that widens without bound picks the shortest. But after a weak
    # pivot, `free` is only nearly free, and a long move along it would spoil the fit.
    along = jnp.where(done.significance > negligible(rows.dtype) ** 0.5, free, 0)
    return Solution(
        estimate=estimate - matvec(along, matvec(along.T, estimate)),
        root=root - matmul(along, matmul(along.T, root)),
        free=free,
        known=done.known,
        cost=constant + (errors * errors).sum() + derivative_only(hidden),
        log_det=log_det,
        significance=done.significance,
        unresolved=done.unresolved,
    )
