"""The verdict on a real run: its statistics, its false alarms, its power and its advice."""

import jax
import numpy as np
import pytest
import scipy.stats

import jkf
from jkf._consistency import chi_square
from jkf._consistency.errors import Truth, error_sums

RUNS, STEPS, ALPHA = 1000, 500, 0.05
F = np.kron(np.eye(2), [[1, 0.1], [0, 1]])
H = np.kron(np.eye(2), [[1.0, 0]])
Q = np.kron(np.eye(2), [[1e-3 / 3, 5e-3], [5e-3, 0.1]])
R = np.array([[0.5, 0.1], [0.1, 0.5]])
MODEL = jkf.LinearModel(F=F, Q=Q, H=H, R=R, prior=jkf.Gaussian(np.zeros(4), 1.0))


def draw(runs, steps, Q=Q, seed=0):
    rng = np.random.default_rng(seed)
    x, states = rng.normal(size=(runs, 4)), []
    for w in rng.multivariate_normal(np.zeros(4), Q, (steps, runs)):
        x = x @ F.T + w
        states.append(x)
    states = np.stack(states, 1)
    return states, states @ H.T + rng.multivariate_normal(np.zeros(2), R, (runs, steps))


@pytest.fixture(scope="module")
def ensemble():
    return draw(RUNS, STEPS)


@jax.jit
def each(model, y, truth=None):
    def one(y, truth):
        return jkf.check(jkf.filter(model, y), truth=truth, alpha=ALPHA)

    return jax.vmap(one)(y, truth)


def with_gaps(y, share):
    return np.where(np.random.default_rng(5).random(y.shape) < share, np.nan, y)


def at_most(passed, rate):
    return np.mean(~np.asarray(passed)) <= rate + 3 * np.sqrt(rate * (1 - rate) / len(passed))


@pytest.mark.parametrize("gaps", [0, 0.3, 0.97])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.slow
def test_false_alarms_are_at_most_alpha(ensemble, gaps, known):
    states, y = ensemble
    reports = each(MODEL, with_gaps(y, gaps), states if known else None)
    assert at_most(reports.consistent, ALPHA)
    assert np.mean(~reports.consistent) > ALPHA / 3
    if known:
        assert at_most(reports.nees.passed, ALPHA / 5)


def test_the_nees_test_holds_when_the_errors_never_decorrelate():
    states, y = draw(RUNS, STEPS, Q=0 * Q)
    reports = each(MODEL.replace(Q=0 * Q), y, states)
    assert at_most(reports.nees.passed, ALPHA / 5)
    naive = scipy.stats.chi2.sf(reports.nees.statistic * STEPS, 4 * STEPS) < ALPHA
    assert naive.mean() > 0.3


@pytest.mark.parametrize(("q", "r"), [(1, 1.5), (1, 1 / 1.5), (0.1, 1), (30, 1)])
@pytest.mark.slow
def test_mistuning_is_caught(ensemble, q, r):
    assert np.mean(~each(MODEL.replace(Q=q * Q, R=r * R), ensemble[1]).consistent) >= 0.95


@pytest.mark.core
def test_the_statistics_are_what_they_say(ensemble):
    truth, y = ensemble[0][0].copy(), with_gaps(ensemble[1][0], 0.2)
    truth[::4] = np.nan
    run = jkf.filter(MODEL, y)
    report = jkf.check(run, truth=truth)
    dof, total = np.isfinite(y).sum(), float(run.nis.sum())
    law, v = scipy.stats.chi2(dof), np.nan_to_num(run.innovation)
    np.testing.assert_allclose([report.nis.statistic, report.nis.expected], [total, dof])
    np.testing.assert_allclose(report.nis.p_value, 2 * min(law.cdf(total), law.sf(total)))
    np.testing.assert_allclose(report.nis.band, dof + np.array([-3, 3]) * np.sqrt(2 * dof))
    own = [channel[np.isfinite(channel)] for channel in np.asarray(run.innovation).T]
    rho = [sum(c[lag:] @ c[: len(c) - lag] for c in own) / np.sum(v * v) for lag in range(21)]
    np.testing.assert_allclose(report.autocorrelation, rho, atol=1e-12)
    inside = np.abs(run.innovation) <= 3 * np.sqrt(np.diagonal(run.innovation_cov, 0, 1, 2))
    np.testing.assert_allclose(report.inside, inside.sum(0) / np.isfinite(y).sum(0))
    errors = np.asarray(run.mean) - truth
    nees = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(run.cov), errors)
    np.testing.assert_allclose(report.nees_by_row, nees, rtol=1e-8)
    np.testing.assert_allclose(report.nees.statistic, np.nanmean(nees))
    np.testing.assert_allclose(report.rmse, np.sqrt(np.nanmean(errors**2, 0)))
    np.testing.assert_allclose(report.state_bias, np.nanmean(errors, 0))


