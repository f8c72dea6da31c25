"""`forecast` gives the moments of rows that have no measurements."""

import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests import oracle
from tests.problems import assert_close, assert_fields, model_of, random_problem

PROBLEM = random_problem(inputs=True) | {"y": np.full((6, 2), np.nan)}
PROBLEM["Q"] = PROBLEM["Q"] * np.arange(1.0, 7)[:, None, None]


def test_states_and_measurements_match_the_oracle():
    model = model_of(PROBLEM, prior=jkf.Gaussian(np.ones(3), 9.0))
    belief = jkf.Gaussian(PROBLEM["mean"], PROBLEM["cov"])
    result = jkf.forecast(model, belief, 6, PROBLEM["u"])
    joint = oracle.Joint(PROBLEM)
    for name in ("state", "measurement"):
        at = np.stack([getattr(joint, name)(k) for k in range(1, 7)])
        expected = {"mean": joint.mean[at], "cov": joint.cov[at[:, :, None], at[:, None, :]]}
        assert_fields(getattr(result, name), expected)
    table = result.to_dataframe(range(2001, 2007))
    assert_close(table.loc[2006, "y1_std"], expected["cov"][5, 1, 1] ** 0.5)


def test_a_nonlinear_forecast_stops_where_h_is_undefined():
    model = jkf.NonlinearModel(
        f=lambda x, u: x - 1, h=lambda x, u: jnp.log(x), Q=1, R=3, prior=jkf.Gaussian(2.5, 0)
    )
    with pytest.warns(jkf.FilterWarning, match="jkf.forecast: failed at row 2: h or its"):
        result = jkf.forecast(model, model.prior, 4)
    assert_close(result.measurement.mean, np.log([[1.5], [0.5], [np.nan], [np.nan]]))
    assert_close(np.ravel(result.measurement.cov), [3 + 1 / 1.5**2, 3 + 2 / 0.5**2, np.nan, np.nan])


def test_a_linear_forecast_that_overflows_does_not_blame_h():
    model = jkf.LinearModel(F=1e100, Q=0, H=1e150, R=1, prior=jkf.Gaussian(1, 0))
    with pytest.warns(jkf.FilterWarning, match="row 1: the numbers overflowed"):
        jkf.forecast(model, model.prior, 5)


def test_an_input_that_only_the_sensor_reads_is_needed():
    model = jkf.LinearModel(F=1, Q=1, H=1, R=1, D=1, prior=jkf.Gaussian(0, 1))
    with pytest.raises(ValueError, match="u is missing, but the model has D"):
        jkf.forecast(model, model.prior, 3)


@pytest.mark.parametrize(
    ("steps", "error", "message"),
    [
        (0, ValueError, "steps must be at least 1"),
        (6.0, TypeError, "steps must be a Python integer"),
        (4, ValueError, "Q is a PerStep with 6 rows, but the run has 4"),
    ],
)
def test_a_wrong_number_of_steps_is_refused(steps, error, message):
    model = model_of(PROBLEM)
    with pytest.raises(error, match=message):
        jkf.forecast(model, model.prior, steps, PROBLEM["u"][:4])
