"""Held-out scores, against the dense oracle."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jkf
from tests import oracle
from tests.problems import model_of, random_problem

PROBLEM = random_problem(3, m=3, inputs=True)  # R is correlated
MODEL, Y, U = model_of(PROBLEM), PROBLEM["y"], PROBLEM["u"]
HELD = np.zeros(Y.shape, bool)
HELD[2], HELD[3], HELD[4, 0], HELD[1, :2] = True, True, True, True


@pytest.mark.parametrize("smooth", [False, True])
def test_each_row_is_predicted_as_the_oracle_predicts_it(smooth):
    joint = oracle.Joint(PROBLEM | {"y": np.where(HELD, np.nan, Y)})
    innovation, nis, total = np.full(Y.shape, np.nan), np.full(len(Y), np.nan), 0
    for k in (1, 2, 4):  # row 3 has no reading
        scored = HELD[k] & ~np.isnan(Y[k])
        mean, cov, _ = joint.given(len(Y) if smooth else k + 1)
        at = joint.measurement(k + 1)[scored]
        innovation[k, scored] = v = Y[k, scored] - mean[at]
        nis[k] = v @ np.linalg.solve(cov[np.ix_(at, at)], v)
        total += scipy.stats.multivariate_normal(cov=cov[np.ix_(at, at)]).logpdf(v)
    got = jkf.score(MODEL, Y, U, holdout=HELD, smooth=smooth)
    assert_allclose(got.innovation, innovation)
    assert_allclose(got.nis, nis)
    assert_allclose(got.rmse, np.sqrt(np.nanmean(innovation**2, 0)))
    assert_allclose(got.log_likelihood, total)
    assert f"{'smoother' if smooth else 'filter'}: 5 held-out readings in 3 rows" in str(got)


def test_the_gradient_of_a_batch_has_its_closed_form():
    def total(R):  # the one reading used leaves the state N(y / (1 + R), R / (1 + R))
        model = jkf.LinearModel(F=1, Q=0, H=1, R=R, prior=jkf.Gaussian(0, 1))
        y = np.array([[2.0, 4.0], [0.0, 1.0]])[..., None]
        return jkf.score(model, y, holdout=[False, True]).log_likelihood.sum()

    def exact(R):
        spread = (R + R / (1 + R)) ** 0.5
        return jax.scipy.stats.norm.logpdf(
            np.array([4, 1]), np.array([2, 0]) / (1 + R), spread
        ).sum()

    assert_allclose(*(jax.jit(jax.value_and_grad(g))(0.7) for g in (total, exact)))


@pytest.mark.parametrize(
    ("holdout", "message"),
    [
        ([1, 2], "must be booleans"),
        ([True] * 5, "must have one of the shapes"),
        (np.arange(6) == 3, "marks no reading"),
    ],
)
def test_a_bad_holdout_is_refused(holdout, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkf.score(MODEL, Y, U, holdout=holdout)
