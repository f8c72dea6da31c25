"""Factorisations and solves. Singular covariances are legal, and nothing depends on units.

References:
    Golub and Van Loan, "Matrix Computations", 4th edition, 2013, chapters 3 to 5.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.types import Index, PyTree
from jkf._linalg.products import diagonal, matmul, matvec, outer, sandwich, symmetrise
from jkf._xla import control
from jkf._xla.kernels import once
from jkf._xla.limits import is_small
from jkf._xla.loops import in_any_run, repeat, row_of


def rounding(dtype: np.dtype | type) -> float:
    """Return the share of a sum's terms below which the sum counts as zero.

    float64 can afford a wider margin against accumulated rounding than float32 can.
    """
    return float(jnp.finfo(dtype).eps) * (32 if dtype == np.float64 else 4)


def reciprocal(values: Array, keep: Array) -> Array:
    """Return 1 / values where `keep`, and 0 elsewhere, with finite derivatives."""
    return jnp.where(keep, 1 / jnp.where(keep, values, 1), 0)


def safe_sqrt(values: Array) -> Array:
    """Return the square root, with a value and derivative of 0 at and below zero."""
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


class LDL(NamedTuple):
    """cov = lower diag(pivots) lower', with pivots that are zero to rounding set to 0."""

    lower: Array
    inverse: Array  # of `lower`
    pivots: Array

    @property
    def kept(self) -> Array:
        return self.pivots > 0

    @property
    def weights(self) -> Array:
        return reciprocal(self.pivots, self.kept)

    @property
    def log_det(self) -> Array:
        return jnp.log(jnp.where(self.kept, self.pivots, 1)).sum()

    @property
    def whitener(self) -> Array:
        """The matrix that takes an error to independent unit normals, on the range of cov."""
        return safe_sqrt(self.weights)[:, None] * self.inverse

    def solve(self, b: Array) -> Array:
        """Return cov^-1 b for a matrix b, by a generalised inverse if cov is singular."""
        return matmul(self.inverse.T, self.weights[:, None] * matmul(self.inverse, b))

    def distance(self, error: Array) -> Array:
        """Return the squared Mahalanobis length of `error`."""
        decorrelated = matvec(self.inverse, error)
        return (decorrelated * self.weights * decorrelated).sum()


def ldl(cov: Array, scale: Array | None = None) -> LDL:
    """Factor a covariance. Each pivot is judged against `scale`, by default its own variance."""
    floor = lax.stop_gradient(diagonal(cov) if scale is None else scale) * rounding(cov.dtype)
    if is_small(len(cov)):
        return LDL(*map(once, _eliminate(cov, floor)))
    # LAPACK cannot step over a zero pivot, so it serves only where it meets none.
    factor, inverse, regular = _cholesky(cov, floor)
    deviations = diagonal(factor)
    usual = LDL(factor / deviations[None, :], inverse * deviations[:, None], deviations**2)
    return control.cond(in_any_run(regular == 0), lambda: _eliminate(cov, floor), lambda: usual)


def _eliminate(cov: Array, floor: Array) -> LDL:
    size = len(cov)
    index, eye = jnp.arange(size), jnp.eye(size, dtype=cov.dtype)

    def step(k: Index, carry: tuple[Array, LDL]) -> tuple[Array, LDL]:
        rest, (lower, inverse, pivots) = carry
        row = row_of(rest, k)
        pivot = row_of(row, k)
        keep = pivot > row_of(floor, k)
        column = jnp.where(index > k, row * reciprocal(pivot, keep), 0)
        return rest - outer(column, row), LDL(
            jnp.where((index == k)[None, :], column[:, None] + eye, lower),
            inverse - outer(column, row_of(inverse, k)),
            jnp.where((index == k) & keep, pivot, pivots),
        )

    return repeat(step, size, (cov, LDL(eye, eye, jnp.zeros_like(floor))))[1]


