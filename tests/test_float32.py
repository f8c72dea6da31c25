"""float32 is first-class, and a result has the promoted type of the model and the data."""

from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.signal

import jkf
from tests import oracle
from tests.problems import METHODS, assert_fields, random_problem, run

TREND = {"F": [[1, 1], [0, 1]], "H": [[1, 0]]}


def types(result):
    return {leaf.dtype.name for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"}


def test_the_default_precision_matches_the_oracle(float32):
    problem = random_problem(inputs=True)
    result = run(jkf.filter, problem)
    assert_fields(result, oracle.filtered(problem), 1e-5)
    assert types([result, result.gain]) == {"float32"}


def test_sqrt_keeps_its_variances_after_a_very_wide_prior(float32):
    q, r = Fraction(1, 10**6), Fraction(1, 10**4)
    F, P, exact = np.array(TREND["F"], object), np.eye(2, dtype=object) * 10**8, []
    for _ in range(30):
        P = F @ P @ F.T + np.eye(2, dtype=object) * q
        P = P - np.outer(P[0], P[0]) / (P[0, 0] + r)
        exact.append(np.diagonal(P).astype(float))
    model = jkf.LinearModel(**TREND, Q=1e-6, R=1e-4, prior=jkf.Gaussian([0, 0], 1e8))
    result = jkf.filter(model, np.arange(30.0), method=METHODS["sqrt"])
    np.testing.assert_allclose(np.diagonal(result.cov, axis1=1, axis2=2), exact, rtol=0.05)


@pytest.mark.core
@pytest.mark.parametrize("route", ["value", "with its gradient"])
def test_the_likelihood_of_a_million_rows_keeps_its_digits(float32, route):
    # These numbers start at their steady state, where S is 4 and the gain is a half.
    model = jkf.LinearModel(F=0.5, Q=1.75, H=1, R=2, prior=jkf.Gaussian(0, 1))
    y = (2 * np.random.default_rng(0).normal(size=10**6)).astype(np.float32)
    innovations = scipy.signal.lfilter([1, -0.5], [1, -0.25], y.astype(float))
    expected = -(np.log(8 * np.pi) + innovations**2 / 4).sum() / 2
    if route == "value":
        actual = jkf.log_likelihood(model, y)
    else:
        actual, _ = jax.jit(jax.value_and_grad(jkf.log_likelihood))(model, y)
    assert actual.dtype == np.float32
    assert float(actual) == pytest.approx(expected, rel=2e-6)


@pytest.mark.core
@pytest.mark.parametrize(
    ("of_model", "of_data", "expected", "method"),
    [
        *(("float32", "float32", "float32", method) for method in METHODS),
        ("float32", "float64", "float64", "joseph"),
        ("float64", "float32", "float64", "joseph"),
        ("float32", "int64", "float32", "joseph"),
        ("int32", "int32", "float64", "joseph"),
        ("float16", "float16", "float32", "joseph"),
    ],
)
def test_types_are_promoted(of_model, of_data, expected, method):
    F, H, ones = (np.array(value, of_model) for value in (*TREND.values(), [1, 1]))
    model = jkf.LinearModel(F=F, H=H, Q=ones, R=1.0, prior=jkf.Gaussian(ones, 2.0))

    def everything(y):
        result = jkf.filter(model, y, method=METHODS[method])
        return result, result.residual_cov, jkf.smooth(model, y, method=METHODS[method])

    assert types(jax.eval_shape(everything, np.ones(4, of_data))) == {expected}


def level(R):
    return jkf.LinearModel(F=1, Q=1, H=1, R=R, prior=jkf.Gaussian(5e6, 1), B=1)


MAP, STILL = 5e6 + np.array([0.01, 0.12, 0.23]), np.zeros(3)


@pytest.mark.parametrize(
    ("y", "u", "name"), [(MAP, STILL, "y"), (MAP.round(), 1.7e9 + np.arange(3.0), "u")]
)
def test_a_cast_that_loses_digits_warns_once(float32, y, u, name):
    with pytest.warns(jkf.FilterWarning, match=f"{name} loses digits.*jax_enable_x64") as caught:
        jkf.log_likelihood(level(1e-4), y, u)
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_a_cast_that_is_small_beside_r_does_not_warn(float32):
    model = level(400.0).replace(Q=400.0, prior=jkf.Gaussian(5e6, 400))
    assert np.isfinite(jkf.log_likelihood(model, MAP, STILL))


def test_numbers_too_large_for_float32_are_refused(float32):
    with pytest.raises(ValueError, match=r"R holds numbers too large for float32.*jax_enable_x64"):
        level(1e60)
