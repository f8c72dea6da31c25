"""`smooth(lag=k)`, against the smoothing of each truncated series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests import oracle, problems
from tests.problems import assert_close, assert_fields

NAMES = "mean", "cov", "cross_cov"


def truncated(smooth, y, lag):
    """Row k of `smooth` on the rows up to k + lag. Later rows are hidden, which keeps the shape."""
    rows = np.arange(len(y))[:, None]
    runs = [smooth(np.where(rows <= k + lag, y, np.nan)) for k in range(len(y))]
    return {name: np.array([run[name][k] for k, run in enumerate(runs)]) for name in NAMES}


@pytest.mark.parametrize(("lag", "form"), [(0, "joseph"), (2, "sqrt"), (99, "joseph")])
def test_each_row_is_given_the_rows_up_to_the_lag(lag, form):
    problem = problems.random_problem(inputs=True)
    model, method = problems.model_of(problem), problems.METHODS[form]
    result = jkf.smooth(model, problem["y"], problem["u"], lag=lag, method=method)
    assert result.status
    dense = truncated(lambda y: oracle.smoothed(problem | {"y": y}), problem["y"], lag)
    assert_fields(result, dense)
    assert_close(result.log_likelihoods.sum(), oracle.log_likelihood(problem))


def test_a_batch_with_a_failure_keeps_the_rows_before_it():
    problem = problems.random_problem()
    ys = np.stack([problem["y"]] * 2)
    ys[1, 4] = 1e200
    with pytest.warns(jkf.FilterWarning, match="Sequence 1: failed at row 4"):
        result = jkf.smooth(problems.model_of(problem), ys, lag=2)
    ys[1, 4:] = np.nan
    for k, end in (0, 6), (1, 4):
        dense = truncated(lambda y: oracle.smoothed(problem | {"y": y}), ys[k], 2)
        assert_close(result.mean[k, :end], dense["mean"][:end])
        assert np.isnan(result.mean[k, end:]).all()


def test_after_a_diffuse_start_a_row_is_unknown_until_the_lag_reaches_a_reading():
    model, y = jkf.models.local_level(Q=2.0, R=1.0), np.array([np.nan, np.nan, 4, 8, 1])
    result = jkf.smooth(model, y, lag=1)
    # Row 1 is one step from the first reading. Row 2 has its own, and one of variance Q + R.
    assert_close(result.cov[:3, 0, 0], [np.inf, 3, 0.75])
    assert_close(result.mean[1:3, 0], [4, 5])


@pytest.mark.slow
def test_a_nonlinear_model_and_its_gradient():
    y = np.sin(np.arange(6.0))[:, None]

    def smooth(Q, y, lag=None):
        model = jkf.NonlinearModel(
            f=lambda x, u: x + jnp.sin(x), h=lambda x, u: jnp.sin(x), Q=Q, R=0.1,
            prior=jkf.Gaussian(3.0, 0.2), state_space=jkf.spaces.Angles(0),
        )  # fmt: skip
        result = jkf.smooth(model, y, lag=lag)
        return {name: getattr(result, name) for name in NAMES}

    whole = jax.jit(smooth)
    expected = [truncated(lambda y, Q=Q: whole(Q, y), y, 2) for Q in (0.3, 0.3 + 1e-6, 0.3 - 1e-6)]

    def summed(Q):
        result = smooth(Q, y, 2)
        return result["cov"].sum(), result

    slope, result = jax.jit(jax.grad(summed, has_aux=True))(0.3)
    for name in NAMES:
        assert_close(result[name], expected[0][name])
    assert_close(slope, (expected[1]["cov"] - expected[2]["cov"]).sum() / 2e-6, 1e-7)


@pytest.mark.parametrize("lag", [-1, 1.5, True])
def test_a_lag_is_a_count(lag):
    with pytest.raises((TypeError, ValueError), match="lag must be"):
        jkf.smooth(jkf.models.local_level(Q=1, R=1), [1.0, 2.0], lag=lag)
