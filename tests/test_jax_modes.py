"""Ordinary JAX, in the user's functions and around jkf's calls."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jkf

LEVEL = jkf.models.local_level(Q=3.0, R=1.0, prior=jkf.Gaussian(0, 1))
Y = np.random.default_rng(0).normal(size=40).cumsum()


def test_indexing_that_is_defined_out_of_range_is_accepted():
    def h(x, u):
        parts = (
            jnp.insert(x, 3, 1.0),
            jnp.repeat(x, np.array([2, 1, 0])),
            jnp.take(x, np.array([1, 5]), mode="clip"),
            jax.ops.segment_sum(x, np.array([0, 1, -1]), 2),
        )
        return jnp.concatenate(parts)

    mean = np.array([1.0, 2, 3])
    model = jkf.NonlinearModel(f=lambda x, u: x, Q=1, h=h, R=1, prior=jkf.Gaussian(mean, 1))
    assert_allclose(jkf.filter(model, np.zeros((1, 11))).innovation[0], -h(mean, None))


@pytest.mark.core
def test_an_f_that_integrates_with_odeint_filters_and_has_a_gradient():
    def by_odeint(rate):
        def f(x, u):
            return odeint(lambda x, t: -rate * x, x, jnp.array([0, 0.5]))[1]

        model = jkf.NonlinearModel(f=f, Q=3.0, h=lambda x, u: x, R=1.0, prior=LEVEL.prior)
        return jkf.log_likelihood(model, Y)

    def exact(rate):
        return jkf.log_likelihood(LEVEL.replace(F=jnp.exp(-rate / 2)), Y)

    assert_allclose(*(jax.jit(jax.value_and_grad(g))(0.4) for g in (by_odeint, exact)), rtol=1e-5)


def test_an_optimiser_with_a_key_in_its_state():
    optimizer = optax.noisy_sgd(0.5, eta=1e-9, key=jax.random.key(0))
    with pytest.warns(jkf.FilterWarning, match="out of steps"):
        fit = jkf.tune(LEVEL, Y, optimizer=optimizer, max_steps=5)
    assert fit.history[-1] > fit.history[0]


@pytest.mark.core
def test_strict_promotion_and_a_symbolic_length():
    expected = jkf.filter(LEVEL, Y).mean
    with jax.numpy_dtype_promotion("strict"):
        assert_allclose(jkf.filter(LEVEL, Y).mean, expected)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("t, 1"), Y.dtype)
    exported = jax.export.export(jax.jit(lambda y: jkf.filter(LEVEL, y).mean))(shape)
    assert_allclose(exported.call(Y[:7, None]), expected[:7])


def test_blocks_do_not_change_a_study_with_an_rbg_key():
    key = jax.random.key(0, impl="rbg")
    a, b = (jkf.monte_carlo(key, LEVEL, steps=3, runs=4, block_size=n).nees for n in (4, 2))
    assert_allclose(a, b)


def test_a_forecast_from_a_batch():
    batch = jkf.filter(LEVEL, np.stack([Y, -2 * Y])[..., None])
    ahead = jkf.forecast(LEVEL, batch.last, 3).state
    assert_allclose(ahead.mean, np.repeat(batch.mean[:, -1:], 3, axis=1))
    assert_allclose(ahead.cov[..., 0, 0], batch.cov[:, -1, 0] + np.array([[3, 6, 9]]))


@pytest.mark.parametrize("verb", [jkf.filter, jkf.smooth])
def test_a_failed_sequence_leaves_the_gradient_of_the_others_means_alone(verb):
    y = np.array([[2.0, 2.1, 1.9], [-50.0, 2.0, 2.0]])[..., None]

    def first(R):
        model = jkf.NonlinearModel(
            f=lambda x, u: x, Q=0.1, h=lambda x, u: jnp.sqrt(x), R=R, prior=jkf.Gaussian(4, 1)
        )
        result = verb(model, y)
        return result.mean[0].sum(), result.status.ok

    both = jax.jit(jax.value_and_grad(first, has_aux=True))
    (_, ok), slope = both(0.5)
    assert ok.tolist() == [True, False]
    assert_allclose(slope, (both(0.5 + 1e-6)[0][0] - both(0.5 - 1e-6)[0][0]) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(("size", "variance"), [(5, np.pi**2 / 3), (3, 10.0)])
def test_unscented_keeps_the_variance_of_an_unknown_heading(size, variance):
    angle = jkf.spaces.Angles(0)
    model = jkf.NonlinearModel(
        f=lambda x, u: x,
        Q=0,
        h=lambda x, u: x[:1],
        R=0.01,
        prior=jkf.Gaussian(np.zeros(size), [variance] + [1.0] * (size - 1)),
        state_space=angle,
        measurement_space=angle,
    )
    result = jkf.filter(model, [2.0], method=jkf.Method(linearize=jkf.Unscented()))
    assert_allclose(result.predicted.cov[0, 0, 0], variance)
    assert_allclose(result.mean[0, 0], 2 * variance / (variance + 0.01))
