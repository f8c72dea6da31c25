"""Rounding that matters is reported by every verb, and the cures that it names work."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov

import jkf

DT, STEPS = 0.02, 1200


def track(origin):
    """A walker seen at 50 Hz, with a noise of 3 m."""
    rng = np.random.default_rng(0)
    y = origin + 1.5 * DT * np.arange(STEPS) + 3 * rng.normal(size=STEPS)
    prior = jkf.Gaussian([origin, 0], 100)
    return jkf.models.constant_velocity(DT, density=0.05, R=9.0, prior=prior), y


VERBS = {
    "filter": jkf.filter,
    "smooth": jkf.smooth,
    "log_likelihood": jkf.log_likelihood,
    "score": lambda model, y: jkf.score(model, y, holdout=np.arange(STEPS) % 9 == 0),
    "update": lambda model, y: jkf.update(
        model, jkf.predict(model, jkf.Gaussian([y[0], 1.5], [0.2, 0.05])), y[0]
    ),
    "monte_carlo": lambda model, y: jkf.monte_carlo(jax.random.key(0), model, steps=300, runs=4),
}


@pytest.mark.parametrize("verb", VERBS)
def test_map_coordinates_in_float32_are_reported_and_an_origin_cures_them(float32, verb):
    with pytest.warns(jkf.FilterWarning, match="(?is)origin.*float64|float64.*origin"):
        VERBS[verb](*track(4.1e6))
    VERBS[verb](*track(0.0))  # a warning would be an error


def test_float64_is_the_other_cure_and_is_not_advised_to_those_who_have_it():
    far, near = jkf.filter(*track(4.1e6)), jkf.filter(*track(0.0))
    np.testing.assert_allclose(far.mean[:, 1], near.mean[:, 1], atol=1e-6)
    with pytest.warns(jkf.FilterWarning, match="Subtract an origin") as caught:
        assert not jkf.filter(*track(4.1e15)).status
    assert "float64" not in str(caught[0].message)


def test_the_square_root_form_cures_the_covariance_that_it_is_advised_for(float32):
    model = jkf.models.constant_velocity(1.0, density=1e-6, R=1e-3, prior=jkf.Gaussian([0, 0], 1e6))
    with pytest.warns(jkf.FilterWarning, match="lost its digits.*form='sqrt'"):
        jkf.filter(model, [0.0, 1.0, 2.0])
    cov = jkf.filter(model, [0.0, 1.0, 2.0], method=jkf.Method(form="sqrt")).cov[1]
    np.testing.assert_allclose(cov, [[1e-3, 1e-3], [1e-3, 2e-3]], rtol=0.01)  # two fixes' line


def test_many_sensors_that_nearly_repeat_each_other_raise_no_false_alarm():
    rng = np.random.default_rng(0)
    H = 300 * (rng.normal(size=(1, 6)) + 0.1 * rng.normal(size=(80, 6)))
    model = jkf.LinearModel(F=np.eye(6), Q=1e-2, H=H, R=np.ones(80), prior=jkf.Gaussian([0] * 6, 1))
    result = jkf.filter(model, np.zeros((5, 80)))
    assert result.status.ok
    np.testing.assert_allclose(result.cov[0], np.linalg.inv(np.eye(6) / 1.01 + H.T @ H), rtol=1e-7)


def test_the_settled_likelihood_is_the_filters_with_precise_redundant_sensors(float32):
    rng = np.random.default_rng(0)
    H = rng.normal(size=(5, 2))
    model = jkf.LinearModel(
        F=np.zeros((2, 2)), Q=1, H=H, R=[1e-6] * 5, prior=jkf.Gaussian([0, 0], 1)
    )
    y = rng.normal(size=(1500, 2)) @ H.T + 1e-3 * rng.normal(size=(1500, 5))
    S = H @ H.T + 1e-6 * np.eye(5)
    exact = -((y @ np.linalg.inv(S) * y).sum() + 1500 * np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    assert jkf.log_likelihood(model, y) == pytest.approx(exact, abs=0.5)


DAYS = np.arange(400)
YEAR = np.column_stack([g(k * 2 * np.pi * DAYS / 365.25) for k in (1, 2) for g in (np.cos, np.sin)])


def test_no_state_looks_pinned_while_a_weak_direction_is_unresolved(float32):
    rng = np.random.default_rng(5)
    x = rng.normal(size=400)
    X = np.c_[np.ones(400), DAYS, YEAR, x, x + 3e-4 * rng.normal(size=400)].astype("f")
    y = (X.sum(1) + rng.normal(size=400)).astype("f")
    model = jkf.LinearModel(F=np.eye(8), Q=0, H=jkf.PerStep(X[:, None]), R=1, prior=jkf.Diffuse(8))
    result = jax.device_get(jkf.filter(model, y))
    for k in range(8, 400):
        inverse, known = np.linalg.pinv(X[: k + 1].astype(float)), result.cov[k].diagonal() < np.inf
        misses = np.abs(result.mean[k] - inverse @ y[: k + 1]) / np.linalg.norm(inverse, axis=1)
        assert (misses[known] < 0.1).all()
    assert known.all()


def test_a_huge_early_variance_is_not_taken_for_an_unbounded_likelihood(float32):
    H = jkf.PerStep(np.c_[np.ones(400), YEAR][:, None])
    y = 10 + YEAR[:, 1] + np.random.default_rng(0).normal(size=400)
    fit = jkf.tune(jkf.LinearModel(F=np.eye(5), Q=0, H=H, R=30, prior=jkf.Diffuse(5)), y, Q="fixed")
    assert fit.params["R"] == pytest.approx(np.linalg.lstsq(H.array[:, 0], y)[1][0] / 395, rel=0.01)


@pytest.mark.parametrize("form", ["joseph", "standard"])
def test_rounding_does_not_compound_in_the_states_that_noiseless_readings_have_pinned(form):
    part = jkf.series.arima(
        1.0,
        ar=[-0.76],
        ma=[-0.876],
        seasonal_ma=[0.73],
        differences=2,
        seasonal_differences=1,
        period=12,
    )
    model = jkf.series.model(part)
    F, Q, h = np.asarray(model.F), np.asarray(model.Q), np.asarray(model.H)[0]
    P = block_diag(300 * np.eye(14), solve_discrete_lyapunov(F[14:, 14:], Q[14:, 14:]))
    x, y = np.zeros(len(F)), np.random.default_rng(0).normal(size=1000).cumsum()
    result = jkf.filter(model.replace(prior=jkf.Gaussian(x, P)), y, method=jkf.Method(form=form))
    expected = []
    for reading in y:
        x, P = F @ x, F @ P @ F.T + Q
        P = (P + P.T) / 2
        S, v, cross = h @ P @ h, reading - h @ x, P @ h
        x, P = x + cross * v / S, P - np.outer(cross, cross) / S
        expected.append(-(np.log(2 * np.pi * S) + v * v / S) / 2)
    np.testing.assert_allclose(result.log_likelihoods, expected, rtol=0, atol=1e-8)
    assert result.status and (np.diagonal(result.cov, axis1=1, axis2=2) >= 0).all()
