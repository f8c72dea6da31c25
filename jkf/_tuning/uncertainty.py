"""What the Hessian at an optimum gives: standard errors, and the optimum's own derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.types import PyTree
from jkf._linalg.factor import reciprocal, safe_sqrt
from jkf._linalg.products import matmul, matvec, outer, restrict, symmetrise
from jkf._linalg.tangents import sparse_jvp
from jkf._tuning import layout, objective
from jkf._tuning.constraints import Constraint, Fixed
from jkf._tuning.objective import Problem


class _Inverse(NamedTuple):
    """The Hessian's eigenvectors, after giving it a unit diagonal so that none has units."""

    units: Array
    vectors: Array
    variances: Array  # along each vector; 0 along a flat one
    flat: Array


def exact_hessian(problem: Problem, z: Array) -> tuple[Array, float]:
    """Return a staged problem's Hessian by autodiff, and the eigenvalue below which it is flat."""
    return symmetrise(objective.hessian(problem, z)), 1e-5 if z.dtype == np.float64 else 1e-3


def _invert(hessian: Array, least: float, moving: Array) -> _Inverse:
    hessian = restrict(hessian, moving)
    curved = jnp.diagonal(hessian) > 0
    units = jnp.where(curved, safe_sqrt(reciprocal(jnp.diagonal(hessian), curved)), 1)
    values, vectors = jnp.linalg.eigh(restrict(hessian * outer(units, units), curved, 0))
    flat = ~(values > least)
    return _Inverse(units * moving, vectors, reciprocal(values, ~flat), flat)


@jax.jit
def standard_errors(
    params: PyTree, z: Array, moving: Array, boundary: Array, hessian: Array, least: float
) -> PyTree:
    """Return errors in natural units: inf if unidentified, NaN on the boundary, 0 if fixed."""
    inverse = _invert(hessian, least, moving)
    directions = inverse.units[:, None] * inverse.vectors

    def errors(leaf: Constraint, part: Array) -> PyTree:
        if isinstance(leaf, Fixed):
            return jax.tree.map(jnp.zeros_like, leaf.value)
        own, at_zero = z[part], boundary[part]
        jacobian = jax.jacfwd(leaf._natural)(own).reshape(-1, len(own))
        squares = jnp.square(matmul(jacobian, directions[part]))
        flat = matvec(squares, inverse.flat.astype(z.dtype)) > 1e-3 * squares.sum(1)
        error = jnp.where(flat, jnp.inf, jnp.sqrt(matvec(squares, inverse.variances)))
        vanishes = (leaf._natural(own) != 0) & (leaf._natural(jnp.where(at_zero, 0, own)) == 0)
        return jnp.where(vanishes, jnp.nan, error.reshape(vanishes.shape))

    return layout.each_part(errors, params, np.arange(len(z)))


@jax.custom_jvp
def at_optimum(problem: Problem, z: Array, log_likelihood: Array, moving: Array) -> PyTree:
    """Return `z` and its log-likelihood, with the derivatives that keep the gradient at 0."""
    return z, log_likelihood


def _implicit_rule(primals: PyTree, tangents: PyTree) -> PyTree:
    problem, _, _, moving = primals
    z, log_likelihood = at_optimum(*primals)
    units, vectors, variances, _ = _invert(*exact_hessian(problem, z), moving)
    _, pull = sparse_jvp(lambda problem: objective.gradient(problem, z), (problem,), tangents[:1])
    dz = -units * matvec(vectors, variances * matvec(vectors.T, units * pull))
    _, change = sparse_jvp(
        lambda *at: objective.loss(*at)[1].log_likelihood, (problem, z), (tangents[0], dz)
    )
    return (z, log_likelihood), (dz, change)


at_optimum.defjvp(_implicit_rule, symbolic_zeros=True)
