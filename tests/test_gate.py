"""Outliers: what the gate skips, what that costs, and how a lock-out is reported."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jkf
from jkf._nile import FLOW

GATED = jkf.Method(gate=0.999)
ONE, TWO = scipy.stats.chi2.ppf(0.999, [1, 2])
NILE = np.array(FLOW, float)
PRIOR = jkf.Gaussian(1000.0, 1e7)


def level(Q=1469.0, R=15099.0):
    return jkf.LinearModel(F=1, Q=Q, H=1, R=R, prior=PRIOR)


def spoiled(rows):
    y = NILE.copy()
    y[rows] += 5000
    return y


def gated_level(y, Q=1469.0, R=15099.0):
    """The scalar filter by hand: its log-likelihood, means and skipped rows."""
    mean, P, total, means, skipped = 1000.0, 1e7, 0.0, [], []
    for value in y:
        P += Q
        S = P + R
        d = (value - mean) ** 2 / S
        total -= (np.log(2 * np.pi * S) + (ONE * (1 + np.log(d / ONE)) if d > ONE else d)) / 2
        if d <= ONE:
            mean, P = mean + P / S * (value - mean), P * R / S
        means.append(mean)
        skipped.append(d > ONE)
    return total, means, skipped


@pytest.mark.parametrize("form", ["joseph", "sqrt", "information"])
def test_a_skipped_row_is_marked_and_costs_the_logarithm_of_its_nis(form):
    y = spoiled([20, 61])
    result = jkf.filter(level(), y, method=GATED.replace(form=form))
    total, means, skipped = gated_level(y)
    assert np.flatnonzero(skipped).tolist() == [20, 61]
    assert_array_equal(result.rejected, skipped)
    assert_allclose(result.mean, np.array(means)[:, None], rtol=1e-10)
    assert_allclose(result.log_likelihood, total, rtol=1e-12)
    assert result.status.ok


def test_a_skipped_row_keeps_its_innovation_and_has_no_gain():
    y = spoiled([20])
    result = jkf.filter(level(), y, method=GATED)
    assert_allclose(result.innovation[20, 0], y[20] - gated_level(y)[1][19])
    assert result.gain[20, 0, 0] == 0
    assert_array_equal(result.cov[20], result.predicted.cov[20])


def test_the_smoother_treats_a_skipped_row_as_missing():
    result = jkf.smooth(level(), spoiled([20]), method=GATED)
    expected = jkf.smooth(level(), np.where(np.arange(100) == 20, np.nan, NILE))
    assert_allclose(result.mean, expected.mean)
    assert_allclose(result.cov, expected.cov)


def test_the_threshold_is_the_quantile_for_the_channels_measured():
    # With no memory and S = I, each row's NIS is its sum of squares.
    model = jkf.LinearModel(F=0, Q=0, H=[[1], [1]], R=1, prior=jkf.Gaussian(0, 0))
    under, over, nan = 1 - 1e-9, 1 + 1e-9, np.nan
    squares = [[ONE * under, nan], [nan, ONE * over], [TWO * under, 0], [0, TWO * over], [nan, nan]]
    result = jkf.filter(model, np.sqrt(squares), method=GATED)
    assert result.rejected.tolist() == [False, True, False, True, False]


@pytest.mark.parametrize("linearize", [jkf.Taylor(iterations=3), jkf.Unscented()])
def test_every_lineariser_takes_the_gate(linearize):
    model = jkf.NonlinearModel(f=lambda x, u: x, Q=1469, h=lambda x, u: x, R=15099, prior=PRIOR)
    y = spoiled([20, 61])
    total = jkf.log_likelihood(model, y, method=GATED.replace(linearize=linearize))
    assert_allclose(total, gated_level(y)[0], rtol=1e-12)


def test_the_gradient_passes_through_skipped_rows():
    y = spoiled([20, 61])
    slope = jax.jit(jax.grad(lambda R: jkf.log_likelihood(level(R=R), y, method=GATED)))(15099.0)
    assert_allclose(slope, gated_level(y, R=15099.5)[0] - gated_level(y, R=15098.5)[0], rtol=1e-7)


def test_check_reports_the_share_skipped():
    y = spoiled([20, 61])
    y[80:] = np.nan
    report = jkf.check(jkf.filter(level(), y, method=GATED))
    assert "2.5%" in str(report)


def test_a_burst_of_outliers_is_not_a_lock_out():
    result = jkf.filter(level(), spoiled(slice(50, 65)), method=GATED)
    assert result.rejected.sum() == 15
    assert result.status.ok


def test_a_lock_out_is_reported_with_its_first_row_across_gaps():
    y = spoiled(slice(70, None))
    y[71::2] = np.nan
    with pytest.warns(jkf.FilterWarning, match="locked out from row 70"):
        result = jkf.filter(level(), y, method=GATED)
    assert not result.status.ok
    assert result.status.step == 70


def test_tiny_variances_do_not_win_by_rejecting_the_data():
    with pytest.warns(jkf.FilterWarning, match="locked out"):
        totals = [jkf.filter(level(v, v), NILE, method=GATED).log_likelihood for v in (1e-12, 1, 9)]
    assert_allclose(totals[0], gated_level(NILE, 1e-12, 1e-12)[0], rtol=1e-6)
    assert totals[0] < totals[1] < totals[2] < gated_level(NILE)[0]


@pytest.mark.parametrize("start", [(150.0, 1500.0), (15e3, 15e4), (150.0, 15e4), (15e3, 1500.0)])
def test_gated_tuning_sees_past_outliers_from_starts_ten_times_off(start):
    y = spoiled([20, 61])
    fit = jkf.tune(level(*start), y, method=GATED)
    grid = [(Q, R) for Q in np.geomspace(100, 1e4, 15) for R in np.geomspace(5e3, 1e5, 15)]
    assert fit.status.reason == "converged"
    assert fit.log_likelihood >= max(gated_level(y, *point)[0] for point in grid)
    assert fit.params["R"] < 3e4  # the two outliers alone have a mean square of 5e5


def test_a_fit_that_ends_locked_out_is_not_converged():
    y = np.tile(NILE, 10)
    y[-12:] += 1e4 * (-1) ** np.arange(12)  # too few rows to be worth a larger R
    with pytest.warns(jkf.FilterWarning, match="locked out from row 988"):
        fit = jkf.tune(level(), y, method=GATED)
    assert not fit.converged


def test_a_fit_that_ends_at_a_jump_says_so():
    y = NILE.copy()
    y[60] = 1334  # skipping it pays, but the best R for the other rows would let it in
    fit = jkf.tune(level(), y, method=GATED)
    Q, R = float(fit.params["Q"]), float(fit.params["R"])
    below, at, above = (gated_level(y, Q, R * factor) for factor in (0.99, 1, 1.01))
    assert (at[2][60], above[2][60]) == (True, False)
    assert at[0] > max(below[0], above[0])
    assert fit.converged
    assert fit.status.reason == "converged at a jump"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gate": 9.21}, "gate must be a probability strictly between"),
        ({"gate": True}, "gate must be a probability"),
        ({"gate": 0.99, "parallel": True}, "gate cannot be used with parallel"),
    ],
)
def test_a_bad_gate_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jkf.Method(**options)
