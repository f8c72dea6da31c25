"""A fit says how sure it is."""

import numpy as np
import pytest

import jkf
from tests.test_tuning import NILE, NOISE, level, prior_of


@pytest.mark.core
def test_the_niles_errors_and_report():
    fit = jkf.tune(level(100, 100), NILE)
    np.testing.assert_allclose([fit.stderr["Q"], fit.stderr["R"]], [1280, 3146], rtol=1e-3)
    np.testing.assert_allclose(fit.aic, 2 * 641.5856 + 4, atol=1e-3)
    np.testing.assert_allclose(fit.bic, 2 * 641.5856 + 2 * np.log(100), atol=1e-3)
    for part in ("converged", "1468.4", "1280", "3146", "-641.586", "-4591.6", "AIC", "BIC"):
        assert part in str(fit)
    assert fit.boundary == fit.unidentified == ()


def test_a_true_zero_is_on_the_boundary():
    y = np.random.default_rng(1).normal(size=100)
    fit = jkf.tune(level(1, 1), y)
    assert fit.converged
    assert fit.boundary == ("Q",)
    assert 0 <= fit.params["Q"] < 1e-10
    assert np.isnan(fit.stderr["Q"])
    np.testing.assert_allclose(fit.params["R"], y.var(ddof=1), rtol=1e-5)
    np.testing.assert_allclose(fit.stderr["R"], y.var(ddof=1) * np.sqrt(2 / 99), rtol=1e-4)
    assert "on the boundary" in str(fit.status)


def test_a_covariance_that_loses_rank_is_on_the_boundary():
    model = jkf.LinearModel(F=np.zeros((2, 2)), Q=np.eye(2), H=np.eye(2), R=1, prior=prior_of(2))
    fit = jkf.tune(model, NOISE, R="fixed")
    values, vectors = np.linalg.eigh(NOISE.T @ NOISE / 100)
    assert values[0] < 1
    expected = (values[1] - 1) * np.outer(vectors[:, 1], vectors[:, 1])
    np.testing.assert_allclose(fit.params["Q"], expected, rtol=1e-5)
    assert fit.boundary == ("Q[1, 1]",)


def test_what_the_data_cannot_tell_apart_is_named():
    model = jkf.LinearModel(
        F=np.zeros((2, 2)), Q=[1, 1], H=[[1, 0], [0, 0]], R=[1, 1], prior=prior_of(2)
    )
    fit = jkf.tune(model, NOISE)
    assert fit.converged
    assert fit.unidentified == ("Q[0]", "Q[1]", "R[0]")
    assert fit.boundary == ()
    variances = np.mean(NOISE**2, 0)
    np.testing.assert_allclose(fit.params["Q"][0] + fit.params["R"][0], variances[0], rtol=1e-5)
    np.testing.assert_allclose(fit.stderr["R"][1], variances[1] * np.sqrt(2 / 100), rtol=1e-4)
    assert "not identified" in str(fit)


@pytest.mark.slow
def test_the_intervals_cover_as_they_claim():
    rng, runs, true = np.random.default_rng(0), 300, {"Q": 0.5, "R": 1.0}
    walks = np.cumsum(rng.normal(size=(runs, 1000)) * np.sqrt(true["Q"]), 1)
    fits = [jkf.tune(level(1, 1), y) for y in walks + rng.normal(size=walks.shape)]
    assert all(fit.converged for fit in fits)
    for name, value in true.items():
        scores = np.array([(fit.params[name] - value) / fit.stderr[name] for fit in fits])
        for width, claim in ((1.0, 0.683), (1.96, 0.95)):
            covered = np.mean(np.abs(scores) < width)
            assert abs(covered - claim) < 3 * np.sqrt(claim * (1 - claim) / runs)
