"""Tools for giving a value other derivatives than autodiff would."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def flush(values: Array, noise: Array) -> Array:
    """Set the entries marked as rounding `noise` to zero, and keep their derivatives."""
    return values - lax.stop_gradient(jnp.where(noise, values, 0))


def flush_below(result: Array, terms: Array, share: Array | float) -> Array:
    """Zero the entries of a sum that are no more than this share of the size of its `terms`."""
    return flush(result, jnp.abs(result) <= share * terms)


def cancel(result: Array, terms: Array, roundings: float) -> Array:
    """Zero the entries of a sum that are within so many roundings of the size of its `terms`."""
    return flush_below(result, terms, roundings * float(jnp.finfo(result.dtype).eps))


def negligible(dtype: np.dtype) -> float:
    """Return the share of its terms below which a result of many steps counts as zero."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


@jax.custom_jvp
def derivative_only(value: Array) -> Array:
    """Return zeros that have all the derivatives of `value`. Alone, they cost nothing."""
    return jnp.zeros_like(value)


derivative_only.defjvp(lambda primals, tangents: (derivative_only(*primals), tangents[0]))


def borrow_derivative(value: Array, lender: Array) -> Array:
    """Return `value`, with all the derivatives of `lender`, a less accurate formula for it."""
    lender = jnp.where(jnp.isfinite(lender), lender, 0)
    return lax.stop_gradient(value) + (lender - lax.stop_gradient(lender))
