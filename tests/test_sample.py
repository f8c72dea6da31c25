"""Posterior paths, whose joint moments over all rows are held to the dense oracle's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jkf
from tests import oracle

DRAWS, KEY = 4000, jax.random.key(0)
Y = np.random.default_rng(1).normal(size=(6, 2))
Y[2], Y[0, 1] = np.nan, np.nan
PROBLEM = dict(
    F=np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.6]]),
    Q=np.diag([0, 0.3, 1]),
    H=np.array([[1, 0, 1], [0, 1, -1.0]]),
    R=np.array([[0.5, 0.2], [0.2, 1]]),
    mean=np.array([1, 0, -1.0]),
    cov=np.diag([4, 1, 2.0]),
    y=Y,
)


def model_of(prior=None):
    prior = prior or jkf.Gaussian(PROBLEM["mean"], PROBLEM["cov"])
    return jkf.LinearModel(**{name: PROBLEM[name] for name in "FQHR"}, prior=prior)


def assert_posterior(paths, problem, unknown=()):
    """Whiten the paths by the exact posterior, and test that they are standard normal."""
    joint = oracle.Joint(problem, unknown=unknown)
    mean, cov, _ = joint.given(joint.steps)
    at = np.concatenate([joint.state(k) for k in range(1, joint.steps + 1)])
    variances, vectors = np.linalg.eigh(cov[np.ix_(at, at)])
    errors = (np.asarray(paths).reshape(len(paths), -1) - mean[at]) @ vectors
    random = variances > 1e-9
    np.testing.assert_allclose(errors[:, ~random], 0, atol=1e-7)
    white, k = errors[:, random] / np.sqrt(variances[random]), random.sum()
    assert len(white) * (white.mean(0) ** 2).sum() < stats.chi2.isf(1e-4, k)
    excess = white.T @ white / len(white) - np.eye(k)
    assert len(white) * (excess**2).sum() / 2 < stats.chi2.isf(1e-4, k * (k + 1) / 2)


def test_each_sequence_of_a_batch_gets_its_own_posterior_and_its_own_noise():
    paths = np.asarray(jkf.sample(KEY, model_of(), np.stack([Y, Y + 3]), draws=DRAWS))
    assert_posterior(paths[0], PROBLEM)
    assert_posterior(paths[1], PROBLEM | {"y": Y + 3})
    assert abs(np.corrcoef(paths[:, :, 0, 0])[0, 1]) < 0.07


@pytest.mark.slow
def test_a_partly_diffuse_start():
    model = model_of(jkf.Diffuse(3, only=[0, 1], rest=jkf.Gaussian(-1, 2)))
    assert_posterior(jkf.sample(KEY, model, Y, draws=DRAWS), PROBLEM, unknown=(0, 1))
    with pytest.warns(jkf.FilterWarning, match="never pins"):
        assert np.isnan(jkf.sample(KEY, model, Y * np.nan, draws=DRAWS)).all()


def test_a_reading_that_the_gate_skips_is_missing():
    y = np.where(np.arange(6)[:, None] == 4, 1e3, Y)
    paths = jkf.sample(KEY, model_of(), y, draws=DRAWS, method=jkf.Method(gate=1 - 1e-9))
    assert_posterior(paths, PROBLEM | {"y": np.where(y == 1e3, np.nan, y)})


def test_a_long_unstable_angle_keeps_its_spread_and_is_wrapped():
    # The state would grow by 1.5^400 in a plain simulation. The filter is the linear one about pi.
    def f(x, u):
        return jnp.pi + 1.5 * jnp.sin(x - jnp.pi)

    space, prior = jkf.spaces.Angles(0), jkf.Gaussian(np.pi, 1e-4)
    model = jkf.NonlinearModel(
        f=f,
        h=lambda x, u: x,
        Q=1e-4,
        R=1e-4,
        prior=prior,
        state_space=space,
        measurement_space=space,
    )
    paths = np.asarray(jkf.sample(KEY, model, np.full(400, np.pi), draws=100))[:, 50:-50]
    assert (np.abs(paths) <= np.pi).all() and 0.4 < (paths > 0).mean() < 0.6
    # The smoothed variance of a long run is the mean of 1 / (|1 - F e^iw|^2 / Q + 1 / R).
    expected = 1e-4 / np.sqrt((2 + 1.5**2) ** 2 - 3**2)
    np.testing.assert_allclose(np.mean((np.pi - np.abs(paths)) ** 2), expected, rtol=0.04)
