"""Products of matrices and vectors, and the basic operations on covariances.

A covariance may be stored as a matrix, as the vector of its diagonal, or as a stack of its diagonal
blocks with the shape (count, b, b).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._xla.kernels import main_diagonal, matmul, matvec

__all__ = [
    "as_matrix",
    "block_product",
    "diagonal",
    "matmul",
    "matvec",
    "outer",
    "restrict",
    "sandwich",
    "symmetrise",
]


def outer(a: Array, b: Array) -> Array:
    """Return a b', for vectors."""
    return a[:, None] * b[None, :]


def symmetrise(a: Array) -> Array:
    """Return the symmetric part of a matrix, or of each in a stack."""
    return (a + a.mT) * 0.5


def sandwich(a: Array, cov: Array, plus: Array | None = None) -> Array:
    """Return a cov a' + plus, exactly symmetric."""
    if cov.ndim == 3:
        left = block_product(cov, a.T).T
    else:
        left = a * cov[None, :] if cov.ndim == 1 else matmul(a, cov)
    product = matmul(left, a.T)
    return symmetrise(product if plus is None else product + as_matrix(plus))


def block_product(blocks: Array, a: Array) -> Array:
    """Return B @ a for a vector or matrix `a`, where B has these blocks down its diagonal."""
    count, size, _ = blocks.shape
    return (blocks[..., None] * a.reshape(count, 1, size, -1)).sum(2).reshape(a.shape)


def diagonal(cov: Array) -> Array:
    """Return the variances of a covariance."""
    if cov.ndim == 3:
        return jax.vmap(main_diagonal)(cov).reshape(-1)
    return cov if cov.ndim == 1 else main_diagonal(cov)


def as_matrix(cov: Array) -> Array:
    """Return a covariance as a matrix."""
    if cov.ndim == 3:
        count, size, _ = cov.shape
        same_block = np.eye(count, dtype=bool)[:, None, :, None]
        return jnp.where(same_block, cov[:, :, None, :], 0).reshape(count * size, count * size)
    return jnp.where(np.eye(len(cov), dtype=bool), cov[None, :], 0) if cov.ndim == 1 else cov


def restrict(cov: Array, keep: Array, rest: float = 1.0) -> Array:
    """Keep some components of a covariance; make the others independent, of variance `rest`."""
    if cov.ndim == 3:
        return jax.vmap(lambda block, kept: restrict(block, kept, rest))(
            cov, keep.reshape(cov.shape[:2])
        )
    if cov.ndim == 1:
        return jnp.where(keep, cov, rest)
    return jnp.where(keep[:, None] & keep[None, :], cov, rest * np.eye(len(cov), dtype=cov.dtype))