@jax.custom_jvp
def _cholesky(cov: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Return the factor, its inverse and 1; or if a pivot is at the floor, I, I and 0."""
    factor, eye = (
        lax.linalg.cholesky(cov, symmetrize_input=False),
        np.eye(len(cov), dtype=cov.dtype),
    )
    regular = (diagonal(factor) ** 2 > floor).all()
    factor = jnp.where(regular, factor, eye)
    inverse = lax.linalg.triangular_solve(factor, jnp.asarray(eye), left_side=True, lower=True)
    return factor, inverse, regular.astype(cov.dtype)


@_cholesky.defjvp
def _cholesky_tangent(primals: PyTree, tangents: PyTree) -> Any:
    # JAX's own rule would use the failed factor, and spread its NaN.
    factor, inverse, regular = _cholesky(*primals)
    half = (
        np.tril(np.ones(factor.shape, factor.dtype)) - np.eye(len(factor), dtype=factor.dtype) / 2
    )
    relative = half * sandwich(inverse, tangents[0])
    changes = matmul(factor, relative), -matmul(relative, inverse), jnp.zeros_like(regular)
    return (factor, inverse, regular), changes


def root(cov: Array) -> Array:
    """Return a square L with L L' = cov, differentiable in directions that keep the rank.

    This is Cholesky's factor, except that a weak pivot waits for stronger ones. That keeps
    rounding from inventing a direction that a rank-deficient covariance does not have.
    """
    size = len(cov)
    index = jnp.arange(size)
    variances = lax.stop_gradient(diagonal(cov))
    per_variance = reciprocal(variances, variances > 0)

    def step(_: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, factor, waiting = carry
        share = jnp.where(waiting, diagonal(rest) * per_variance, -1)
        chosen = index == jnp.where(waiting & (share >= share.max() / 16), index, size).min()
        row = jnp.where(chosen[:, None] & waiting[None, :], rest, 0).sum(0)
        keep = (chosen & (share > 4 * rounding(cov.dtype))).any()
        column = row * safe_sqrt(reciprocal(jnp.where(chosen, row, 0).sum(), keep))
        factor = jnp.where(chosen[None, :], column[:, None], factor)
        return rest - outer(column, column), factor, waiting & ~chosen

    start = (symmetrise(cov), jnp.zeros_like(cov), jnp.ones(size, bool))
    factor = control.fori_loop(0, size, step, start)[1]
    # NaN fails every comparison above, and must not pass for a variance of zero.
    return jnp.where(jnp.isfinite(cov).all(), factor, jnp.nan)


def orthogonalise(rows: Array, count: int, floor: Array) -> tuple[Array, Array, Array]:
    """Make the first `count` rows orthogonal to all later rows, by modified Gram-Schmidt.

    Returns unit lower-triangular multipliers, the new rows, and the squared lengths of the first
    `count`, with rows = multipliers @ new rows. A length at or under `floor` counts as 0.
    """
    index = jnp.arange(len(rows))

    def step(k: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multipliers, rows, lengths = carry
        row = row_of(rows, k)
        length = (row * row).sum()
        keep = length > row_of(floor, k)
        # The second pass removes the rounding that the first leaves along `row`, which after a
        # wide prior is as large as the answer.
        for _ in range(2):
            column = jnp.where(index > k, matvec(rows, row) * reciprocal(length, keep), 0)
            rows = rows - outer(column, row)
            multipliers += jnp.where((index == k)[None, :], column[:, None], 0)
        return multipliers, rows, jnp.where((index[:count] == k) & keep, length, lengths)

    start = (jnp.eye(len(rows), dtype=rows.dtype), rows, jnp.zeros(count, rows.dtype))
    return control.fori_loop(0, count, step, start)


def compress(wide: Array) -> Array:
    """Return a square triangular L with L L' = wide wide', without forming that product."""
    if not is_small(len(wide)):
        return jnp.linalg.qr(wide.T, mode="r").T
    multipliers, rows, _ = orthogonalise(wide, len(wide), jnp.zeros(len(wide), wide.dtype))
    return multipliers * jnp.sqrt((rows * rows).sum(1))[None, :]


def invert(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse of a general square matrix and the log of its absolute determinant."""
    size = len(matrix)
    if not is_small(size):
        return jnp.linalg.inv(matrix), jnp.linalg.slogdet(matrix)[1]
    index = jnp.arange(size)

    def step(k: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, log_det = carry
        strength = jnp.where(index >= k, jnp.abs(row_of(rows.T, k)), -1)
        best = index == jnp.where(strength >= strength.max(), index, size - 1).min()
        row = jnp.where(best[:, None], rows, 0).sum(0)
        pivot = row_of(row, k)
        rows = jnp.where(best[:, None], row_of(rows, k)[None, :], rows)
        rows -= outer(row_of(rows.T, k), row / pivot)
        rows = jnp.where((index == k)[:, None], (row / pivot)[None, :], rows)
        return rows, log_det + jnp.log(jnp.abs(pivot))

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    rows, log_det = control.fori_loop(0, size, step, (start, jnp.zeros((), matrix.dtype)))
    return rows[:, size:], log_det


def shrinkage(cov: Array, information: Array) -> tuple[Array, Array]:
    """Return (I + cov information)^-1 and log det of the bracket. Either may be singular."""
    # Pivoting compares rows, so first put them in units of their standard deviations.
    deviations = lax.stop_gradient(safe_sqrt(diagonal(cov)))
    deviations = jnp.where(deviations > 0, deviations, 1)
    units = outer(deviations, 1 / deviations)
    inverse, log_det = invert(np.eye(len(cov), dtype=cov.dtype) + matmul(cov, information) / units)
    return inverse * units, log_det


def unit_lower_inverse(lower: Array) -> Array:
    """Return the inverse of a lower-triangular matrix with ones on its diagonal."""
    eye = jnp.eye(len(lower), dtype=lower.dtype)
    if not is_small(len(lower)):
        return jax.scipy.linalg.solve_triangular(lower, eye, lower=True, unit_diagonal=True)
    columns = (lower - eye).T
    return repeat(lambda k, rows: rows - outer(row_of(columns, k), row_of(rows, k)), len(eye), eye)
