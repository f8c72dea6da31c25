"""`jkf.series`, against statsmodels and the results from Stata that it ships."""

import pickle
import re

import jax
import numpy as np
import pytest
import scipy.fft
import statsmodels.api as sm
from matplotlib.figure import Figure
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.tests.results import results_sarimax as stata

import jkf
from jkf import series

CO2 = sm.datasets.co2.load_pandas().data["co2"]
MACRO = sm.datasets.macrodata.load_pandas().data
Unobserved = sm.tsa.UnobservedComponents


def likelihood_of(theirs, unknown):
    """statsmodels charges log(2 pi) / 2 for each reading that pins a diffuse state."""
    return theirs.llf_obs.sum() + unknown * np.log(2 * np.pi) / 2


def airline(params):
    return series.model(series.arima(**params, differences=1, seasonal_differences=1, period=12))


@pytest.mark.slow
def test_the_airline_model_has_statas_estimates():
    start = dict(
        variance=jkf.Positive(1.0), ma=jkf.Invertible([0]), seasonal_ma=jkf.Invertible([0])
    )
    fit, expected = jkf.fit(airline, start, np.log(stata.air2_data)), stata.air2_stationary
    assert fit.log_likelihood == pytest.approx(244.6965, abs=1e-4)
    for name in ("ma", "seasonal_ma"):
        np.testing.assert_allclose(fit.params[name], expected[f"params_{name}"], atol=1e-4)
        np.testing.assert_allclose(fit.stderr[name], expected[f"se_{name}_oim"], rtol=1e-3)


def test_an_arma_from_a_start_of_zeros_has_statas_estimates():
    def build(params):
        arma = series.arima(params["variance"], ar=params["ar"], ma=params["ma"])
        return series.model(arma).replace(r_mean=params["mean"])

    start = dict(variance=jkf.Positive(1.0), ar=jkf.Stable([0]), ma=jkf.Invertible([0]), mean=0.0)
    fit, expected = jkf.fit(build, start, np.diff(stata.wpi1_data)), stata.wpi1_stationary
    assert fit.log_likelihood == pytest.approx(expected["loglike"], abs=1e-5)
    for name in ("ar", "ma", "mean"):
        np.testing.assert_allclose(fit.params[name], expected[f"params_{name}"][0], atol=2e-4)
        error = np.ravel(expected[f"se_{name}_oim"])[0]
        np.testing.assert_allclose(fit.stderr[name], error, rtol=1e-3)


@pytest.mark.parametrize(("d", "D"), [(0, 0), (1, 0), (2, 1), (0, 2), (1, 1)])
def test_arima_has_the_matrices_of_sarimax(d, D):
    lags = dict(ar=[0.5, -0.2], ma=[0.3], seasonal_ar=[0.4], seasonal_ma=[-0.6, 0.1])
    ours = series.model(series.arima(2.0, **lags, differences=d, seasonal_differences=D, period=3))
    theirs = sm.tsa.SARIMAX(np.zeros(50), order=(2, d, 1), seasonal_order=(1, D, 2, 3))
    theirs.update(np.concatenate([*lags.values(), [2.0]]))

    def impulse_response(F, H, G):
        return [(H @ np.linalg.matrix_power(F, k) @ G).item() for k in range(30)]

    G = np.asarray(ours.Q[:, d + 3 * D]) / 2
    expected = impulse_response(theirs["transition"], theirs["design"], theirs["selection"])
    np.testing.assert_allclose(impulse_response(ours.F, ours.H, G), expected, atol=1e-10)
    assert len(ours.F) == theirs.k_states


