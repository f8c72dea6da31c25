"""The three ways to write a covariance, and what makes one valid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import HostOrDevice, first_index, float_type, readable
from jkf._linalg.factor import ldl
from jkf._linalg.products import as_matrix, diagonal, restrict, symmetrise
from jkf._xla.limits import ENTRYWISE_TEST


def compact(cov: Array, size: int) -> Array:
    """Return a covariance as its diagonal if it was given so or as a scalar, else as a matrix."""
    return jnp.full(size, cov) if cov.ndim == 0 else cov


def full(cov: Array, size: int) -> Array:
    """Return a covariance as an exactly symmetric matrix."""
    return symmetrise(cov) if cov.ndim == 2 else as_matrix(compact(cov, size))


def check_covariance(
    name: str, cov: HostOrDevice, *, rows: int = 0, infinite: bool = False
) -> HostOrDevice:
    """Refuse what is not a covariance, after `rows` leading axes; forgive rounding.

    Returns `cov`, with any variance that rounding made negative set to zero.
    """
    shape = cov.shape[rows:]
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]) or not cov.size:
        raise ValueError(
            f"{name} must be a scalar, a vector of variances or a square matrix, but it has shape "
            f"{shape}"
            + (
                " on each row."
                if rows
                else ". In a model, wrap a field that changes with time in jkf.PerStep."
            )
        )
    values = readable(cov)
    if values is None:
        return cov
    eps = float(jnp.finfo(values.dtype if values.dtype.kind == "f" else float).eps)
    values = values.astype(float)
    is_variance = np.eye(shape[0], dtype=bool) if len(shape) == 2 else np.True_
    bad = ~np.isfinite(values) & ~(infinite & is_variance & (values == np.inf))
    if bad.any():
        fix = "Only a variance in an additive R may be infinite; jkf.Diffuse is an unknown start."
        raise ValueError(
            f"{name} must be finite, but it holds {str(values[bad][0]).replace('nan', 'NaN')}"
            f"{first_index(bad)}. {'Replace it by a number.' if np.isnan(values[bad][0]) else fix}"
        )
    values = np.where(np.isinf(values), 0, values) if len(shape) < 2 else _without_infinite(values)
    slack = _slack(values, eps) if len(shape) == 2 else np.zeros(())
    negative = is_variance & (values < -slack)
    if negative.any():
        raise ValueError(
            f"{name} has a negative variance, {values[negative][0]:g}{first_index(negative)}. "
            "Variances are squared standard deviations, zero or more."
        )
    if len(shape) < 2:
        return cov
    _check_matrices(name, values, slack, max(eps, float(jnp.finfo(float_type(cov)).eps)))
    rounded = is_variance & (values < 0)
    return np.where(rounded, 0, np.asarray(cov)) if rounded.any() else cov


def _without_infinite(matrices: np.ndarray) -> np.ndarray:
    ignored = np.isinf(np.diagonal(matrices, axis1=-2, axis2=-1))
    return np.where(ignored[..., :, None] | ignored[..., None, :], 0, matrices)


def _slack(matrices: np.ndarray, eps: float) -> np.ndarray:
    """Return how far cancellation may have moved a variance of zero. A diagonal matrix has none."""
    size = matrices.shape[-1]
    mixed = (matrices * ~np.eye(size, dtype=bool)).any((-2, -1), keepdims=True)
    return 2 * size * eps * mixed * np.abs(matrices).max((-2, -1), keepdims=True)


def _tolerance(eps: float) -> float:
    """Return how far rounding may have moved a correlation."""
    return min(eps**0.5, 500 * eps if eps > 1e-10 else 1)


def _check_matrices(name: str, matrices: np.ndarray, slack: np.ndarray, eps: float) -> None:
    tolerance = _tolerance(eps)
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    # Correlations have no units. A variance of zero has no scale but the rounding around it.
    deviations = np.sqrt(np.where(variances > 0, variances, slack[..., 0] / tolerance))
    deviations = np.where(deviations > 0, deviations, 1)
    correlations = matrices / deviations[..., :, None] / deviations[..., None, :]
    lopsided = np.abs(correlations - correlations.mT) > tolerance
    if lopsided.any():
        raise ValueError(
            f"{name} must be symmetric, but its entry{first_index(lopsided)} is "
            f"{matrices[lopsided][0]:g} and the mirrored one is {matrices.mT[lopsided][0]:g}. "
            "If it is a factor L, pass L @ L.T"
            + ("." if matrices.ndim > 2 else "; if its rows are steps, wrap it in jkf.PerStep.")
        )
    least = np.linalg.eigvalsh(correlations)[..., 0]
    indefinite = least < -tolerance * matrices.shape[-1]
    if indefinite.any():
        raise ValueError(
            f"{name} must be positive semi-definite, but it is indefinite"
            f"{first_index(indefinite)}: its correlation matrix has the eigenvalue "
            f"{least[indefinite][0]:.3g}. Reduce its off-diagonal entries, or build it as L @ L.T."
        )


def standard_normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Draw unit normals. A key gives the same draws in either precision.

    They are made in float32, several times faster than in float64, and end near 5.3 sigma.
    """
    return jax.random.normal(key, shape, np.float32).astype(dtype)


