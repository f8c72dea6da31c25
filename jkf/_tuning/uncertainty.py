"""What the Hessian at an optimum gives: standard errors, and the optimum's own derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jkf._base.types import PyTree
from jkf._linalg.factor import reciprocal, safe_sqrt
from jkf._linalg.products import matmul, matvec, outer, restrict, symmetrise
from jkf._tuning import layout, objective
from jkf._tuning.constraints import Constraint
from jkf._tuning.objective import Problem
from jkf._xla.jvp import sparse_jvp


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
        if not len(part):
            return jax.tree.map(jnp.zeros_like, leaf.value)
        squares = jnp.square(_changes(leaf, z[part], directions[part]))
        flat = matvec(squares, inverse.flat.astype(z.dtype)) > 1e-3 * squares.sum(1)
        error = jnp.where(flat, jnp.inf, jnp.sqrt(matvec(squares, inverse.variances)))
        at_limit = leaf._at_limit(z[part], boundary[part])
        return jnp.where(at_limit, jnp.nan, error.reshape(at_limit.shape))

    return layout.each_part(errors, params, np.arange(len(z)))


@jax.jit
def covariance(
    params: PyTree, z: Array, moving: Array, boundary: Array, hessian: Array, least: float
) -> Array:
    """Return the covariance of all the numbers in the parameters, flattened, in natural units."""
    inverse = _invert(hessian, least, moving)
    roots = inverse.units[:, None] * inverse.vectors * jnp.sqrt(inverse.variances)[None, :]

    def factor_of(leaf: Constraint, part: Array) -> Array:
        if not len(part):
            return jnp.zeros((sum(map(jnp.size, jax.tree.leaves(leaf.value))), len(z)), z.dtype)
        return _changes(leaf, z[part], roots[part])

    factors = layout.each_part(factor_of, params, np.arange(len(z)))
    factor = jnp.concatenate(jax.tree.leaves(factors))
    errors = ravel_pytree(standard_errors(params, z, moving, boundary, hessian, least))[0]
    known = jnp.isfinite(errors)
    undefined = jnp.where(np.eye(len(errors), dtype=bool), errors[None, :], jnp.nan)
    return jnp.where(outer(known, known), symmetrise(matmul(factor, factor.T)), undefined)


def _changes(leaf: Constraint, z: Array, directions: Array) -> Array:
    """Return how each entry of a parameter changes along each column of `directions`."""
    return matmul(jax.jacfwd(leaf._natural)(z).reshape(-1, len(z)), directions)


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
