"""A check leads with the likeliest cause, and following its advice helps."""

import numpy as np
import pytest

import jkf

STEPS = 2000
RNG = np.random.default_rng(1)
LEVEL = np.cumsum(RNG.normal(0, 0.3, STEPS))
Y = LEVEL + RNG.normal(size=STEPS)
RIGHT = jkf.models.local_level(Q=0.09, R=1.0, prior=jkf.Gaussian(0, 1))
STUDENT = jkf.Method(outliers=jkf.StudentT(4))


def report(model=RIGHT, y=Y, method=None):
    return " ".join(str(jkf.check(jkf.filter(model, y, method=method))).split())


@pytest.mark.parametrize(
    ("q", "r", "advice"),
    [(0.02, 1, "Raise Q"), (30, 1, "Lower Q"), (1, 0.2, "Raise R"), (1, 8, "Lower R")],
)
def test_following_the_advice_on_the_noise_raises_the_likelihood(q, r, advice):
    model = RIGHT.replace(Q=q * RIGHT.Q, R=r * RIGHT.R)
    text = report(model)
    assert [a for a in ("Raise Q", "Lower Q", "Raise R", "Lower R") if a in text] == [advice]
    verb, field = advice.split()
    better = model.replace(**{field: getattr(model, field) * (2 if verb == "Raise" else 0.5)})
    assert jkf.log_likelihood(better, Y) > jkf.log_likelihood(model, Y) + 10


def test_correlated_innovations_point_to_the_jackknife():
    assert "jkf.jackknife" in report(RIGHT.replace(Q=1e-3)) and "jackknife" not in report()


def test_an_echo_is_named_by_its_lag():
    noise = Y - LEVEL
    text = report(y=LEVEL + 0.85 * noise + 0.53 * np.roll(noise, 12))
    assert "correlated at lag" in text and " 12" in text.split("correlated at lag")[1][:20]
    assert "against R" not in text


def test_a_slow_sensor_has_the_autocorrelation_of_its_own_readings():
    sparse = np.full(STEPS, np.nan)
    sparse[9::10] = Y[:200]
    slow = jkf.check(jkf.filter(RIGHT.replace(Q=1e-4), sparse))
    dense = jkf.check(jkf.filter(RIGHT.replace(Q=1e-3), Y[:200]))
    assert dense.autocorrelation[1] > 0.2
    np.testing.assert_allclose(slow.autocorrelation[:6], dense.autocorrelation[:6], atol=1e-9)


def test_an_outlier_is_sent_to_student_t_which_cures_it():
    y = Y.copy()
    y[700] += 12
    assert "jkf.StudentT" in report(y=y)
    assert report(y=y, method=STUDENT).startswith("Consistent")


@pytest.mark.parametrize("method", [STUDENT, jkf.Method(gate=0.999)])
def test_a_short_burst_of_outliers_raises_no_alarm(method):
    y = Y.copy()
    y[700:706] += 40
    assert report(y=y, method=method).startswith("Consistent")


@pytest.mark.parametrize("method", [STUDENT, jkf.Method(gate=0.999)])
def test_a_lock_out_in_the_middle_is_reported_and_raising_q_cures_it(method):
    y = Y + 100 * (abs(np.arange(STEPS) - 600) < 50)
    with pytest.warns(jkf.FilterWarning, match="locked out from row 551.*raise Q"):
        check = jkf.check(jkf.filter(RIGHT, y, method=method))
    assert check.streak.statistic >= 99 and not check.streak.passed and not check.consistent
    assert ("StudentT" in str(check)) == (method is not STUDENT)
    assert jkf.filter(RIGHT.replace(Q=100), y, method=method).status.ok


def test_a_slow_sensor_that_is_locked_out_is_not_hidden_by_a_fast_one():
    fixes = np.where(np.arange(STEPS) % 20, np.nan, Y + 50 * (np.arange(STEPS) > 1000))
    model = RIGHT.replace(H=[[1], [1]], R=[1.0, 1.0])
    method = jkf.Method(outliers=jkf.Gate(0.999, groups=[0, 1]))
    with pytest.warns(jkf.FilterWarning, match="locked out from row 1020"):
        assert "49 readings in a row of channel 1" in report(model, np.c_[Y, fixes], method)


def test_a_smoothed_result_is_checked_against_the_truth():
    smoothed = jkf.smooth(RIGHT, Y)
    check = jkf.check(smoothed, truth=LEVEL)
    expected = np.mean((smoothed.mean[:, 0] - LEVEL) ** 2 / smoothed.cov[:, 0, 0])
    assert check.consistent and check.nees.statistic == pytest.approx(expected)
    assert not jkf.check(jkf.smooth(RIGHT.replace(Q=1e-3), Y), truth=LEVEL).consistent


def test_heavier_tails_are_advised_when_outliers_inflate_the_tuned_noise():
    y = Y + 30 * (np.random.default_rng(2).random(STEPS) < 0.04)
    fits = [jkf.tune(RIGHT, y, method=jkf.Method(outliers=jkf.StudentT(dof))) for dof in (4, 1)]
    assert "jkf.StudentT(1)" in report(fits[0].model, y, STUDENT)
    assert abs(fits[1].params["R"] - 1) < abs(fits[0].params["R"] - 1) / 2
