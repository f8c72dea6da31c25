"""New numbers of the same shapes never recompile."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jkf
from tests.problems import assert_close

pytestmark = pytest.mark.core


def move(rate, x, u):
    return rate * x


def look(x, u):
    return jnp.sin(x)


def linear(a):
    return jkf.LinearModel(F=a, Q=jkf.PerStep([a, a]), H=[[a]], R=a, prior=jkf.Gaussian(a, a))


def diffuse(a):
    prior = jkf.Diffuse(2, only=[0], rest=jkf.Gaussian(a, a))
    return jkf.LinearModel(F=np.eye(2) * a, Q=a, H=[[1, a]], R=a, prior=prior)


def nonlinear(a):
    return jkf.NonlinearModel(
        f=Partial(move, float(a)),
        h=look,
        Q=a,
        R=a,
        prior=jkf.Gaussian(a, a),
        state_space=jkf.spaces.Angles(0),
    )


@pytest.mark.parametrize("build", [linear, diffuse, nonlinear])
def test_models_with_new_numbers_are_the_same_argument_to_jit(build):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def variance(model, method):
        return jax.tree.leaves(model.R)[0]

    for a in (0.5, 2.0, np.float64(3.0), jnp.asarray(4.0)):
        assert variance(build(a), jkf.Method(form="sqrt")) == a


def test_no_verb_compiles_again(caplog):
    calls = []

    def f(rate, x, u):
        calls.append(rate)
        return rate * x + u

    def everything(a, seed):
        model, y, u = nonlinear(a).replace(f=Partial(f, a)), [a, np.nan], np.array([a, a])
        result = jkf.filter(model, y, u, method=jkf.Method(gate=1 - a / 1e6))
        jkf.smooth(model, y, u)
        jkf.log_likelihood(model, y, u)
        jkf.forecast(model, result.last, 2, u)
        jkf.simulate(jax.random.key(seed), model, 2, u)
        jkf.update(model, jkf.predict(model, result.last, a), a, a)
        assert_close(np.asarray(result.predicted.mean)[0], [a * a + a])

    with jax.log_compiles():
        everything(0.5, 0)
        assert calls and "Compiling" in caplog.text
        calls.clear()
        caplog.clear()
        everything(0.75, 1)
    assert len(calls) == 2  # for the new model: once for rows of u, and once for predict's u
    assert "Compiling" not in caplog.text
