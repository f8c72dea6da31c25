"""The exact diffuse prior, against the oracle's flat directions and KFAS."""

import warnings

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jkf
from jkf._nile import FLOW
from tests import oracle
from tests.problems import METHODS, assert_close, assert_fields, covariance, random_problem, run

BASE = random_problem(5, inputs=True)
ALL, PINNED = (0, 1, 2), 2  # two channels, then one, pin three states in the first two rows
PROBLEMS = {
    "correlated R": BASE,
    "det F is 3.4": BASE | {"F": np.triu(BASE["F"], 1) + 1.5 * np.eye(3)},
    "no R": BASE | {"R": np.zeros((2, 2))},
    "R of rank 1": BASE | {"R": covariance(np.random.default_rng(0), 2, 1)},
    "no Q": BASE | {"Q": np.zeros((3, 3))},
}


def test_the_nile_gives_the_likelihood_that_kfas_does():
    model = jkf.LinearModel(F=1, Q=1469.1, H=1, R=15099, prior=jkf.Diffuse(1))
    result = jkf.filter(model, FLOW)
    assert result.log_likelihood == pytest.approx(-632.5456, abs=5e-5)
    np.testing.assert_array_max_ulp(np.r_[result.mean[0], result.cov[0, 0]], [1120.0, 15099.0], 4)
    assert result.predicted.cov[0, 0, 0] == np.inf


@pytest.mark.parametrize(
    ("form", "name"),
    [
        (form, name)
        for form in ("joseph", "standard", "sqrt", "information")
        for name in PROBLEMS
        if form != "information" or name not in ("no R", "R of rank 1")
    ],
)
def test_every_form_gives_the_exact_likelihood_and_smoother(form, name):
    problem, options = PROBLEMS[name], {"method": METHODS[form], "prior": jkf.Diffuse(3)}
    assert_fields(run(jkf.smooth, problem, **options), smoothed(problem, ALL), 1e-8)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_filtered_field_is_exact_once_the_state_is_pinned(name):
    result = run(jkf.filter, PROBLEMS[name], prior=jkf.Diffuse(3))
    expected = oracle.filtered(PROBLEMS[name], start=PINNED, unknown=ALL)
    whole = {key: expected.pop(key) for key in ("last.mean", "last.cov", "log_likelihood")}
    assert_fields(result, whole, 1e-8)
    assert_fields(result, expected, 1e-8, index=slice(PINNED, None))
    assert np.isinf(result.cov[0]).all() and np.isfinite(result.cov[1]).all()


def smoothed(problem, unknown):
    expected = oracle.smoothed(problem, unknown=unknown)
    expected["cross_cov"][0] = 0  # there is no x_0
    return expected


@pytest.mark.parametrize("written", [[1], [0, 1, 2]])
def test_rest_is_the_prior_of_the_others_at_the_first_row(written):
    problem = BASE | {"R": np.diag([0.5, 2.0])}
    rest = jkf.Gaussian(BASE["mean"][written], BASE["cov"][np.ix_(written, written)])
    prior = jkf.Diffuse(3, only=[2, 0], rest=rest)
    assert_fields(run(jkf.smooth, problem, prior=prior, R=[0.5, 2.0]), smoothed(problem, (0, 2)))


def test_rows_before_the_first_measurement_are_smoothed():
    y = BASE["y"].copy()
    y[:2] = np.nan
    problem = BASE | {"y": y}
    assert_fields(run(jkf.smooth, problem, prior=jkf.Diffuse(3)), smoothed(problem, ALL), 1e-8)


