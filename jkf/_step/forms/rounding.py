"""Estimates of the rounding error in an update, from the size of the terms that cancel in it.

They cost O(n m), and are typical sizes, not bounds. `_engine/precision.py` judges them.
"""

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal, matvec
from jkf._step.protocols import Rounding


def _epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def surviving(gain: Array, H: Array) -> Array:
    """Return the share of an error in each variance that is left after the update."""
    return jnp.square(1 - (gain * H.T).sum(1))


def of_covariance(
    P: Array, H: Array, R: Array, gain: Array, pivots: Array, joseph: bool
) -> Rounding:
    """Estimate the rounding in a form that carries P, whose entries have a relative error eps."""
    P, H, R, gain, pivots = lax.stop_gradient((P, H, R, gain, pivots))
    errors = _epsilon(P) * diagonal(P)
    # Joseph's form corrects the error of P - K H P along the measured directions.
    left = surviving(gain, H) + _epsilon(P) if joseph else 1
    return Rounding(errors * left, inherited(errors, H, diagonal(R), pivots))


def inherited(errors: Array, H: Array, noise: Array, pivots: Array) -> Array:
    """Return the relative error in S's pivots that these errors in P's variances cause."""
    in_pivots = matvec(H * H, errors)
    # An error that is small beside H P H' is forgotten as fast as P is, so it does not add up.
    lasting = 1000 * in_pivots > pivots - noise
    return (in_pivots * reciprocal(pivots, lasting & (pivots > 0))).sum()


def of_factor(P: Array, H: Array, R: Array, after: Array, pivots: Array) -> Rounding:
    """Estimate the rounding in a form that carries a factor, which loses half as many digits."""
    P, H, R, after, pivots = lax.stop_gradient((P, H, R, after, pivots))
    errors = _epsilon(P) ** 2 * diagonal(P)
    relative = jnp.sqrt((matvec(H * H, errors) * reciprocal(pivots, pivots > 0)).sum())
    variances = 2 * jnp.sqrt(errors) * jnp.sqrt(diagonal(after))
    return Rounding(variances, jnp.where(relative > 1e-3, relative, 0))


def of_information(P: Array, after: Array, J: Array, shrink: Array, terms: Array) -> Rounding:
    """Estimate the rounding in (I + P J)^-1 P, and in its product with a sum of these `terms`."""
    P, after, J, shrink, terms = lax.stop_gradient((P, after, J, shrink, terms))
    variances, eps = jnp.abs(diagonal(after)), _epsilon(P)
    relative = eps * ((variances * diagonal(J)).sum() + (jnp.sqrt(variances) * terms).sum())
    errors = eps * (jnp.abs(shrink) * jnp.abs(P)).sum(1)
    return Rounding(errors, jnp.where(relative > 1e-3, relative, 0))
