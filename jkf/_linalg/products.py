"""Products of matrices and vectors, and the basic operations on covariances."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._xla.kernels import main_diagonal, matmul, matvec

__all__ = [
    "as_matrix",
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
    """Return a cov a' + plus, exactly symmetric. Either covariance may be its diagonal."""
    product = matmul(a * cov[None, :] if cov.ndim == 1 else matmul(a, cov), a.T)
    return symmetrise(product if plus is None else product + as_matrix(plus))


def diagonal(cov: Array) -> Array:
    """Return the variances of a covariance given as a matrix or as its diagonal."""
    return cov if cov.ndim == 1 else main_diagonal(cov)


def as_matrix(cov: Array) -> Array:
    """Return the matrix of a covariance given as a matrix or as its diagonal."""
    return jnp.where(np.eye(len(cov), dtype=bool), cov[None, :], 0) if cov.ndim == 1 else cov


def restrict(cov: Array, keep: Array, rest: float = 1.0) -> Array:
    """Keep some components of a covariance; make the others independent, of variance `rest`."""
    if cov.ndim == 1:
        return jnp.where(keep, cov, rest)
    return jnp.where(keep[:, None] & keep[None, :], cov, rest * np.eye(len(cov), dtype=cov.dtype))
