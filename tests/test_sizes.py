"""Sizes that take other paths: loops over channels, and BLAS and LAPACK past the fused path."""

import jax
import numpy as np
import pytest

import jkf
from jkf._xla.kernels import matmul
from tests import oracle
from tests.problems import METHODS, assert_close, assert_fields, covariance, random_problem, run

LARGE = random_problem(n=20, m=19)
_rng = np.random.default_rng(1)
SINGULAR = LARGE | {"Q": np.zeros((20, 20)), "cov": covariance(_rng, 20, 7)}


@pytest.mark.parametrize(
    "method", [pytest.param("joseph", marks=pytest.mark.core), "sqrt", "information"]
)
@pytest.mark.parametrize("problem", [LARGE, SINGULAR], ids=["regular", "singular"])
def test_twenty_states_smooth_exactly(method, problem):
    assert_fields(run(jkf.smooth, problem, METHODS[method]), oracle.smoothed(problem))


def test_twenty_states_have_the_right_gradient():
    direction = covariance(_rng, 20)
    slope = jax.grad(lambda Q: run(jkf.log_likelihood, SINGULAR, Q=Q))
    values = [oracle.log_likelihood(SINGULAR | {"Q": 1e-7 * k * direction}) for k in (-2, -1, 1, 2)]
    expected = np.dot([1, -8, 8, -1], values) / 12e-7
    assert_close(np.vdot(jax.jit(slope)(SINGULAR["Q"]), direction), expected, 1e-6)


def test_a_singular_s_is_found_among_many_channels():
    H, R = LARGE["H"].copy(), np.zeros((19, 19))
    H[-1] = H[0] - 2 * H[1]
    with pytest.warns(jkf.FilterWarning, match="row 0: the innovation covariance S is singular"):
        run(jkf.smooth, LARGE | {"H": H, "R": R})


@pytest.mark.parametrize("method", ["joseph", "information"])
def test_many_independent_channels_on_few_states(method):
    variances = np.linspace(0.5, 2, 21)
    problem = random_problem(m=21) | {"R": np.diag(variances)}
    assert_fields(run(jkf.filter, problem, METHODS[method], R=variances), oracle.filtered(problem))


@pytest.mark.parametrize("shape", [(17, 17, 17), (23, 19, 24), (24, 24, 24), (25, 24, 24)])
def test_a_product_in_pieces_is_the_product(shape):
    a, b = _rng.normal(size=shape[:2]), _rng.normal(size=shape[1:])
    assert_close(jax.jit(matmul)(a, b), a @ b, 1e-14)