def test_the_gradient_matches_differences_of_the_oracle():
    rng = np.random.default_rng(1)
    direction = {name: rng.normal(size=BASE[name].shape) / 4 for name in ("F", "H", "B")}
    direction |= {"Q": covariance(rng, 3), "R": covariance(rng, 2)}

    def moved(step):
        return BASE | {name: BASE[name] + step * value for name, value in direction.items()}

    slope = jax.grad(lambda step: run(jkf.log_likelihood, moved(step), prior=jkf.Diffuse(3)))
    values = [oracle.log_likelihood(moved(1e-3 * k), unknown=ALL) for k in range(-2, 3)]
    assert_close(jax.jit(slope)(0.0), np.dot([1, -8, 0, 8, -1], values) / 12e-3, 1e-7)


@pytest.mark.parametrize(("form", "R"), [("joseph", 1.0), ("joseph", 0.0), ("sqrt", 1.0)])
def test_harmonics_of_a_long_period_match_generalised_least_squares(form, R):
    k, q, turns = np.arange(600), 0.03, 2 * np.pi * np.arange(1, 4) / 400.5
    rng = np.random.default_rng(0)
    y = (
        15
        + rng.normal(0, q**0.5, 600).cumsum()
        + 4 * np.cos(turns[0] * k)
        + R * rng.normal(size=600)
    )
    X = np.column_stack([np.ones(600)] + [g(a * k) for a in turns for g in (np.cos, np.sin)])
    # One more step of the level's noise at the start changes nothing, and keeps V regular.
    V = q * (np.minimum.outer(k, k) + 1) + R * np.eye(600)
    information = X.T @ np.linalg.solve(V, X)
    start = np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    misfit = (y - X @ start) @ np.linalg.solve(V, y - X @ start)
    logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + 593 * np.log(2 * np.pi)

    F = block_diag(1, *[[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in turns])
    model = jkf.LinearModel(F=F, H=[[1] + [1, 0] * 3], Q=[q] + [0] * 6, R=R, prior=jkf.Diffuse(7))
    result = jkf.smooth(model, y, method=METHODS[form])
    assert_close(result.mean[0, 1:], start[1:], 1e-6)
    assert_close(result.cov[0, 1:, 1:], np.linalg.inv(information)[1:, 1:], 1e-6)
    assert_close(result.log_likelihood, -(logs + misfit) / 2, 1e-8)


def test_badly_scaled_regressors_match_least_squares():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(60), 1990 + np.arange(60) / 12, 1e9 * (1 + 0.01 * rng.normal(size=60))]
    y, sizes = rng.normal(size=60), np.abs(X).max(0)
    model = jkf.LinearModel(F=np.eye(3), Q=0, H=jkf.PerStep(X[:, None]), R=1, prior=jkf.Diffuse(3))
    expected = np.linalg.lstsq(X / sizes, y)[0] / sizes
    np.testing.assert_allclose(jkf.filter(model, y).last.mean, expected, rtol=1e-6)


def test_a_state_that_is_never_pinned_is_reported():
    problem = BASE | {"F": np.eye(3), "H": np.eye(2, 3)}
    without = {name: problem[name][:2] for name in ("B", "q_mean", "mean")}
    without |= {name: problem[name][:2, :2] for name in ("F", "Q", "H", "cov")}
    for verb, exact in ((jkf.filter, oracle.filtered), (jkf.smooth, oracle.smoothed)):
        with pytest.warns(jkf.FilterWarning, match="never pins"):
            result = run(verb, problem, prior=jkf.Diffuse(3))
        assert not result.status.ok
        assert (np.asarray(result.cov)[:, 2, 2] == np.inf).all()
        options = {"start": 1} if verb is jkf.filter else {}
        expected = exact(problem | without, unknown=(0, 1), **options)
        assert_close(np.asarray(result.cov)[-5:, :2, :2], expected["cov"][-5:])
        assert_close(result.log_likelihood, expected["log_likelihood"])


