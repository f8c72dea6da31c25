"""`check`: one verdict on a real run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base import options
from jkf._base.records import evolve, over_leading_axes
from jkf._consistency.chi_square import tails, two_sided
from jkf._consistency.errors import error_sums, nees_p_value
from jkf._consistency.innovations import innovation_sums
from jkf._consistency.report import Check, Finding
from jkf._engine.truth import read_truth
from jkf._inference.results import Filtered
from jkf._linalg.factor import reciprocal, safe_sqrt

# Of alpha. A gross fault needs little of it, and mildly heavy tails should pass.
_FOR_LARGEST = 0.01
_EARLY = 10  # measured rows per state; a wrong rate takes several to show in a position


def check(filtered: Filtered, *, truth: Any = None, alpha: float = 0.05, lags: int = 20) -> Check:
    """Test whether a filter's errors are as large, as centred and as white as it claims.

    The tests share `alpha`, so a consistent filter fails the verdict at most that often.

    Args:
        filtered: what `filter` returned. The sequences of a batch are pooled into one verdict on
            their shared model; for a verdict on each, use `jax.vmap(jkf.check)`.
        truth: the true states, shaped like `filtered.mean`, with NaN where they are unknown.
        alpha: the false-alarm rate of the whole verdict.
        lags: how many lags the test of whiteness covers, up to a fifth of the rows.

    Returns:
        A `Check`.
    """
    if not isinstance(filtered, Filtered):
        raise TypeError(
            f"filtered must be what jkf.filter returns, not a {type(filtered).__name__}. "
            "Write jkf.check(jkf.filter(model, y))."
        )
    alpha, lags = options.probability("alpha", alpha, 0.05), options.count("lags", lags)
    if truth is not None:
        truth = read_truth(truth, filtered.mean.shape, filtered.mean.dtype)
    return _check(filtered, truth, alpha, max(1, min(lags, filtered.nis.shape[-1] // 5)))


@functools.partial(jax.jit, static_argnums=3)
def _check(filtered: Filtered, truth: Array | None, alpha: Array, lags: int) -> Check:
    batch = filtered.log_likelihood.ndim

    def pooled(tree: Any) -> Any:
        return jax.tree.map(lambda a: a.sum(tuple(range(batch))), tree)

    sums, peaks = over_leading_axes(lambda run: innovation_sums(run, lags), batch)(filtered)
    sums = pooled(sums)
    measured, dof = sums.used > 0, sums.used.sum()
    alpha = jnp.asarray(alpha, dof.dtype)
    # With one channel, `channels` is the NIS test again and takes no share of its own.
    share = (1 - _FOR_LARGEST) * alpha / (3 + (len(measured) > 1) + (truth is not None))

    def finding(statistic: Array, p_value: Array, expected: Array, variance: Array) -> Finding:
        band = jnp.stack([expected - 3 * jnp.sqrt(variance), expected + 3 * jnp.sqrt(variance)])
        return Finding(statistic, p_value, p_value >= share, expected, band)

    def sum_of_squares(scores: Array, present: Array) -> Finding:
        statistic, dof = jnp.square(scores).sum(), present.sum().astype(scores.dtype)
        return finding(statistic, tails(statistic, dof)[1], dof, 2 * dof)

    per_root_count = safe_sqrt(reciprocal(sums.used, measured))
    # Dividing by the products' own size makes each score immune to a wrong scale of S, and keeps
    # its tails inside the normal's when a channel has few measurements.
    paired = sums.product_squares > 0
    correlations = sums.products * safe_sqrt(reciprocal(sums.product_squares, paired))
    whiteness = sum_of_squares(correlations, paired)
    # A wrong ratio of Q to R leaves many small correlations of one sign, which a sum of squares
    # hardly sees. So half of the test's share goes to their tapered sum.
    trend = sums.trend * safe_sqrt(reciprocal(sums.trend_squares, sums.trend_squares > 0))
    trend_p = tails(jnp.square(trend), jnp.ones_like(trend))[1]
    white_p = jnp.minimum(2 * jnp.minimum(whiteness.p_value, trend_p), 1)
    channel_nis = sums.scaled_squares / sums.used
    channel_p = jnp.minimum(
        two_sided(sums.scaled_squares, sums.used) * jnp.maximum(measured.sum(), 1), 1
    )
    worst = jnp.argmax(
        jnp.where(channel_p == channel_p.min(), jnp.nan_to_num(jnp.abs(jnp.log(channel_nis))), -1)
    )
    findings = {
        "nis": finding(sums.nis, two_sided(sums.nis, dof), dof, 2 * dof),
        "bias": sum_of_squares(sums.white * per_root_count, measured),
        "whiteness": evolve(whiteness, p_value=white_p, passed=white_p >= share),
        "channels": finding(
            channel_nis[worst], channel_p[worst], jnp.ones_like(dof), 2 / sums.used[worst]
        ),
        "largest": _largest(peaks.max(), jnp.maximum(dof, 1), _FOR_LARGEST * alpha),
    }
    against_truth = dict.fromkeys(["nees", "state_bias", "rmse", "nees_by_row"])
    passed = jnp.stack([test.passed for test in findings.values()]).all()
    if truth is not None:
        errors, nees_by_row = over_leading_axes(error_sums, batch)(filtered, truth)
        errors = pooled(errors)
        mean, expected = errors.nees / errors.rows, errors.traces[0] / errors.rows
        nees = finding(mean, nees_p_value(errors), expected, 2 * errors.traces[1] / errors.rows**2)
        passed &= nees.passed
        against_truth = {
            "nees": nees,
            "state_bias": errors.error / errors.known,
            "rmse": jnp.sqrt(errors.squares / errors.known),
            "nees_by_row": nees_by_row,
        }
    by_trend, highest = trend_p < whiteness.p_value, peaks.argmax()
    return Check(
        consistent=passed & filtered.status.ok.all() & (dof > 0),
        **findings,  # type: ignore[arg-type]
        **against_truth,  # type: ignore[arg-type]
        autocorrelation=sums.raw_products / sums.raw_products[0],
        inside=sums.inside / sums.used,
        channel_nis=channel_nis,
        rejected=sums.rejected / jnp.maximum(sums.rows, 1),
        status=filtered.status,
        alpha=alpha,
        _channel_passed=channel_p >= share,
        _channel_bias=sums.scaled * per_root_count,
        _trend=jnp.where(by_trend, trend, correlations[:2].sum()),
        _by_trend=by_trend,
        _largest_at=jnp.stack(jnp.unravel_index(highest, peaks.shape)),
        _largest_may_be_prior=_prior_matters(filtered, peaks).ravel()[highest],
    )


def _prior_matters(filtered: Filtered, peaks: Array) -> Array:
    """Say of each row whether a wrong prior could well explain a large innovation there."""
    first = jnp.diagonal(filtered.predicted.cov[..., :1, :, :], axis1=-2, axis2=-1)
    early = (peaks > 0).cumsum(-1) <= _EARLY * filtered.mean.shape[-1]
    return early & jnp.isfinite(first).any(-1)


def _largest(statistic: Array, count: Array, share: Array) -> Finding:
    """Test the largest of `count` unit normals, which could supply a whole NIS by itself."""
    p_value = jnp.minimum(count * jax.lax.erfc(statistic / 2**0.5), 1)
    typical, limit = -jax.scipy.special.ndtri(
        jnp.stack([0.25, 0.00135]).astype(count.dtype) / count
    )
    return Finding(statistic, p_value, p_value >= share, typical, jnp.stack([0 * limit, limit]))
