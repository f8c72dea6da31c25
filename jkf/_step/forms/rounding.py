"""Estimates of the rounding error in an update, from the size of the terms that cancel in it.

They cost O(n m), and are typical sizes, not bounds. `_engine/precision.py` judges them.
"""

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal, matvec
from jkf._step.protocols import Rounding

_IN_COVARIANCE = 16  # that error is typically a quarter of eps, and enters squared


def _epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def surviving(errors: Array, gain: Array, H: Array) -> Array:
    """Propagate independent rounding errors in P's diagonal through I - K H."""
    own = gain * H.T
    from_others = matvec(gain * gain, matvec(H * H, errors)) - (own * own).sum(1) * errors
    return (jnp.square(1 - own.sum(1)) + _epsilon(H)) * errors + jnp.abs(from_others)


def of_covariance(
    P: Array, H: Array, R: Array, gain: Array, after: Array, pivots: Array, joseph: bool
) -> Rounding:
    """Estimate the rounding in a form that carries P, whose entries have a relative error eps."""
    P, H, R, gain, after, pivots = lax.stop_gradient((P, H, R, gain, diagonal(after), pivots))
    errors = _epsilon(P) * diagonal(P)
    # Joseph's form corrects the error of P - K H P along the measured directions.
    left = surviving(errors, gain, H) + (0 if joseph else errors)
    if joseph:
        # It leaves some in a measured state's covariance with another state. If that one's variance
        # has shrunk too, this is an error in the variance of the first, given the second.
        unmeasured = jnp.square(1 - (gain * H.T).sum(1)) * errors
        left += errors * (unmeasured * reciprocal(after, after > 0)).max() / _IN_COVARIANCE
    return Rounding(left, inherited(errors, H, diagonal(R), pivots))


def inherited(errors: Array, H: Array, noise: Array, pivots: Array) -> Array:
    """Return the relative error in S's pivots that these errors in P's variances cause."""
    in_pivots = matvec(H * H, errors)
    # An error that is small beside H P H' is forgotten as fast as P is, so it does not add up.
    lasting = 1000 * in_pivots > pivots - noise
    return (in_pivots * reciprocal(pivots, lasting & (pivots > 0))).sum()


def of_factor(P: Array, H: Array, gain: Array, after: Array, pivots: Array) -> Rounding:
    """Estimate the rounding in a form that carries a factor, which loses half as many digits."""
    P, H, gain, after, pivots = lax.stop_gradient((P, H, gain, after, pivots))
    errors = _epsilon(P) ** 2 * diagonal(P)
    relative = jnp.sqrt((matvec(H * H, errors) * reciprocal(pivots, pivots > 0)).sum())
    variances = jnp.sqrt(surviving(errors, gain, H)) * jnp.sqrt(diagonal(after))
    return Rounding(variances, jnp.where(relative > 1e-3, relative, 0))


def of_information(P: Array, after: Array, J: Array, shrink: Array, terms: Array) -> Rounding:
    """Estimate the rounding in (I + P J)^-1 P, and in its product with a sum of these `terms`."""
    P, after, J, shrink, terms = lax.stop_gradient((P, after, J, shrink, terms))
    variances, eps = jnp.abs(diagonal(after)), _epsilon(P)
    condition = 1 + (variances * diagonal(J)).sum()
    relative = eps * condition * (1 + (jnp.sqrt(variances) * terms).sum())
    # Beside a huge P J the identity is rounded away, which matters wherever J mixes the states.
    mixed = (J != 0).sum(1) > 1
    relative += eps * jnp.where(mixed, diagonal(P) * diagonal(J), 0).sum()
    in_shift = eps * matvec(jnp.abs(P), matvec(jnp.abs(shrink).T, terms))
    relative += (in_shift * reciprocal(jnp.sqrt(variances), variances > 0)).max()
    errors = eps * (jnp.abs(shrink) * jnp.abs(P)).sum(1)
    return Rounding(errors, jnp.where(relative > 1e-3, relative, 0))
