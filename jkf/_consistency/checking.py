"""`check`: one verdict on a real run."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base import options
from jkf._base.records import evolve, over_leading_axes
from jkf._base.types import ArrayLike, PyTree
from jkf._base.verbs import verb
from jkf._consistency.chi_square import tails
from jkf._consistency.errors import Truth, error_sums, nees_p_value
from jkf._consistency.innovations import innovation_sums
from jkf._consistency.jackknife_report import Jackknife
from jkf._consistency.outlier_tests import outlier_findings
from jkf._consistency.report import Check, Finding
from jkf._engine.truth import read_truth
from jkf._inference.results import Filtered, Smoothed
from jkf._linalg.factor import reciprocal, safe_sqrt
from jkf._model.dates import dated, index_of
from jkf._model.staged import staged_space
from jkf._model.system import is_curved
from jkf._step.outliers.rules import only_skips
from jkf._switching.filtering import FilteredModes

# The share of alpha for the largest innovation and the outlier rule. Such faults are gross, and
# mildly heavy tails should pass.
_FOR_GROSS = 0.01
_MOST_SCATTER = 8.0  # without a limit, one gross error would excuse itself
_EARLY = 10  # measured rows per state; a wrong velocity takes several rows to show


@verb
def check(
    filtered: Filtered | Smoothed | Jackknife,
    *,
    truth: ArrayLike | None = None,
    alpha: float = 0.05,
    lags: int = 20,
) -> Check:
    """Test whether a filter's errors are as large, as centred and as white as it claims.

    The tests share `alpha`, so a consistent filter fails the verdict at most that often.

    Args:
        filtered: what `filter` returned; or `jackknife`, whose covariance the NEES then uses; or
            `smooth`, which has no innovations and so needs `truth`. The sequences of a batch are
            pooled into one verdict; for a verdict on each, use `jax.vmap(jkf.check)`.
        truth: the true states, shaped like `filtered.mean`, with NaN where they are unknown.
        alpha: the false-alarm rate of the whole verdict.
        lags: how many lags the test of whiteness covers, up to a fifth of the rows.

    Returns:
        A `Check`.

    References:
        Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation",
        2001, section 5.4.
    """
    if not isinstance(filtered, Filtered | Smoothed | Jackknife) or (
        isinstance(filtered, Smoothed) and truth is None
    ):
        raise TypeError(
            f"filtered must be what jkf.filter returns, not a {type(filtered).__name__}. "
            "Write jkf.check(jkf.filter(model, y)). A smoothed result can be checked with truth=."
        )
    alpha, lags = options.probability("alpha", alpha, 0.05), options.count("lags", lags)
    mean, known, space = filtered.mean, None, None
    if truth is not None:
        states, partial = read_truth(truth, mean.shape, mean.dtype, filtered._space)
        space = staged_space(filtered._space, jax.ShapeDtypeStruct(mean.shape[-1:], mean.dtype))
        known = Truth(states, mean, filtered.cov, space, partial)
    curved = truth is not None and is_curved(filtered._space)
    if isinstance(filtered, Smoothed):
        report = _check_smoothed(evolve(filtered, _space=None), known, alpha)
        return dated(evolve(report, _curved=curved), index_of(filtered))
    run = filtered.filtered if isinstance(filtered, Jackknife) else filtered
    index, run = index_of(run), evolve(run, _space=None, status=filtered.status)
    lags = max(1, min(lags, mean.shape[-2] // 5))
    report = _check(run, known, alpha, lags, isinstance(filtered, Jackknife))
    return dated(evolve(report, _curved=curved), index)


def _finding(
    statistic: Array, p_value: Array, expected: Array, variance: Array, level: Array
) -> Finding:
    """Return a test's result. With nothing to test, it has no p-value and has not passed."""
    band = jnp.stack([expected - 3 * jnp.sqrt(variance), expected + 3 * jnp.sqrt(variance)])
    p_value = jnp.where((variance > 0) & jnp.isfinite(variance), p_value, jnp.nan)
    return Finding(statistic, p_value, p_value >= level, expected, band)