def test_the_cumulants_of_the_nees_match_the_dense_correlation():
    steps, known = 6, [0, 2, 3, 5]
    states, y = draw(1, steps)
    run = jkf.filter(MODEL, y[0])
    truth = np.full((steps, 4), np.nan)
    truth[known] = states[0, known]
    # Each error as a linear map of all the noises.
    noises = scipy.linalg.block_diag(np.eye(4), *[Q, R] * steps)
    error, rows = np.eye(4, len(noises)), []
    for k, gain in enumerate(np.asarray(run.gain)):
        w, v = np.eye(4, len(noises), 4 + 6 * k), np.eye(2, len(noises), 8 + 6 * k)
        error = (np.eye(4) - gain @ H) @ (F @ error + w) - gain @ v
        rows.append(np.linalg.solve(np.linalg.cholesky(run.cov[k]), error))
    maps = np.concatenate([rows[k] for k in known])
    traces = [np.trace(np.linalg.matrix_power(maps @ noises @ maps.T, p)) for p in (1, 2, 3)]
    known = Truth(truth, run.mean, run.cov, None, False)
    np.testing.assert_allclose(jax.jit(error_sums)(run, known)[0].traces, traces, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "words", "absent"),
    [
        (dict(Q=Q / 3, R=R / 3), "Overconfident", "Lagging"),
        (dict(Q=Q * 3, R=R * 3), "Too cautious", "Overconfident"),
        (dict(Q=Q / 30), "Lagging", "Chasing"),
        (dict(Q=Q * 100), "Chasing noise", "Lagging"),
        (dict(R=np.diag([0.5, 0.2])), "Overconfident on channel 1", "on channel 0"),
        (dict(R=np.diag([0.34, 1.0])), "Too cautious on channel 1", "Too cautious:"),
    ],
)
def test_the_report_says_what_is_off(ensemble, changes, words, absent):
    text = str(jkf.check(jkf.filter(MODEL.replace(**changes), ensemble[1][0])))
    text = " ".join(text.split())
    assert "NOT consistent" in text
    assert words in text
    assert absent not in text


def test_an_offset_is_called_a_bias():
    model = jkf.LinearModel(F=0.5, Q=0.1, H=[[1], [1]], R=1, prior=jkf.Gaussian(0, 1))
    y = np.asarray(jkf.simulate(jax.random.key(0), model, 500)[1]) + np.array([[0, 0.3]])
    assert "channel 1 reads above" in str(jkf.check(jkf.filter(model, y)))


def test_a_large_offset_is_the_first_thing_said(ensemble):
    model = MODEL.replace(F=F / 2)
    text = str(jkf.check(jkf.filter(model, jkf.simulate(jax.random.key(0), model, STEPS)[1] + 3)))
    assert text.index("Biased") < text.index("Overconfident")


def test_one_row_cannot_supply_the_whole_nis():
    model = jkf.LinearModel(F=1, Q=1e4, H=1, R=0, prior=jkf.Gaussian(0, 0))
    report = jkf.check(jkf.filter(model, 1000 + np.random.default_rng(0).normal(size=100).cumsum()))
    assert report.nis.passed
    assert not report.consistent
    assert "prior is far from the data" in str(report)
    sigmas = float(report.largest.statistic)
    np.testing.assert_allclose(sigmas, 10, rtol=0.01)
    np.testing.assert_allclose(report.largest.p_value, 200 * scipy.stats.norm.sf(sigmas))


def test_an_outlier_is_pointed_out(ensemble):
    y = ensemble[1][0].copy()
    y[300, 1] += 8
    text = str(jkf.check(jkf.filter(MODEL, y)))
    assert "Row 300 is" in text
    assert "StudentT" in text


