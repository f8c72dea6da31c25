"""The Markov chain of the modes. Probabilities are kept as logarithms, so that none underflows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.saving import saved_as
from jkf._xla import control

SUM_TOLERANCE = 1e-4  # how far from 1 the sum of a distribution may be


@saved_as("ModeProbabilities")
class Chances(NamedTuple):
    """The modes' probabilities, as `factors` * exp(`logs`).

    The factors are a user's own probabilities at the start, and ones afterwards. They are kept
    apart because a probability of zero has a derivative, and its logarithm has none.
    """

    factors: Array
    logs: Array

    @staticmethod
    def given(probabilities: Array) -> "Chances":
        """Return a user's probabilities. Invalid ones stay so, for the run to report."""
        factors = jnp.where(
            is_distribution(probabilities), normalised(probabilities), probabilities
        )
        return Chances(factors, jnp.zeros_like(probabilities))

    @staticmethod
    def of_logs(logs: Array) -> "Chances":
        return Chances(jnp.ones_like(logs), logs)

    @property
    def values(self) -> Array:
        return self.factors * jnp.exp(self.logs)

    @property
    def possible(self) -> Array:
        """Which modes have a probability above zero, however small."""
        return (self.factors > 0) & (self.logs > -jnp.inf)


def is_distribution(probabilities: Array) -> Array:
    """Say whether traced numbers are zero or more, and sum to 1 along their last axis."""
    return (probabilities >= 0).all() & (jnp.abs(probabilities.sum(-1) - 1) <= SUM_TOLERANCE).all()


def normalised(probabilities: Array) -> Array:
    """Remove the rounding from sums that are nearly 1."""
    return probabilities / probabilities.sum(-1, keepdims=True)


def _shares(factors: Array, logs: Array) -> tuple[Array, Array, Array]:
    """Scale the terms factors * exp(logs) to sum to 1 down the first axis.

    Returns them, their logarithms and the logarithm of their sum. If that sum is zero, so are the
    terms.
    """
    positive = factors > 0
    whole = logs + jnp.log(jnp.where(positive, factors, 1))
    peak = lax.stop_gradient(jnp.where(positive, whole, -jnp.inf).max(0, keepdims=True))
    empty = peak == -jnp.inf
    whole -= jnp.where(empty, 0, peak)
    # A factor of zero stays outside the exponential, and so keeps its derivative.
    limit = float(np.log(jnp.finfo(logs.dtype).max)) / 4
    terms = jnp.exp(jnp.minimum(whole, limit)) * jnp.where(positive, 1, factors)
    total = jnp.where(empty, 1, terms.sum(0, keepdims=True))
    log_total = jnp.log(total)
    return terms / total, jnp.where(positive, whole - log_total, -jnp.inf), (peak + log_total)[0]


def predict(chances: Chances, transition: Array) -> tuple[Chances, Array]:
    """Return the next row's probabilities, and [i, j]: that of mode i now, given mode j next."""
    factors = chances.factors[:, None] * normalised(transition)
    origins, _, logs = _shares(factors, chances.logs[:, None])
    # A mode that cannot be reached follows the overall estimate, which keeps its numbers finite.
    origins = jnp.where((logs == -jnp.inf)[None, :], chances.values[:, None], origins)
    return Chances.of_logs(logs), origins


def update(chances: Chances, log_likelihoods: Array) -> tuple[Chances, Array]:
    """Apply Bayes' rule. Return the new probabilities and the reading's log-likelihood."""
    # A far reading's log-likelihoods are so large that they would round the probabilities away.
    best = lax.stop_gradient(jnp.where(chances.possible, log_likelihoods, -jnp.inf).max())
    _, logs, total = _shares(chances.factors, chances.logs + (log_likelihoods - best))
    return Chances.of_logs(logs), best + total


def draw(uniforms: Array, probabilities: Array, transition: Array) -> tuple[Array, Array]:
    """Return x_0's mode and each row's, from T + 1 uniforms and one transition matrix or T."""

    def pick(uniform: Array, probabilities: Array) -> Array:
        edges = jnp.cumsum(probabilities)
        return (uniform * edges[-1] >= edges[:-1]).sum(dtype=jnp.int32)

    def step(mode: Array, row: tuple[Array, Array | None]) -> tuple[Array, Array]:
        mode = pick(row[0], (transition if row[1] is None else row[1])[mode])
        return mode, mode

    first = pick(uniforms[0], probabilities)
    rows = uniforms[1:], transition if transition.ndim == 3 else None
    return first, control.scan(step, first, rows)[1]