def _pooled(sums: PyTree, axes: int) -> PyTree:
    return jax.tree.map(lambda a: a.sum(tuple(range(axes))), sums)


def _against_truth(
    result: Filtered | Smoothed, truth: Truth, level: Array, cautious: bool = False
) -> dict[str, PyTree]:
    """Return the fields that need the truth. Error bars meant to be `cautious` may be too wide."""
    batch = result.log_likelihood.ndim

    def one(result: Filtered | Smoothed, *rows: Array) -> PyTree:
        if isinstance(result, FilteredModes):  # like a smoother, it states its errors' correlation
            moments = result.mean, result.cov, result._error_cross_cov
            result = Smoothed(*moments, result.log_likelihood, result.status, None)
        return error_sums(result, evolve(truth, states=rows[0], mean=rows[1], cov=rows[2]))

    errors, by_row = over_leading_axes(one, batch)(result, truth.states, truth.mean, truth.cov)
    errors = _pooled(errors, batch)
    mean, expected = errors.nees / errors.rows, errors.traces[0] / errors.rows
    if isinstance(result, FilteredModes):
        powers = jnp.arange(3, dtype=mean.dtype)
        errors = errors._replace(traces=errors.traces * _scatter(by_row, expected) ** powers)
    p_value = jnp.where(cautious & (mean < expected), 1, nees_p_value(errors))
    return {
        "nees": _finding(mean, p_value, expected, 2 * errors.traces[1] / errors.rows**2, level),
        "state_bias": errors.error / errors.known,
        "rmse": jnp.sqrt(errors.squares / errors.known),
        "nees_by_row": by_row,
    }


def _scatter(nees: Array, dof: Array) -> Array:
    """Return how many times the rows' NEES varies more than a chi-square of the same mean does.

    A switching model's errors have heavy tails, as it is late to see each switch.
    """
    relative = jnp.nanmean(jnp.square(nees / jnp.nanmean(nees))) - 1
    return jnp.clip(jnp.nan_to_num(relative * dof / 2), 1, _MOST_SCATTER)


