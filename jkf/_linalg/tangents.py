"""Tools for giving a value other derivatives than autodiff would."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


def flush(values: Array, noise: Array) -> Array:
    """Set the entries marked as rounding `noise` to zero, and keep their derivatives."""
    return values - lax.stop_gradient(jnp.where(noise, values, 0))


def cancel(result: Array, terms: Array, roundings: float) -> Array:
    """Zero the entries of a sum that are within so many roundings of the size of its `terms`."""
    return flush(result, jnp.abs(result) <= roundings * jnp.finfo(result.dtype).eps * terms)


def borrow_derivative(value: Array, lender: Array) -> Array:
    """Return `value`, with all the derivatives of `lender`, a less accurate formula for it."""
    lender = jnp.where(jnp.isfinite(lender), lender, 0)
    return lax.stop_gradient(value) + (lender - lax.stop_gradient(lender))


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Like `jax.jvp`, but skips the arguments whose tangents are symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> Any:
        merged = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))
