"""`simulate` draws from the model's joint distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests import oracle
from tests.problems import assert_close, covariance, model_of, random_problem

KEY, RUNS = jax.random.key(0), 20_000
BASE = random_problem(inputs=True)
_rng = np.random.default_rng(0)
SINGULAR = BASE | {"Q": covariance(_rng, 3, 1), "cov": np.zeros((3, 3)), "R": np.zeros((2, 2))}


@jax.jit
def many(model):
    return jax.vmap(lambda key: jkf.simulate(key, model, 6, BASE["u"]))(jax.random.split(KEY, RUNS))


@pytest.mark.parametrize("problem", [BASE, SINGULAR], ids=["regular", "singular"])
def test_draws_have_the_joint_moments(problem):
    draws = np.concatenate([np.reshape(a, (RUNS, -1)) for a in many(model_of(problem))], axis=1)
    joint = oracle.Joint(problem)
    mean, cov = joint.mean[3:], joint.cov[3:, 3:]
    variances = np.diagonal(cov)
    assert (np.abs(draws.mean(0) - mean) < 4.5 * np.sqrt(variances / RUNS)).all()
    errors = np.sqrt((np.outer(variances, variances) + cov**2) / RUNS)
    assert (np.abs(np.cov(draws.T) - cov) < 4.5 * errors).all()


def test_singular_noise_stays_in_its_range():
    x, y = map(np.asarray, many(model_of(SINGULAR)))
    assert_close(y, x @ BASE["H"].T + BASE["u"] @ BASE["D"].T + BASE["r_mean"], 1e-13)
    noise = x[:, 1:] - x[:, :-1] @ BASE["F"].T - BASE["u"][1:] @ BASE["B"].T - BASE["q_mean"]
    assert np.abs(noise @ np.linalg.eigh(SINGULAR["Q"])[1][:, :2]).max() < 1e-12


def test_an_infinite_variance_is_drawn_as_missing():
    y = np.asarray(many(model_of(BASE, R=np.diag([np.inf, 1.0])))[1])
    assert np.isnan(y[..., 0]).all() and np.isfinite(y[..., 1]).all()


def test_the_gradient_is_right_in_a_direction_that_keeps_the_rank():
    def total(factor):
        model = model_of(SINGULAR, Q=jnp.outer(factor, factor))
        return (jkf.simulate(KEY, model, 6, BASE["u"])[1] ** 2).sum()

    both = jax.jit(jax.value_and_grad(total))
    factor, direction = np.array([0.5, -1.0, 2.0]), np.array([1.0, 0.3, -0.7])
    ends = [float(both(factor + step * direction)[0]) for step in (1e-5, -1e-5)]
    assert_close(np.vdot(both(factor)[1], direction), (ends[0] - ends[1]) / 2e-5, 1e-7)


def test_noise_enters_and_angles_wrap():
    model = jkf.NonlinearModel(
        f=lambda x, u, w: x + 1 + 2 * w[1],
        h=lambda x, u, v: x + 3 * v,
        Q=[5.0, 0.01],
        R=[0.01],
        prior=jkf.Gaussian(0, 0),
        noise_in_f=True,
        noise_in_h=True,
        state_space=jkf.spaces.Angles(0),
        measurement_space=jkf.spaces.Angles(0),
    )
    x, y = map(np.ravel, jkf.simulate(KEY, model, RUNS))
    assert 3.1 < np.abs([x, y]).max() <= np.pi
    noises = np.angle(np.exp(1j * np.array([np.diff(x) - 1, (y - x)[1:]])))
    np.testing.assert_allclose(noises.std(1), [0.2, 0.3], rtol=4.5 / np.sqrt(2 * RUNS))


def test_overflow_warns_and_a_raw_key_is_accepted():
    model = jkf.LinearModel(F=1e200, Q=0, H=1, R=1, prior=jkf.Gaussian(1, 0))
    with pytest.warns(jkf.FilterWarning, match="row 1 is not finite"):
        jkf.simulate(jax.random.PRNGKey(0), model, 3)


def test_a_diffuse_prior_is_refused():
    with pytest.raises(ValueError, match="Diffuse, and an unknown state cannot be drawn"):
        jkf.simulate(KEY, model_of(BASE, prior=jkf.Diffuse(3)), 6, BASE["u"])
