"""`predict` and `update`, chained by hand, are the filter."""

import jax
import numpy as np
import pytest

import jkf
from tests import oracle
from tests.problems import METHODS, assert_close, assert_fields, model_of, random_problem

PROBLEM = random_problem(inputs=True)
MODEL, EXPECTED = model_of(PROBLEM), oracle.filtered(PROBLEM)
DIAGNOSTICS = "innovation", "innovation_cov", "gain", "nis", "residual", "residual_cov"


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_each_step_gives_that_row_of_the_filter(form):
    belief, total, method = MODEL.prior, 0.0, METHODS[form]
    for k, (y, u) in enumerate(zip(PROBLEM["y"], PROBLEM["u"], strict=True)):
        belief = jkf.predict(MODEL, belief, u, method=method)
        assert_fields(belief, {name: EXPECTED[f"predicted.{name}"][k] for name in ("mean", "cov")})
        belief, row = jkf.update(MODEL, belief, y, u, method=method)
        assert_fields(belief, {name: EXPECTED[name][k] for name in ("mean", "cov")})
        assert_fields(row, {name: EXPECTED[name][k] for name in DIAGNOSTICS})
        total += float(row.log_likelihood)
    assert_close(total, EXPECTED["log_likelihood"])


def test_they_run_inside_a_users_scan():
    def step(belief, row):
        y, u = row
        belief, _ = jkf.update(MODEL, jkf.predict(MODEL, belief, u), y, u)
        return belief, belief.mean

    _, means = jax.lax.scan(step, MODEL.prior, (PROBLEM["y"], PROBLEM["u"]))
    assert_close(means, EXPECTED["mean"])


def test_a_failed_update_warns_and_gives_no_numbers():
    model = MODEL.replace(R=np.zeros((2, 2)))
    known = jkf.Gaussian(np.zeros(3), np.zeros((3, 3)))
    with pytest.warns(jkf.FilterWarning, match="jkf.update.*singular"):
        belief, row = jkf.update(model, known, PROBLEM["y"][0], PROBLEM["u"][0])
    assert np.isnan(belief.mean).all() and row.log_likelihood == -np.inf and not row.status.ok


@pytest.mark.parametrize(
    ("model", "belief", "y", "message"),
    [
        (MODEL.replace(R=jkf.PerStep(np.ones(6))), MODEL.prior, [1, 2], r"R is a PerStep.*replace"),
        (MODEL, MODEL.prior, PROBLEM["y"], "y must be one row.*jkf.filter"),
        (MODEL, MODEL.prior, 1.0, "y must have 2 channel"),
        (MODEL, jkf.Gaussian([0, 0], 1), [1, 2], r"belief must describe one state of shape \(3,\)"),
    ],
)
def test_mistakes_are_refused(model, belief, y, message):
    with pytest.raises(ValueError, match=message):
        jkf.update(model, belief, y, PROBLEM["u"][0])
