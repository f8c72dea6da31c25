"""The update with a block-diagonal R, and rows with no reading, against the dense oracle."""

import jax
import numpy as np
import pytest

import jkf
from jkf._model.wrappers import Blocks
from tests import oracle
from tests.problems import METHODS, assert_close, assert_fields, covariance, random_problem, run

BLOCK, COUNT = covariance(np.random.default_rng(3), 3), 6
PROBLEM = random_problem(2, n=3, m=3 * COUNT) | {"R": np.kron(np.eye(COUNT), BLOCK)}
PROBLEM["y"][2, 4:11] = np.nan  # parts of two blocks, and the whole of one between them


@pytest.mark.parametrize("form", METHODS)
def test_every_form_matches_the_whole_matrix(form):
    options = {"method": METHODS[form], "R": Blocks(BLOCK, COUNT)}
    assert_fields(run(jkf.smooth, PROBLEM, **options), oracle.smoothed(PROBLEM))


def test_every_filtered_field_matches_the_whole_matrix():
    assert_fields(run(jkf.filter, PROBLEM, R=Blocks(BLOCK, COUNT)), oracle.filtered(PROBLEM))


def test_the_gradient_matches_differences_of_the_oracle():
    direction = covariance(np.random.default_rng(4), 3)

    def exact(step):
        R = np.kron(np.eye(COUNT), BLOCK + step * direction)
        return oracle.log_likelihood(PROBLEM | {"R": R})

    def value(step):
        return run(jkf.log_likelihood, PROBLEM, R=Blocks(BLOCK + step * direction, COUNT))

    slope = np.dot([1, -8, 0, 8, -1], [exact(1e-4 * k) for k in range(-2, 3)]) / 12e-4
    assert_close(jax.jit(jax.grad(value))(0.0), slope, 1e-7)


def test_copies_of_one_noiseless_reading_make_s_singular():
    R = Blocks(np.outer([0.3, 0.7], [0.3, 0.7]), 2)
    H = [[0.3], [0.7], [1.0], [2.0]]
    model = jkf.LinearModel(F=1, Q=1, H=H, R=R, prior=jkf.Gaussian(0, 1))
    with pytest.warns(jkf.FilterWarning, match="singular"):
        assert not jkf.filter(model, np.ones((3, 4))).status.ok
