"""The `Stationary` prior, against SciPy's Lyapunov solver and the dense oracle."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

import jkf
from tests import oracle

Y = np.random.default_rng(0).normal(size=(8, 1))
H, Q = np.array([[1.0, 0.5, -1]]), np.diag([1.0, 0, 2])


def stable(seed, radius):
    F = np.random.default_rng(seed).normal(size=(3, 3))
    return F * radius / np.abs(np.linalg.eigvals(F)).max()


def model_of(F, prior=None, **more):
    return jkf.LinearModel(F=F, Q=Q, H=H, R=0.5, prior=prior or jkf.Stationary(), **more)


@given(st.integers(0, 99), st.floats(0, 0.9999))
def test_the_prior_is_the_fixed_point(seed, radius):
    F, drive = stable(seed, radius), np.array([1.0, -2, 0.5])
    model = model_of(F, q_mean=drive)
    belief = jkf.predict(model, model.prior)
    np.testing.assert_allclose(belief.cov, solve_discrete_lyapunov(F, Q), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(belief.mean, np.linalg.solve(np.eye(3) - F, drive), rtol=1e-8)


def test_the_likelihood_and_its_gradient_pass_through_the_prior():
    def exact(F):
        cov = jnp.linalg.solve(np.eye(9) - jnp.kron(F, F), Q.ravel()).reshape(3, 3)
        return oracle.log_likelihood(dict(F=F, Q=Q, H=H, R=0.5, mean=np.zeros(3), cov=cov, y=Y))

    ours = jax.jit(jax.value_and_grad(lambda F: jkf.log_likelihood(model_of(F), Y)))
    expected = jax.jit(jax.value_and_grad(exact))(stable(1, 0.9))
    for got, wanted in zip(ours(stable(1, 0.9)), expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-9)
    assert ours(stable(1, 1.001))[0] == -np.inf


def test_it_can_be_the_rest_of_a_diffuse_prior_and_follows_a_new_q():
    F = np.array([[0.5, 0, 0.2], [1, 1, 0], [0.3, 0, -0.4]])
    model = model_of(F, jkf.Diffuse(3, only=[1], rest=jkf.Stationary()))
    model = pickle.loads(pickle.dumps(model)).replace(Q=3 * Q)
    cov, rest = np.zeros((3, 3)), np.ix_([0, 2], [0, 2])
    cov[rest] = solve_discrete_lyapunov(F[rest], 3 * Q[rest])
    problem = dict(F=F, Q=3 * Q, H=H, R=0.5, mean=np.zeros(3), cov=cov, y=Y)
    expected = oracle.log_likelihood(problem, unknown=(1,))
    np.testing.assert_allclose(jkf.log_likelihood(model, Y), expected, rtol=1e-10)


@pytest.mark.parametrize("F", [1.0, -1.0, 1.2])
def test_a_traced_unstable_model_fails_with_the_reason(F):
    status = status_for(F)
    assert not status and "Stationary" in str(status) and "not stable" in str(status)


@jax.jit
def status_for(F):
    return jkf.filter(jkf.LinearModel(F=F, Q=1, H=1, R=1, prior=jkf.Stationary()), Y).status


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: model_of(stable(0, 1.25)), "eigenvalue of size 1.25"),
        (lambda: model_of(np.eye(3) / 2).replace(F=np.eye(3)), "not stable"),
        (lambda: model_of(jkf.PerStep(np.zeros((8, 3, 3)))), "F changes with time"),
        (lambda: model_of(np.eye(3) / 2, B=np.ones((3, 1))), "q_mean"),
        (lambda: model_of(stable(0, 0.5), jkf.Diffuse(3, [0], jkf.Stationary())), "component 1"),
        (lambda: jkf.Diffuse(3, rest=jkf.Stationary()), "every component is unknown"),
        (lambda: jkf.NonlinearModel(f=abs, h=abs, Q=1, R=1, prior=jkf.Stationary()), "LinearModel"),
    ],
)
def test_a_model_with_no_stationary_distribution_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
