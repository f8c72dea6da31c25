"""A least-squares problem that grows one row at a time, and may not determine all its unknowns.

Orthogonal reflections keep it square. They lose nothing however ill-conditioned the rows so far
are, because the rank is judged only to report a solution, and never changes what is carried.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.saving import saved_as
from jkf._linalg.factor import ldl, orthogonalise, reciprocal, safe_sqrt
from jkf._linalg.householder import Triangle, pick, triangularise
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
        column, own = pick(self.rows, chosen), pick(self.curvature, chosen)
        corner, own_slope = pick(own, chosen), pick(self.slope, chosen)
        slope, mixed = self.slope - own * value, outer(own - row * corner / 2, row)
        terms = lax.stop_gradient(self.terms + outer(pick(self.terms, chosen), jnp.abs(row)))
        return LeastSquares(
            rows=self.rows - outer(column, row),
            values=self.values - column * value,
            terms=jnp.where(chosen[None, :], 0, terms),
            curvature=self.curvature - derivative_only(mixed + mixed.T),
            slope=derivative_only(slope - row * pick(slope, chosen)),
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
    done, reflections = triangularise(rows, lost, terms, scale, rank)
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
    problem: LeastSquares, inverse: Array, null: Array, done: Triangle, log_det: Array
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
