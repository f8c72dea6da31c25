"""The arithmetic of the jackknife: from the runs that each lack a group to a wider covariance.

P is the filter's covariance and P_g that of the run without group g, whose estimate differs from
the filter's by the shift d_g. If the model is right, d_g has the covariance P_g - P.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg.factor import ldl, reciprocal, safe_sqrt
from jkf._linalg.products import diagonal, matmul, restrict, sandwich

# A variance over this many times another, which is ten times in standard deviation, belongs to a
# run that has next to no information: at its start, say, or without its only sensor.
_UNINFORMED = 100


class GroupEffect(NamedTuple):
    """What leaving out one group did, over the whole run."""

    shift: Array  # the root mean square of d_g, by component
    observed: Array  # the sum over rows of Cook's distance, d_g' P_g^-1 d_g
    expected: Array  # the mean of that sum if the model is right
    essential: Array  # whether, on most rows, some component is all but unknown without the group


class Scatter(NamedTuple):
    """What the groups so far did at each row."""

    products: Array  # the sum of d_g d_g', (T, n, n)
    variances: Array  # the largest diagonal of any P_g, (T, n)

    def add(self, shifts: Array, variances: Array) -> "Scatter":
        """Include more groups. Both arguments have the shape (groups, T, n)."""
        products = (shifts[..., :, None] * shifts[..., None, :]).sum(0)
        return Scatter(self.products + products, jnp.maximum(self.variances, variances.max(0)))


def compare(cov: Array, cov_without: Array, shifts: Array) -> tuple[GroupEffect, Array, Array]:
    """Compare one run without a group to the filter's. Also return its shifts and variances.

    A component counts as unmoved wherever that run has failed or still has a diffuse state.
    """

    def row(cov: Array, cov_without: Array, shift: Array) -> tuple[Array, ...]:
        known = jnp.isfinite(diagonal(cov) + diagonal(cov_without) + shift)
        cov, cov_without = restrict(cov, known, 0), restrict(cov_without, known, 0)
        shift, factors = jnp.where(known, shift, 0), ldl(cov_without)
        expected = diagonal(factors.solve(cov_without - cov)).sum()
        uninformed = (diagonal(cov_without) > _UNINFORMED * diagonal(cov)).any()
        return shift, diagonal(cov_without), factors.distance(shift), expected, uninformed

    shifts, variances, observed, expected, uninformed = jax.vmap(row)(cov, cov_without, shifts)
    rms = safe_sqrt(jnp.square(shifts).mean(0))
    effect = GroupEffect(
        rms, observed.sum(), expected.sum(), 2 * uninformed.sum() > len(uninformed)
    )
    return effect, shifts, variances


def widen(cov: Array, scatter: Scatter, excess: Array, window: int) -> Array:
    """Return P + K J K' for each row, where K = J (P + J)^-1 and P is first scaled by `excess`.

    J is the sum of d_g d_g', averaged over nearby rows. A right model has shifts too, and P already
    covers those. So K shrinks J towards zero in the directions where it is smaller than P, and
    keeps it where it is larger: P + K J K' is a smooth version of the larger of P and J.

    `excess` is how many times the squared shifts exceed what the model expects. Errors that the
    model understates so much in the readings are assumed to be understated in the inputs too,
    which no run leaves out.
    """
    # Early rows after a wide prior have huge shifts that say nothing about the rows that follow.
    # So a row's weight falls once its variance is far above the run's usual one.
    usual = jnp.median(scatter.variances, axis=0, keepdims=True)
    unusual = (scatter.variances * reciprocal(usual, usual > 0)).max(1)
    weights = _UNINFORMED / jnp.maximum(unusual, _UNINFORMED)
    averages = triangular_mean(weights[:, None, None] * scatter.products, window)

    def row(cov: Array, J: Array) -> Array:
        known = jnp.isfinite(diagonal(cov))
        P, J = jnp.maximum(excess, 1) * restrict(cov, known, 0), restrict(J, known, 0)
        K = ldl(P + J).solve(J).T
        return jnp.where(known[:, None] & known[None, :], sandwich(K, J, P), cov)

    return jax.vmap(row)(cov, averages)


def widening_factor(cov: Array, wide: Array) -> Array:
    """Return how many times wider the error bars are on a typical row, over all directions."""

    def row(cov: Array, wide: Array) -> Array:
        known = jnp.isfinite(diagonal(wide))
        factors = ldl(restrict(cov, known, 0))
        ratios = matmul(factors.whitener, restrict(wide, known, 0)) * factors.whitener
        rank = factors.kept.sum().astype(cov.dtype)
        return jnp.where(rank > 0, ratios.sum() * reciprocal(rank, rank > 0), jnp.nan)

    return jnp.sqrt(jnp.nanmedian(jax.vmap(row)(cov, wide)))


def triangular_mean(rows: Array, window: int) -> Array:
    """Average over time, with weights that fall linearly to zero `window` rows either side."""

    def smooth(values: Array) -> Array:
        padding = [(window - 1, window - 1)] + [(0, 0)] * (values.ndim - 1)
        return _moving_sum(_moving_sum(jnp.pad(values, padding), window), window)

    return smooth(rows) / smooth(jnp.ones_like(rows[:, :1, :1]))


def _moving_sum(values: Array, window: int) -> Array:
    """Return the sum of each `window` consecutive rows.

    A difference of running totals would lose small rows that follow large ones. So the rows are cut
    into blocks of that length, and each sum is the end of one block plus the start of the next.
    """
    steps, shape = len(values), values.shape[1:]
    padding = [(0, window + -steps % window)] + [(0, 0)] * len(shape)
    blocks = jnp.pad(values, padding).reshape(-1, window, *shape)
    ends = jax.lax.cumsum(blocks[:-1], axis=1, reverse=True)
    starts = jnp.cumsum(blocks[1:, :-1], axis=1)
    return ends.at[:, 1:].add(starts).reshape(-1, *shape)[: steps - window + 1]
