"""The algebra of Gaussians, and the LMMSE estimator."""

import jax
import numpy as np
import pytest
import scipy.stats

import jkf
from tests.problems import assert_close, assert_fields, covariance

_rng = np.random.default_rng(0)
MEAN, COV, FLAT = _rng.normal(size=3), covariance(_rng, 3), covariance(_rng, 3, 2)
X, KEY = jkf.Gaussian(MEAN, COV), jax.random.key(0)


def test_sums_and_differences():
    other = jkf.Gaussian([1, 2, 3], [4, 5, 6])
    both = COV + np.diag([4, 5, 6])
    assert_fields(X + other, {"mean": np.add(MEAN, [1, 2, 3]), "cov": both})
    assert_fields(X - other, {"mean": np.subtract(MEAN, [1, 2, 3]), "cov": both})
    assert_fields(np.ones(3) - X, {"mean": 1 - MEAN, "cov": COV})
    assert_fields(X + 2, {"mean": MEAN + 2, "cov": COV})


def test_affine_maps_and_marginals():
    A = np.array([[1.0, 2, 3], [0, -1, 4]])
    assert_fields(X.affine(A, np.ones(2)), {"mean": A @ MEAN + 1, "cov": A @ COV @ A.T})
    assert_fields(X.affine(2), {"mean": 2 * MEAN, "cov": 4 * COV})
    assert_fields(X.marginal([-1, 0]), {"mean": MEAN[[2, 0]], "cov": COV[np.ix_([2, 0], [2, 0])]})


def test_conditioning_matches_the_precision_matrix():
    precision, value = np.linalg.inv(COV), np.array([0.3, -2.0])
    mean = MEAN[1] - precision[1, [2, 0]] @ (value - MEAN[[2, 0]]) / precision[1, 1]
    assert_fields(X.condition([2, 0], value), {"mean": [mean], "cov": [[1 / precision[1, 1]]]})
    slope = COV[1, 2] / COV[2, 2]
    expected = {
        "mean": [MEAN[1] + slope * (0.3 - MEAN[2])],
        "cov": [[COV[1, 1] - slope * COV[1, 2]]],
    }
    assert_fields(X.condition([2, 0], [0.3, np.nan]), expected)


def test_conditioning_on_duplicates():
    twice = jkf.Gaussian(np.zeros(3), [[1, 1, 1], [1, 3, 1], [1, 1, 1]])
    assert_fields(twice.condition([2, 0], [5.0, 5.0]), {"mean": [5], "cov": [[2]]})


@pytest.mark.parametrize("cov", [COV, FLAT], ids=["regular", "singular"])
def test_the_log_density_matches_scipy(cov):
    points = MEAN + _rng.normal(size=(4, 3)) @ cov
    expected = scipy.stats.multivariate_normal(MEAN, cov, allow_singular=True).logpdf(points)
    assert_close(jkf.Gaussian(MEAN, cov).log_density(points), expected)


def test_the_density_is_zero_off_a_singular_support():
    points = MEAN + 1e-3 * np.outer([1, 2, 3, 4], np.linalg.eigh(FLAT)[1][:, 0])
    np.testing.assert_array_equal(jkf.Gaussian(MEAN, FLAT).log_density(points), -np.inf)


@pytest.mark.core
@pytest.mark.parametrize("cov", [COV, FLAT], ids=["regular", "singular"])
def test_samples_have_the_moments(cov):
    count = 40_000
    draws = np.asarray(jkf.Gaussian(MEAN, cov).sample(KEY, count))
    assert_close(draws.mean(0), MEAN, 4.5 * np.sqrt(cov.max() / count))
    assert_close(np.cov(draws.T), cov, 4.5 * np.sqrt(2 / count))
    assert np.linalg.matrix_rank(draws - MEAN) == np.linalg.matrix_rank(cov)


def test_a_stack_is_treated_row_by_row():
    stack = jkf.Gaussian([MEAN, -MEAN], [COV, 4 * COV])
    expected = [
        scipy.stats.norm(s * MEAN[0], abs(k) * COV[0, 0] ** 0.5) for s, k in ((1, 1), (-1, 2))
    ]
    assert_close(stack.marginal(0).log_density(0.5), [law.logpdf(0.5) for law in expected])


def test_the_lmmse_error_is_orthogonal_to_data_that_is_not_gaussian():
    x = _rng.exponential(size=(5000, 2))
    y = np.stack([x[:, 0] ** 2, x.sum(1), x[:, 1]], 1) + _rng.laplace(size=(5000, 3))
    cov = np.cov(np.hstack([x, y]).T, bias=True)
    moments = jkf.Gaussian(x.mean(0), cov[:2, :2]), jkf.Gaussian(y.mean(0), cov[2:, 2:])
    estimates = jax.jit(jax.vmap(lambda value: jkf.lmmse(*moments, cov[:2, 2:], value)))(y)
    error = x - np.asarray(estimates.mean)
    assert_close(error.mean(0), np.zeros(2))
    assert_close(error.T @ y / 5000, np.zeros((2, 3)))
    assert_close(np.asarray(estimates.cov)[0], error.T @ error / 5000)


def test_replace_checks_and_keeps_the_other_field():
    assert_fields(X.replace(mean=[1, 2, 3]), {"mean": [1, 2, 3], "cov": COV})
    with pytest.raises(ValueError, match="cov has a negative variance"):
        X.replace(cov=-1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jkf.Gaussian([[0], [0]], np.eye(2)), "mean must be a vector.*Flatten"),
        (lambda: jkf.Gaussian([0, np.nan], 1), r"mean must be finite.*NaN at \[1\]"),
        (lambda: jkf.Gaussian(0, np.inf), "cov must be finite.*jkf.Diffuse"),
        (lambda: jkf.Gaussian([0, 0], COV).marginal(0), "cov must have 2 components"),
        (lambda: X + jkf.Gaussian(0, 1), "must have one shape"),
        (lambda: X + np.nan, "The constant must be finite"),
        (lambda: X.affine(np.ones((3, 2))), r"matrix must have shape \(k, 3\)"),
        (lambda: X.affine(np.nan), "matrix must be finite"),
        (lambda: X.affine(np.eye(3), [1, 2]), r"offset must have shape \(3,\)"),
        (lambda: X.marginal([0, 0]), "indices must list distinct components"),
        (lambda: X.marginal([]), "indices must leave"),
        (lambda: X.condition([0, 1, 2], MEAN), "indices must leave"),
        (lambda: X.condition([0], [1, 2]), r"value must have shape \(1,\)"),
        (lambda: X.condition([0], np.inf), "value holds infinity"),
        (lambda: X.log_density([1, 2]), r"x must have shape \(\.\.\., 3\)"),
        (lambda: jkf.lmmse(X, X, np.ones((3, 2)), MEAN), r"cross_cov must have shape \(3, 3\)"),
        (lambda: jkf.lmmse(X, X, 2 * COV, MEAN), "joint covariance.*indefinite"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