def test_a_wrong_prior_velocity_is_not_sent_to_the_gate(ensemble):
    y = ensemble[1][0] + np.outer(np.arange(STEPS), [5, 0])
    text = " ".join(str(jkf.check(jkf.filter(MODEL, y))).split())
    assert "prior is far from the data" in text
    assert "gate" not in text


def test_a_diffuse_prior_is_not_blamed_and_the_sequence_is_named():
    model = jkf.LinearModel(F=1, Q=1, H=1, R=1, prior=jkf.Diffuse(1))
    walks, noise = np.random.default_rng(0).normal(size=(2, 3, 200, 1))
    y = walks.cumsum(1) + noise
    y[2, 1] += 20
    text = str(jkf.check(jkf.filter(model, y)))
    assert "Row 1 of sequence 2 is" in text
    assert "prior" not in text


def test_a_batch_is_pooled(ensemble):
    y = ensemble[1][:40]
    report = jkf.check(jkf.filter(MODEL, y))
    assert report.consistent.shape == ()
    assert report.consistent
    assert report.nis.expected == y.size
    assert not jkf.check(jkf.filter(MODEL.replace(R=1.06 * R), y)).consistent


def test_gated_rows_raise_no_false_alarm(ensemble):
    report = jkf.check(jkf.filter(MODEL, ensemble[1][:20], method=jkf.Method(gate=0.99)))
    assert report.consistent
    assert 0.007 < report.rejected < 0.015


def test_a_diffuse_start_costs_its_degrees_of_freedom(ensemble):
    run = jkf.filter(MODEL.replace(prior=jkf.Diffuse(4)), ensemble[1][0])
    report = jkf.check(run, truth=ensemble[0][0])
    assert report.consistent
    assert report.nis.expected == 2 * STEPS - 4


def test_angles_and_singular_covariances_in_the_nees():
    model = jkf.NonlinearModel(
        f=lambda x, u: x,
        Q=[0.01, 0],
        h=lambda x, u: x[:1],
        R=0.01,
        prior=jkf.Gaussian([np.pi, 1], [0.01, 0]),
        state_space=jkf.spaces.Angles(0),
        measurement_space=jkf.spaces.Angles(0),
    )
    states, y = jkf.simulate(jax.random.key(0), model, 200)
    assert np.abs(np.diff(states[:, 0])).max() > 6
    report = jkf.check(jkf.filter(model, y), truth=states)
    assert report.consistent
    np.testing.assert_allclose(report.nees.expected, 1)


def test_no_data_or_a_failed_run_is_never_consistent(ensemble):
    report = jkf.check(jkf.filter(MODEL, np.full((STEPS, 2), np.nan)))
    assert not report.consistent
    assert "no measurements" in str(report)
    with pytest.warns(jkf.FilterWarning):
        run = jkf.filter(MODEL.replace(Q=0 * Q, R=0 * R), ensemble[1][0])
    assert "singular" in str(jkf.check(run))
    assert not jkf.check(run).consistent


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-2), (np.float64, 1e-9)])
def test_chi_square_tails_and_limits_against_scipy(dtype, rtol):
    dof = np.array([0.7, 1, 5, 100, 900, 5e3, 3e6, 1e9], dtype)
    value = scipy.stats.chi2.isf(1e-3, dof.astype(float)).astype(dtype)
    above = scipy.stats.chi2.sf(value.astype(float), dof.astype(float))
    np.testing.assert_allclose(jax.jit(chi_square.tails)(value, dof)[1], above, rtol=rtol)
    middle = scipy.stats.chi2.cdf(dof.astype(float), dof.astype(float))
    np.testing.assert_allclose(jax.jit(chi_square.tails)(dof, dof)[0], middle, rtol=rtol)
    limits = scipy.stats.chi2.ppf([[1e-3, 1 - 1e-3]], dof[:, None].astype(float))
    np.testing.assert_allclose(jax.jit(chi_square.interval)(dtype(2e-3), dof), limits, rtol=1e-4)


def test_mistakes_are_named(ensemble):
    run = jkf.filter(MODEL, ensemble[1][0])
    with pytest.raises(TypeError, match=r"what jkf\.filter returns"):
        jkf.check(MODEL)
    with pytest.raises(ValueError, match="alpha must be a probability"):
        jkf.check(run, alpha=5)
    with pytest.raises(ValueError, match="truth must have"):
        jkf.check(run, truth=ensemble[0][0].T)