def is_covariance(cov: Array) -> Array:
    """Say whether traced variances, a matrix or its blocks would pass `check_covariance`."""
    cov = jax.lax.stop_gradient(cov)
    if cov.ndim != 2:
        return (cov >= 0).all() if cov.ndim == 1 else jax.vmap(is_covariance)(cov).all()
    size, eps = len(cov), float(jnp.finfo(cov.dtype).eps)
    if size == 1:
        return cov[0, 0] >= 0
    if size <= ENTRYWISE_TEST:
        return _is_small_covariance(cov, eps)
    eye, tolerance = np.eye(size, dtype=cov.dtype), _tolerance(eps)
    cov = restrict(cov, diagonal(cov) != jnp.inf, 0)
    variances, slack = diagonal(cov), 2 * size * eps * (cov * (1 - eye) != 0).any() * abs(cov).max()
    # Adding the tolerance, in each component's own units, makes a valid matrix positive definite.
    margin = size * jnp.where(variances > 0, tolerance * variances, jnp.where(slack > 0, slack, 1))
    padded = cov + eye * margin[None, :]
    pivots = diagonal(jnp.linalg.cholesky(padded))
    return (variances >= -slack).all() & (pivots > 0).all()


def _is_small_covariance(cov: Array, eps: float) -> Array:
    """Do the same test entry by entry, which compiles to one loop over the rows of a `PerStep`."""
    size = len(cov)
    rest = {
        (i, j): jnp.where((cov[i, i] == jnp.inf) | (cov[j, j] == jnp.inf), 0, cov[i, j])
        for i in range(size)
        for j in range(i + 1)
    }
    largest = functools.reduce(jnp.maximum, map(abs, rest.values()))
    coupled = functools.reduce(jnp.logical_or, (a != 0 for (i, j), a in rest.items() if i != j))
    slack, valid = 2 * size * eps * coupled * largest, jnp.asarray(True)
    for k in range(size):
        variance = rest[k, k]
        margin = jnp.where(variance > 0, _tolerance(eps) * variance, jnp.where(slack > 0, slack, 1))
        valid &= variance >= -slack
        rest[k, k] += size * margin
    for k in range(size):
        valid &= rest[k, k] > 0
        for i, j in ((i, j) for i, j in rest if j > k):
            rest[i, j] -= rest[i, k] / rest[k, k] * rest[j, k]
    return valid


def is_singular(cov: Array) -> Array:
    """Say whether variances, a matrix or its blocks leave some combination with no noise."""
    cov = jax.lax.stop_gradient(cov)
    if cov.ndim != 2:
        return (cov == 0).any() if cov.ndim == 1 else jax.vmap(is_singular)(cov).any()
    return ~ldl(restrict(cov, diagonal(cov) != jnp.inf)).kept.all()
