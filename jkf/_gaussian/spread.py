"""How a belief's uncertainty is carried: a covariance, a factor, or with unknown directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg.products import matmul, symmetrise
from jkf._linalg.tangents import flush


class Factored(NamedTuple):
    """A factor carries the values; `cov`, its square, carries the derivatives."""

    factor: Array
    cov: Array


class PartlyDiffuse(NamedTuple):
    """The limit of finite + k unknown unknown' as k grows. Data zeroes columns of `unknown`."""

    finite: "Spread"
    unknown: Array
    at_first_row: Array  # the belief already describes x_1, so the next prediction leaves it be


Spread = Array | Factored | PartlyDiffuse


def finite_cov(spread: Spread) -> Array:
    """Return the covariance, leaving out any unknown directions."""
    if isinstance(spread, PartlyDiffuse):
        return finite_cov(spread.finite)
    return spread.cov if isinstance(spread, Factored) else spread


def cancel(result: Array, terms: Array) -> Array:
    """Zero the entries of a sum in which terms of total size `terms` cancelled."""
    return flush(result, jnp.abs(result) <= jnp.finfo(result.dtype).eps ** (2 / 3) * terms)


def diffuse_image(matrix: Array, unknown: Array) -> Array:
    """Return matrix @ unknown, with exact zeros where the unknown directions do not reach."""
    return cancel(matmul(matrix, unknown), matmul(jnp.abs(matrix), jnp.abs(unknown)))


def with_infinities(cov: Array, unknown: Array) -> Array:
    """Return the limit of cov + k unknown unknown'."""
    unknown = lax.stop_gradient(unknown)
    infinite = diffuse_image(unknown, unknown.T)
    return jnp.where(infinite > 0, jnp.inf, jnp.where(infinite < 0, -jnp.inf, cov))


def cov_of(spread: Spread) -> Array:
    """Return the covariance that a user sees."""
    cov = symmetrise(finite_cov(spread))
    return with_infinities(cov, spread.unknown) if isinstance(spread, PartlyDiffuse) else cov