def test_a_trend_with_a_cycle_a_season_and_moving_coefficients():
    y, X = MACRO["unemp"][:80], MACRO[["infl", "tbilrate"]].to_numpy()
    model = series.model(
        series.trend(0.02, 1e-3),
        series.seasonal(4, 1e-3, harmonics=2),
        series.cycle(20.5, 0.9, 0.05),
        series.regression(X[:80], [1e-4, 0]),
        R=0.01,
    )
    options = dict(cycle=True, stochastic_cycle=True, damped_cycle=True, mle_regression=False)
    seasons = [{"period": 4, "harmonics": 2}]
    theirs = Unobserved(
        np.append(y, [np.nan] * 5), "lltrend", freq_seasonal=seasons, exog=X[:85], **options
    )
    theirs.update([0.01, 0.02, 1e-3, 1e-3, 0.05, 2 * np.pi / 20.5, 0.9])
    noise = theirs["selection"] @ theirs["state_cov"] @ theirs["selection"].T
    noise[8, 8] = 1e-4
    # Their state 5 is the sine at two rows a period, which no reading sees.
    ssm = sm.tsa.statespace.MLEModel(theirs.endog, k_states=10).ssm
    for name in ("design", "obs_cov", "transition"):
        ssm[name] = theirs[name]
    ssm["selection"], ssm["state_cov"] = np.eye(10), noise
    start = Initialization(10)
    for states, kind in [((0, 5), "diffuse"), ((6, 8), "stationary"), ((8, 10), "diffuse")]:
        start.set(states, kind)
    start.set(5, "known", constant=[0])
    ssm.initialize(start)
    expected = ssm.smooth()

    smoothed = jkf.smooth(model, y)
    assert smoothed.log_likelihood == pytest.approx(likelihood_of(expected, 7), abs=1e-7)
    parts = series.decompose(model, smoothed)
    assert list(parts) == ["trend", "seasonal", "cycle", "regression"]
    for share, own in zip(parts.values(), np.split(np.arange(10), [2, 6, 8]), strict=True):
        h, P = theirs["design"][0, own, :80], expected.smoothed_state_cov[np.ix_(own, own)]
        mean = (h * expected.smoothed_state[own, :80]).sum(0)
        np.testing.assert_allclose(share.mean[:, 0], mean, atol=1e-7)
        variance = np.einsum("it,ijt,jt->t", h, P[..., :80], h)
        np.testing.assert_allclose(share.cov[10:, 0, 0], variance[10:], rtol=1e-6)
    panels = jkf.plot.components(parts, ax=Figure().subplots(4))
    assert [panel.get_ylabel() for panel in panels] == list(parts)

    last = jkf.Gaussian(smoothed.mean[-1], smoothed.cov[-1])
    ahead = jkf.forecast(model, last, 5, X[80:85])
    np.testing.assert_allclose(ahead.measurement.mean.T, expected.forecasts[:, 80:], atol=1e-7)
    np.testing.assert_allclose(
        ahead.measurement.cov.T, expected.forecasts_error_cov[..., 80:], 1e-6
    )
    total = sum(share.mean for share in series.decompose(model, ahead).values())
    np.testing.assert_allclose(total, ahead.measurement.mean)
    with pytest.raises(ValueError, match=r"future values as u, with shape \(5, 2\)"):
        jkf.forecast(model, last, 5)


def test_tune_names_the_variances_of_monthly_co2_and_keeps_them_tied():
    y = CO2.resample("MS").mean()[:150]
    model = series.model(series.trend(1, 1), series.seasonal(12, 1, harmonics=2), R=1)
    fit = pickle.loads(pickle.dumps(jkf.tune(model, y)))
    seasons = [{"period": 12, "harmonics": 2}]
    theirs = Unobserved(y.to_numpy(), "lltrend", freq_seasonal=seasons, use_exact_diffuse=True)
    estimates = [float(fit.params[name]) for name in ("R", "level", "slope", "seasonal")]
    assert fit.log_likelihood == pytest.approx(likelihood_of(theirs.filter(estimates), 6), abs=1e-7)
    assert fit.log_likelihood > likelihood_of(theirs.fit(disp=False), 6) - 1e-6
    np.testing.assert_array_equal(np.diagonal(fit.model.Q)[2:], estimates[3])
    assert all(f"\n  {name} " in str(fit) for name in fit.params)
    with pytest.raises(ValueError, match="tie its entries"):
        jkf.tune(model, y, Q="full")


def weekly(variances):
    R, level, slope, seasonal = variances
    return series.model(series.trend(level, slope), series.seasonal(52, seasonal), R=R)


