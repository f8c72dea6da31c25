"""`@`, `.at[]` and fancy indexing in f and h are replaced by operations that mean the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jkf
from jkf._xla.rewrite import fusable
from tests import oracle
from tests.problems import assert_close, assert_fields, random_problem

pytestmark = pytest.mark.core

A = np.arange(12.0).reshape(3, 4) - 5
X = np.array([0.5, -1.5, 2.0, 3.0])
REPLACED = {
    "matrix @ vector": lambda x: A @ x,
    "vector @ matrix": lambda x: x[:3] @ A,
    "vector @ vector": lambda x: x @ x,
    "matrix @ matrix": lambda x: jnp.outer(x, x) @ A.T,
    "integer matrix": lambda x: A.astype(int) @ x,
    "inside jit": lambda x: jax.jit(lambda z: A @ z.at[0].set(z[1]))(x),
    "set": lambda x: x.at[-1].set(x[0] ** 2),
    "set a slice": lambda x: x.at[1:3].set(x[:2] * x[2:]),
    "set a column": lambda x: jnp.asarray(A).at[:, 2].set(x[:3]),
    "add": lambda x: x.at[jnp.array([3, 0])].add(x[:2]),
    "subtract": lambda x: x.at[2].subtract(x[0]),
    "multiply": lambda x: x.at[1].multiply(x[0]),
    "fancy": lambda x: x[np.array([2, 2, -1, 0])],
    "fancy on two axes": lambda x: jnp.outer(x, x)[jnp.array([0, 3]), jnp.array([1, 2])],
    "mask": lambda x: x[np.array([True, False, True, False])],
    "beside a custom derivative": lambda x: jax.nn.relu(A @ x),
}
KEPT = {
    "colliding adds": lambda x: x.at[jnp.array([1, 1])].add(x[:2]),
    "dropped": lambda x: x.at[jnp.array([1, 9])].set(x[:2], mode="drop"),
    "filled": lambda x: x.at[jnp.array([1, 9])].get(mode="fill", fill_value=7),
    "traced index": lambda x: x.at[jnp.argmin(x)].set(x[jnp.argsort(x)][2]),
    "batched product": lambda x: jnp.einsum("bi,bi->b", x.reshape(2, 2), x.reshape(2, 2)),
    "in a loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, z: A.T @ (A @ z), A.T @ x[:3]),
}


@pytest.mark.parametrize("name", REPLACED | KEPT)
def test_values_and_jacobians_are_those_of_plain_jax(name):
    function = (REPLACED | KEPT)[name]
    both = jax.jit(lambda x: [(g(x), jax.jacfwd(g)(x)) for g in (fusable(function), function)])
    for actual, expected in zip(*both(X), strict=True):
        assert actual.dtype == expected.dtype
        assert_close(actual, expected, 1e-14)


@pytest.mark.parametrize("name", REPLACED)
def test_nothing_that_stops_fusion_is_left_in_the_backward_pass(name):
    text = str(jax.make_jaxpr(jax.grad(lambda x: fusable(REPLACED[name])(x).sum()))(X))
    assert "dot_general" not in text and "scatter" not in text


def test_a_linear_model_written_with_them_filters_exactly():
    problem = random_problem()
    order = np.array([2, 0, 1])

    def f(x, u):
        moved = problem["F"] @ x
        return jnp.zeros(3).at[0].set(moved[0]).at[1:].add(moved[1:])

    model = jkf.NonlinearModel(
        f=f,
        h=lambda x, u: x[order] @ problem["H"].T[order],
        Q=problem["Q"],
        R=problem["R"],
        prior=jkf.Gaussian(problem["mean"], problem["cov"]),
    )
    assert_fields(jkf.filter(model, problem["y"]), oracle.filtered(problem))


OPERATIONS = ["set", "add", "subtract", "multiply", "divide", "power", "min", "max", "apply", "get"]


@given(
    operation=st.sampled_from(OPERATIONS),
    index=st.one_of(
        st.integers(-4, 4),
        st.lists(st.integers(-4, 4), min_size=1, max_size=3).map(np.array),
        st.tuples(st.just(slice(None, None, 2)), st.integers(-5, 5)),
        st.tuples(*[st.lists(st.integers(-4, 4), min_size=2, max_size=2).map(np.array)] * 2),
    ),
    mode=st.sampled_from([None, "clip", "drop", "fill"]),
)
@settings(max_examples=60)
def test_any_indexed_operation_keeps_its_value(operation, index, mode):
    def function(x):
        argument = {"get": (), "apply": (jnp.exp,)}.get(operation, (x[0, 0],))
        return getattr(x.at[index], operation)(*argument, mode=mode)

    x = jnp.asarray(np.abs(A) + 0.5)
    actual, expected = jax.jit(lambda x: (fusable(function)(x), function(x)))(x)
    assert_close(actual, expected, 1e-14)