@jax.jit
def _check_smoothed(smoothed: Smoothed, truth: Truth, alpha: Array) -> Check:
    alpha = jnp.asarray(alpha, smoothed.mean.dtype)
    fields = _against_truth(smoothed, truth, alpha)
    consistent = fields["nees"].passed & smoothed.status.ok.all()
    return Check._of(consistent=consistent, status=smoothed.status, alpha=alpha, **fields)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _check(
    filtered: Filtered, truth: Truth | None, alpha: Array, lags: int, widened: bool
) -> Check:
    batch = filtered.log_likelihood.ndim
    sums, peaks = over_leading_axes(lambda run: innovation_sums(run, lags), batch)(filtered)
    sums = _pooled(sums, batch)
    measured, dof = sums.used > 0, sums.used.sum()
    alpha = jnp.asarray(alpha, dof.dtype)
    # With one channel, `channels` is the NIS test again and takes no share of its own.
    level = (1 - _FOR_GROSS) * alpha / (3 + (len(measured) > 1) + (truth is not None))
    gross = _FOR_GROSS * alpha / (1 if filtered._rule is None else 3)

    per_root_count = safe_sqrt(reciprocal(sums.used, measured))
    bias, biases = jnp.square(sums.white * per_root_count).sum(), measured.sum().astype(dof.dtype)
    # Dividing by the products' own size makes each score immune to a wrong scale of S, and keeps
    # its tails inside the normal's when a channel has few measurements.
    paired = sums.product_squares > 0
    portmanteau = (jnp.square(sums.products) * reciprocal(sums.product_squares, paired)).sum()
    pairs = paired.sum().astype(dof.dtype)
    # A wrong ratio of Q to R leaves many small correlations of one sign, which a sum of squares
    # hardly sees. So half of the test's share goes to their tapered sum.
    trend = sums.trend * safe_sqrt(reciprocal(sums.trend_squares, sums.trend_squares > 0))

    # One call for all the chi-square tails, since each call is compiled separately.
    statistics = jnp.append(jnp.stack([sums.nis, bias, portmanteau, trend**2]), sums.scaled_squares)
    below, above = tails(statistics, jnp.append(jnp.stack([dof, biases, pairs, 1]), sums.used))
    either = jnp.minimum(2 * jnp.minimum(below, above), 1)
    channel_nis = sums.scaled_squares / sums.used
    channel_p = jnp.minimum(either[4:] * jnp.maximum(biases, 1), 1)
    worst = jnp.argmax(
        jnp.where(
            channel_p == channel_p.min(), jnp.nan_to_num(jnp.abs(jnp.log(channel_nis)), nan=-1), -1
        )
    )
    white_p, one = jnp.minimum(2 * jnp.minimum(above[2], above[3]), 1), jnp.ones_like(dof)
    fields: dict[str, PyTree] = {
        "nis": _finding(sums.nis, either[0], dof, 2 * dof, level),
        "bias": _finding(bias, above[1], biases, 2 * biases, level),
        "whiteness": _finding(portmanteau, white_p, pairs, 2 * pairs, level),
        "channels": _finding(
            channel_nis[worst], channel_p[worst], one, 2 / sums.used[worst], level
        ),
        "largest": _largest(peaks.max(), dof, gross),
    }
    if filtered._rule is not None:
        fields |= outlier_findings(filtered, sums, gross)
    if truth is not None:
        fields |= _against_truth(filtered, truth, level, widened)
    passed = {name: test.passed for name, test in fields.items() if isinstance(test, Finding)}
    passed["whiteness"] |= pairs == 0  # single readings have no neighbours, and that is no fault
    squares, highest = sums.product_squares.sum(1), peaks.argmax()
    return Check._of(
        consistent=jnp.stack(list(passed.values())).all() & filtered.status.ok.all(),
        **fields,
        autocorrelation=sums.raw_products / sums.raw_products[0],
        inside=sums.inside / sums.used,
        channel_nis=channel_nis,
        rejected=sums.rejected / jnp.maximum(sums.rows, 1),
        status=filtered.status,
        alpha=alpha,
        _channel_passed=channel_p >= level,
        _channel_bias=sums.scaled * per_root_count,
        _trend=trend,
        _by_trend=above[3] < above[2],
        _lag_scores=sums.products.sum(1) * safe_sqrt(reciprocal(squares, squares > 0)),
        _largest_at=jnp.stack(jnp.unravel_index(highest, peaks.shape)),
        _largest_may_be_prior=_prior_matters(filtered, peaks).ravel()[highest],
        _gated=only_skips(filtered._rule),
        _widened=widened,
        _switching=isinstance(filtered, FilteredModes),
    )


def _prior_matters(filtered: Filtered, peaks: Array) -> Array:
    """Say of each row whether a wrong prior could well explain a large innovation there."""
    first = jnp.diagonal(filtered.predicted.cov[..., :1, :, :], axis1=-2, axis2=-1)
    early = (peaks > 0).cumsum(-1) <= _EARLY * filtered.mean.shape[-1]
    return early & jnp.isfinite(first).any(-1)


def _largest(statistic: Array, count: Array, share: Array) -> Finding:
    """Test the largest of `count` unit normals, which could supply a whole NIS by itself."""
    p_value = jnp.where(
        count > 0, jnp.minimum(count * jax.lax.erfc(statistic / 2**0.5), 1), jnp.nan
    )
    typical, limit = -jax.scipy.special.ndtri(
        jnp.stack([0.25, 0.00135]).astype(count.dtype) / jnp.maximum(count, 1)
    )
    return Finding(statistic, p_value, p_value >= share, typical, jnp.stack([0 * limit, limit]))