def test_one_step_at_a_time_and_a_forecast_from_the_end():
    model = jkf.LinearModel(F=2, Q=1, H=1, R=4, prior=jkf.Diffuse(1))
    belief, row = jkf.update(model, jkf.predict(model, model.prior), 3.0)
    assert_fields(belief, {"mean": [3], "cov": [[4]]})
    assert_fields(row, {"log_likelihood": 0, "gain": [[1]], "innovation_cov": [[np.inf]]})
    assert_fields(jkf.forecast(model, belief, 1).measurement, {"mean": [[6]], "cov": [[[21]]]})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jkf.Diffuse(0), "n must be at least 1"),
        (lambda: jkf.Diffuse(2, only=[0]), "rest is missing"),
        (lambda: jkf.Diffuse(2, only=[]), "only is empty"),
        (lambda: jkf.Diffuse(2, only=[2]), "only must list distinct components from 0 to 1"),
        (lambda: jkf.Diffuse(2, rest=jkf.Gaussian(0, 1)), "rest must describe"),
        (
            lambda: jkf.Diffuse(3, only=[0], rest=jkf.Gaussian([0, 0], np.eye(3))),
            "rest.cov must have 2 components",
        ),
        (lambda: run(jkf.filter, BASE, prior=jkf.Diffuse(2)), r"prior must .* shape \(3,\)"),
        (
            lambda: run(jkf.filter, BASE, METHODS["parallel"], prior=jkf.Diffuse(3)),
            "parallel=False",
        ),
        (
            lambda: jkf.NonlinearModel(f=max, h=max, Q=1, R=1, prior=jkf.Diffuse(1)),
            "needs a LinearModel",
        ),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_stable_mode_that_nothing_has_measured_stays_unknown_as_it_decays():
    F, y = np.diag(np.float32([1, 0.25])), np.full((50, 2), np.nan, np.float32)
    F[0, 1], y[-1] = 1, 0  # the slow state keeps the fast one's column of the start in range
    one = np.eye(2, dtype=np.float32)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", jkf.FilterWarning)
        result = jkf.filter(jkf.LinearModel(F=F, Q=one, H=one, R=one, prior=jkf.Diffuse(2)), y)
    assert np.isinf(result.cov[:-1, 1, 1]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_last_bit_of_a_regressor_decides_whether_a_state_is_pinned(dtype):
    # The second row less three times the first reads the last state alone, with variance 1 + 9.
    H, y = np.array([[3, 7, 0], [9, 21, 1]], dtype), np.ones((1, 2), dtype)
    nudged = np.where(H == 21, np.nextafter(H, dtype(22)), H)
    for sensors, variance in ((H, 10), (nudged, np.inf)):
        with jax.enable_x64(dtype == np.float64), pytest.warns(jkf.FilterWarning, match="never"):
            F = np.eye(3, dtype=dtype)
            model = jkf.LinearModel(F=F, Q=0, H=sensors, R=1, prior=jkf.Diffuse(3))
            result = jkf.filter(model, y)
        for cov in result.cov[0], result.last.cov:
            np.testing.assert_allclose(np.diag(cov), [np.inf, np.inf, variance], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_smoothing_raises_no_alarm_about_a_noise_of_rank_one(dtype):
    # Three axes share one random walk, and each has a rate and an offset that starts late.
    steps, shared = 200, np.kron([1, 0.7, -0.4], [1, 0, 0])
    H = np.tile(np.kron(np.eye(3), [1, 0, 1]), (steps, 1, 1))
    H[:120, :, 2::3] = 0
    F, y = np.kron(np.eye(3), block_diag([[1, 1], [0, 1]], 1)), np.zeros((steps, 3), dtype)
    for unit in (1, 1e-3, 7):
        Q, R = 0.01 * unit**2 * np.outer(shared, shared), unit**2 * (0.5 + 0.5 * np.eye(3))
        F, Q, H, R = (a.astype(dtype) for a in (F, Q, H, R))
        with jax.enable_x64(dtype == np.float64):
            model = jkf.LinearModel(F=F, Q=Q, H=jkf.PerStep(H), R=R, prior=jkf.Diffuse(9))
            assert jkf.smooth(model, y).status.ok
