"""Turns the innovations of a switching model into unit normals, which the usual tests can judge.

Such a model expects each reading from a mixture of Gaussians, whose tails are heavy: a manoeuvre
that it gave a chance of 2% may be ten standard deviations off, and is no fault. So a reading is
replaced by its normal score, the unit normal that has the same rank in its own distribution.

References:
    Rosenblatt, "Remarks on a multivariate transformation", Annals of Mathematical Statistics
    23(3), 1952.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp, ndtri

from jkf._gaussian.gaussian import LOG_TWO_PI
from jkf._linalg.factor import ldl, reciprocal, safe_sqrt
from jkf._linalg.products import diagonal, matvec, restrict
from jkf._switching.filtering import Predictions

_FAR = -60.0  # the logarithm of a tail that is still well inside float32's range


def _score(logs: Array, standardised: Array) -> Array:
    """Return each channel's score. Both arguments are (K, m): each mode's weight and deviation."""
    logs = logs - logsumexp(logs, 0, keepdims=True)
    below, above = logsumexp(logs[None] + log_ndtr(jnp.stack([standardised, -standardised])), 1)
    tail = jnp.minimum(below, above)
    square = -2 * jnp.minimum(tail, _FAR)
    far = jnp.sqrt(square - jnp.log(square) - LOG_TWO_PI)
    size = jnp.where(tail < _FAR, far, -ndtri(jnp.exp(jnp.maximum(tail, _FAR))))
    return jnp.where(below < above, -size, size)


def normal_scores(row: Predictions, used: Array) -> tuple[Array, Array]:
    """Return the scores of one row's channels: each given the ones before it, and each alone."""

    def in_mode(innovation: Array, S: Array) -> tuple[Array, Array, Array]:
        factors, innovation = ldl(restrict(S, used)), jnp.where(used, innovation, 0)
        white = matvec(factors.whitener, innovation)
        density = -(white**2 + jnp.log(jnp.where(factors.kept, factors.pivots, 1))) / 2
        earlier = jnp.concatenate([jnp.zeros_like(density[:1]), jnp.cumsum(density)[:-1]])
        return earlier, white, innovation * safe_sqrt(reciprocal(diagonal(S), used))

    earlier, white, scaled = jax.vmap(in_mode)(row.innovations, row.covs)
    logs = row.logs[None, :, None] + jnp.stack([earlier, jnp.zeros_like(earlier)])
    scores = jnp.where(used[None, :], jax.vmap(_score)(logs, jnp.stack([white, scaled])), 0)
    return scores[0], scores[1]