@pytest.mark.slow
def test_weekly_co2_has_the_likelihood_and_the_score_of_statsmodels():
    theirs = Unobserved(CO2.to_numpy(), "lltrend", seasonal=52, use_exact_diffuse=True)
    at = np.array([0.05, 0.07, 1e-6, 4e-5])
    value, gradient = jax.value_and_grad(lambda at: jkf.log_likelihood(weekly(at), CO2))(at)
    assert value == pytest.approx(likelihood_of(theirs.filter(at), 53), abs=1e-7)
    steps = np.diag(at * 1e-4)
    score = [(theirs.loglike(at + h) - theirs.loglike(at - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(gradient, score, rtol=1e-4)


def test_a_large_model_is_a_least_squares_fit_whether_or_not_its_start_is_well_conditioned():
    rng, k = np.random.default_rng(0), np.arange(60)
    y = 1e6 + rng.normal(size=60)
    y[[0, 7]], dummies = np.nan, np.eye(16)[k % 16]
    for X in (rng.normal(size=60) * 1e-5, 1 + rng.normal(size=60) * 1e-5):
        model = series.model(series.trend(0), series.seasonal(16, 0), series.regression(X), R=2)
        design = np.c_[np.ones(60), dummies[:, 1:] - dummies[:, :1], X][~np.isnan(y)]
        basis, triangle = np.linalg.qr(design)
        seen = y[~np.isnan(y)] - 1e6
        squares = np.square(seen - basis @ (basis.T @ seen)).sum() / 2
        expected = -(41 * np.log(4 * np.pi) + squares) / 2 - np.log(abs(np.diag(triangle))).sum()
        assert jkf.log_likelihood(model, y) == pytest.approx(expected, abs=1e-7)


def test_regressors_are_not_silently_reused_misplaced_or_missing():
    X = MACRO[["infl", "tbilrate"]]
    past, future, y = X[:6], X[6:12], 5 + X[:6] @ [2, -1]
    model = series.model(series.regression(past), R=1).replace(r_mean=5)
    run = jkf.filter(model, y)
    with pytest.raises(ValueError, match="u is missing"):
        jkf.forecast(model, run.last, 6)
    rebuilt = series.model(series.regression(future), R=1).replace(r_mean=5)
    swapped = jkf.forecast(model, run.last, 6, future[["tbilrate", "infl"]])
    for ahead in (swapped, jkf.forecast(rebuilt, run.last, 6)):
        np.testing.assert_allclose(ahead.measurement.mean[:, 0], 5 + future @ [2, -1])
    total = sum(share.mean[:, 0] for share in series.decompose(model, swapped).values())
    np.testing.assert_allclose(total, 5 + future @ [2, -1])
    with pytest.raises(ValueError, match=r"lacks \['infl'\]"):
        jkf.forecast(model, run.last, 6, MACRO[["unemp", "tbilrate"]][:6])
    with pytest.raises(ValueError, match="X holds NaN in row 0"):
        jkf.filter(series.model(series.regression(past.shift(1)), R=1), y)
    with pytest.warns(jkf.FilterWarning, match="another order"):
        jkf.filter(series.model(series.regression(past[::-1]), R=1).replace(r_mean=5), y)


def test_a_second_component_of_a_kind_gets_its_own_names_and_float32_stays_float32():
    one = np.float32(1)
    model = series.model(series.seasonal(7, one), series.seasonal(365.25, one, harmonics=1), R=1.0)
    assert model.Q.dtype == np.float32
    result = jkf.Smoothed(np.ones((3, 8)), np.ones((3, 8, 8)), None, None, None, None)
    assert list(series.decompose(model, result)) == ["seasonal", "seasonal_2"]
    with pytest.raises(TypeError, match="forgets the components"):
        series.decompose(model.replace(Q=1), result)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: series.trend(-1), "level is a variance"),
        (lambda: series.trend(jkf.Positive(1.0)), "params of jkf.fit"),
        (lambda: series.seasonal(52.18, 1), "harmonics="),
        (lambda: series.seasonal(7, 1, harmonics=4), "at most 3"),
        (lambda: series.cycle(20, 1.1, 1), "damping must be from 0 to 1"),
        (lambda: series.regression(np.ones((5, 2)), [1, 2, 3]), "2 column"),
        (lambda: series.arima(1, ar=[1.0]), "raise differences"),
        (lambda: series.arima(1, seasonal_ma=[0.5]), "period is missing"),
        (lambda: series.model(series.trend(1), 2.0), "R=1.0"),
        (lambda: series.model(series.regression([1, 2]), series.regression([1])), r"\[2, 1\] rows"),
    ],
)
def test_a_bad_component_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.slow
def test_the_bayesian_example_matches_a_quadrature(capsys, float32):
    from examples import bayesian_level

    bayesian_level.main()
    printed = re.findall(r"^\w+: (\S+) \+/- (\S+)$", capsys.readouterr().out, re.MULTILINE)
    # The differences of y are an MA(1), whose covariance a sine transform makes diagonal.
    power = scipy.fft.dst(np.diff(bayesian_level.readings()), type=1, norm="ortho") ** 2
    grid = np.stack(np.meshgrid(*[np.linspace(0.01, 2, 150)] * 2)).reshape(2, -1, 1)
    variances = grid[0] ** 2 + grid[1] ** 2 * (2 - 2 * np.cos(np.pi * np.arange(1, 100) / 100))
    cost = (np.log(variances) + power / variances).sum(1) / 2 + (grid**2).sum((0, 2)) / 8
    for (mean, deviation), values in zip(np.array(printed, float), grid[..., 0], strict=True):
        weights = np.exp(cost.min() - cost)
        assert abs(mean - np.average(values, weights=weights)) < 0.15 * deviation
        assert deviation == pytest.approx(np.cov(values, aweights=weights) ** 0.5, rel=0.15)
