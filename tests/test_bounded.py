"""`Between`, `Stable`, `Invertible` and `Probabilities`, and the covariance of a fit."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkf

Y = np.random.default_rng(0).normal([2.0, -1.0], [1.0, 3.0], (50, 2))


def constant(mean, R):
    prior = jkf.Gaussian([0, 0], 0)
    return jkf.LinearModel(F=np.zeros((2, 2)), Q=0, H=np.eye(2), R=R, r_mean=mean, prior=prior)


def sum_and_difference(params):
    a, b = params["mean"]
    return constant(jnp.stack([a + b, a - b]), params["R"])


def start(high):
    return {"mean": jkf.Between([0.0, 0.0], -5, [5, high]), "R": jkf.Positive([1.0, 1.0])}


def test_errors_and_covariance_are_in_natural_units():
    fit = jkf.fit(sum_and_difference, start(5), Y)
    back = np.array([[1, 1], [1, -1]]) / 2
    expected = np.diag([*(2 * Y.var(0) ** 2 / len(Y)), 0, 0])
    expected[2:, 2:] = back * Y.var(0) / len(Y) @ back.T
    np.testing.assert_allclose(fit.params["mean"], back @ Y.mean(0), atol=1e-6)
    np.testing.assert_allclose(fit.cov, expected, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(fit.stderr["mean"] ** 2, expected.diagonal()[2:], rtol=1e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).cov, fit.cov)
    assert fit.boundary == ()


def test_an_optimum_beyond_a_limit_is_reported_and_has_no_error():
    fit = jkf.fit(sum_and_difference, start(0.5), Y)
    assert fit.converged and fit.boundary == ("mean[1]",) and "at its limit" in str(fit)
    assert 0.5 - 1e-9 < fit.params["mean"][1] < 0.5
    assert np.isnan(fit.stderr["mean"]).tolist() == [False, True]
    assert np.isnan(fit.cov[3]).all() and np.isfinite(fit.cov[:3, :3]).all()


def test_probabilities_match_the_multinomial_estimate():
    counts = np.array([[30.0, 0, 50, 20], [5, 0, 15, 0]])
    fit = jkf.fit(
        lambda p: constant(None, 1.0),
        jkf.Probabilities([[0.2, 0, 0.4, 0.4], [0.25] * 4]),
        Y,
        penalty=lambda p: -(counts * jnp.log(jnp.where(counts > 0, p, 1))).sum(),
    )
    p = counts / counts.sum(1, keepdims=True)
    np.testing.assert_allclose(fit.params, p, atol=1e-6)
    errors = np.sqrt(p * (1 - p) / counts.sum(1, keepdims=True))
    errors[1, [1, 3]] = np.nan
    np.testing.assert_allclose(fit.stderr, errors, rtol=1e-4)
    assert fit.params[0, 1] == 0 and "on the boundary" in str(fit)


@given(st.lists(st.floats(0.05, 1.5), min_size=3, max_size=3), st.integers(-3, 3))
def test_every_coordinate_gives_roots_outside_the_unit_circle_and_can_be_recovered(angles, turns):
    for kind, sign in ((jkf.Stable, -1), (jkf.Invertible, 1)):
        value = kind(np.zeros(3))._natural(jnp.array(angles) + np.pi * turns)
        assert (np.abs(np.roots([1, *(sign * value)])) < 1).all()
        np.testing.assert_allclose(kind(value)._start()[0], angles, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jkf.Between(1, 0, 1), "low < value < high"),
        (lambda: jkf.Between([1, np.nan], 0, 2), r"at \[1\]"),
        (lambda: jkf.Between(1, 0, np.inf), "one side only"),
        (lambda: jkf.Between([1, 1], [0, 0, 0], 2), "value's shape"),
        (lambda: jkf.Stable([0.5, 0.5]), "root of size 1"),
        (lambda: jkf.Invertible([2.0]), "root of size 0.5"),
        (lambda: jkf.Stable(np.zeros((2, 2))), "vector of coefficients"),
        (lambda: jkf.Probabilities([[0.5, 0.5], [0.5, 0.6]]), r"1.1 at \[1\]"),
        (lambda: jkf.Probabilities([1.5, -0.5]), "zero or more"),
        (lambda: jkf.Probabilities(0.5), "jkf.Between"),
    ],
)
def test_a_bad_start_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
