"""Rounding that adds up over thousands of float32 rows, against least squares in float64."""

import warnings

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jkf
from tests.hard_models import turn

# Every model has these sizes, so that the filter compiles once.
ROWS, STATES = 5000, 4
T, ONES = np.arange(ROWS), np.ones(ROWS)
NOISE, Z, W = np.random.default_rng(0).normal(size=(3, ROWS))
STILL = np.eye(STATES)

pytestmark = pytest.mark.usefixtures("float32")


def filtered(F, X, start=(0, 0, 0, 0)):
    """Filter a regression on X whose coefficients move by F. Also return its design and data."""
    F, X = np.float32(F), np.float32(X)
    design, power = np.empty((ROWS, STATES)), STILL
    for k in T:
        design[k], power = X[k] @ power, F @ power
    y = np.float32(design @ start + NOISE)
    model = jkf.LinearModel(F=F, Q=0, H=jkf.PerStep(X[:, None]), R=1, prior=jkf.Diffuse(STATES))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jkf.FilterWarning)
        return jkf.filter(model, y), design, y


def misses(F, result, design, y, rows):
    """Return the errors of the finite means and deviations, in standard deviations."""
    mean, cov = jax.device_get((result.mean, result.cov))
    for k in rows:
        q, r = np.linalg.qr(design[: k + 1])
        factor = np.linalg.matrix_power(np.float32(F).astype(float), k) @ np.linalg.inv(r)
        deviations, claimed = np.linalg.norm(factor, axis=1), np.sqrt(cov[k].diagonal())
        errors = np.maximum(abs(mean[k] - factor @ (q.T @ y[: k + 1])), abs(claimed - deviations))
        yield from (errors / deviations)[np.isfinite(claimed)]


@pytest.mark.parametrize("weights", [ONES, 2 + np.sin(T)], ids=["exact", "rounded"])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_never_pins_an_intercept_beside_all_its_dummies(seed, weights):
    X = np.c_[ONES, np.eye(3)[np.random.default_rng(seed).integers(3, size=ROWS)]]
    result = filtered(STILL, X * [0.1, 0.3, 0.7, 1.1] * weights[:, None])[0]
    assert "never pins" in str(result.status)
    assert np.isinf(np.diagonal(result.cov, axis1=1, axis2=2)).all()


def test_a_dummy_trap_leaves_another_coefficient_determined():
    X = np.c_[ONES, np.eye(2)[T % 2], Z]
    result = filtered(STILL, X)[0]
    for k in (5, 500, ROWS - 1):
        variance = np.linalg.inv(X[: k + 1, 1:].T @ X[: k + 1, 1:])[-1, -1]
        assert result.cov[k, 3, 3] == pytest.approx(variance, rel=1e-4)


def test_a_quadratic_in_the_calendar_year_stays_right():
    year = 1970 + T / 120
    result, *data = filtered(STILL, np.c_[ONES, year, year**2, Z])
    assert result.status.ok and np.isfinite(result.cov[-1]).all()
    assert max(misses(STILL, result, *data, range(ROWS - 1, 0, -100))) < 0.1


def test_the_drift_of_a_trend_beside_a_regressor_like_it_is_reported():
    F = block_diag([[1, 0.1], [0, 1]], 1, 1)
    for spread, ok in ((1e-4, False), (1e-2, True)):
        X = np.c_[ONES, 0 * T, 0.1 * T * (1 + spread * Z), W]
        result, *data = filtered(F, X, [3, 0.01, 2, 1])
        assert bool(result.status.ok) == ok
        assert not ok or max(misses(F, result, *data, range(100, ROWS, 100))) < 0.1


def test_a_large_cycle_raises_no_alarm_and_no_innovation_variance_is_too_small():
    F = block_diag(turn(365.25), turn(365.25 / 2))
    result, design, y = filtered(F, np.tile([1, 0, 1, 0], (ROWS, 1)), [100, 0, 30, 0])
    assert result.status.ok and max(misses(F, result, design, y, range(100, ROWS, 100))) < 0.1
    claimed = np.asarray(result.innovation_cov)[:, 0, 0]
    assert np.isinf(claimed[:STATES]).all() and np.isfinite(claimed[30:]).all()
    for k in np.flatnonzero(np.isfinite(claimed[:100])):
        exact = 1 + np.square(design[k] @ np.linalg.pinv(design[:k])).sum()
        assert claimed[k] == pytest.approx(exact, rel=0.1)
