"""Tests of how often, and for how long, an outlier rule set a channel's readings aside."""

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import over_leading_axes
from jkf._consistency.chi_square import tails
from jkf._consistency.innovations import InnovationSums, set_aside
from jkf._consistency.report import Finding
from jkf._engine.rejections import FINAL_STREAK, Streaks
from jkf._inference.results import Filtered
from jkf._step.outliers.gate import GateLimits
from jkf._step.outliers.rules import ungrouped
from jkf._xla import control

# A rule is there because the data has outliers. So the tests allow for this share of them, and for
# a burst shorter than a lock-out, on top of what the rule sets aside by chance.
_TRUE_OUTLIERS = 0.05


def _chance(filtered: Filtered) -> Array:
    """Return the probability that the rule sets a good reading aside."""
    rule, dtype = ungrouped(filtered._rule), filtered.nis.dtype
    if not isinstance(rule, GateLimits):
        return jnp.asarray(1e-3, dtype)
    return tails(rule.limits[..., 1].max().astype(dtype), jnp.ones((), dtype))[1]


def _streaks(weights: Array) -> Streaks:
    def step(streaks: Streaks, item: tuple[Array, Array]) -> tuple[Streaks, None]:
        return streaks.after(item[0], ~jnp.isnan(item[1]), set_aside(item[1])), None

    rows = jnp.arange(len(weights), dtype=jnp.int32), weights
    return control.scan(step, Streaks.none(weights.shape[1]), rows)[0]


def outlier_findings(
    filtered: Filtered, sums: InnovationSums, level: Array
) -> dict[str, Finding | Array]:
    """Return the fields of a `Check` that describe the channel with the most, and the longest."""
    chance, counts = _chance(filtered), jnp.maximum(sums.measured, 1)
    rate, shares = chance + (1 - chance) * _TRUE_OUTLIERS, sums.set_aside / counts
    # Chernoff's bound on the binomial tail. A burst's readings may all fall in one short log.
    beyond = jnp.clip((sums.set_aside - FINAL_STREAK + 1) / counts, rate, 1)
    entropy = jax.scipy.special.rel_entr
    p_values = jnp.exp(-counts * (entropy(beyond, rate) + entropy(1 - beyond, 1 - rate)))
    most = jnp.argmax(jnp.where(p_values == p_values.min(), shares, -1))
    share_p = jnp.minimum(p_values[most] * len(counts), 1)
    highest = rate + 3 * jnp.sqrt(rate * (1 - rate) / counts[most])

    streaks = over_leading_axes(_streaks, filtered.log_likelihood.ndim)(filtered.weights)
    longest, at = streaks.longest.max().astype(rate.dtype), streaks.longest.argmax()
    by_chance = jnp.log(counts.sum()) / -jnp.log(chance)
    streak_p = jnp.minimum(counts.sum() * chance ** jnp.maximum(longest - FINAL_STREAK + 1, 0), 1)
    limits = jnp.stack([highest, by_chance + FINAL_STREAK])
    bands = jnp.stack([jnp.zeros_like(limits), limits], 1)
    return {
        "rejections": Finding(shares[most], share_p, share_p >= level, chance, bands[0]),
        "streak": Finding(longest, streak_p, streak_p >= level, by_chance, bands[1]),
        "_set_aside_at": jnp.stack([most, at % len(counts), streaks.longest_since.ravel()[at]]),
    }
