"""Blocks of runs with the runs on the last axis, against plain `vmap`; and batches on all cores."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jkf
from jkf._base import threads
from jkf._engine import pieces
from jkf._xla import last_axis, limits
from jkf._xla.loops import in_any_run
from jkf._xla.runs import over_runs
from jkf._xla.runs_last import runs_last
from tests import oracle
from tests.problems import assert_fields, model_of, random_problem

MANY = 10**6  # rows, enough for the layout to be used


@jax.custom_vjp
def doubled_gradient(a):
    return a


doubled_gradient.defvjp(lambda a: (a, None), lambda _, change: (2 * change,))


@jax.custom_jvp
def tripled_slope(a):
    return a


tripled_slope.defjvps(lambda change, *_: 3 * change)


def index(a):
    return jnp.argmax(a[0])


def swapping_scan(a, b):
    """What differs between the runs reaches the last part of the carry only in the third pass."""
    carry, rows = lax.scan(
        lambda c, row: ((c[0] + row, c[0], c[1]), c[2]), (b[0], b[1], b[2]), a, reverse=True
    )
    return rows + jnp.stack(carry)


# Each takes two 3 x 3 matrices, of which either may be shared by the runs, and returns another.
OPERATIONS = [
    lambda a, b: a * b[0, 1] - b[:1] / (2 + a**2),
    lambda a, b: jnp.sin(a) * jnp.cos(b) + jnp.arctan2(a, b[1, 1]) + jnp.log(1 + b * b),
    lambda a, b: jnp.where(a[0, 0] > 0, a, b) + jnp.where(a > b, 1, jnp.round(b)),
    lambda a, b: lax.clamp(-abs(b[0, 0]), a, 1.0) + jnp.exp(-abs(b)) ** jnp.tanh(a[0, 0]),
    lambda a, b: a.T + b[::-1] + a.sum(0)[:, None] + b.max() + (a > 0).any(1)[None] * b.prod(),
    lambda a, b: jnp.concatenate([a[:, ::2], b[:, 1:2]], 1) + jnp.stack([*a[:2], b[2]], -1),
    lambda a, b: jnp.hstack(jnp.split(a, [1], 1)[::-1]) + b.reshape(9)[::-1].reshape(3, 3),
    lambda a, b: lax.reshape(a, (3, 3), (1, 0)) + jnp.tile(b[0], (3, 1)) + jnp.cumsum(a, 1),
    lambda a, b: lax.pad(a[:2, :2], b[0, 0], [(0, 0, 1), (1, 0, 0)]),
    lambda a, b: lax.dynamic_slice_in_dim(a, index(b), 1) + b[index(a)][:, None],
    lambda a, b: lax.dynamic_update_slice_in_dim(a, b[:1], index(b), 0),
    lambda a, b: a.at[index(b), 1].add(b[0, 0]) + jnp.sort(b, 0),
    lambda a, b: a @ b + jnp.linalg.solve(a @ a.T + np.eye(3), b),
    lambda a, b: lax.cond(b[0, 0] > 0, lambda: a * b, lambda: jnp.ones((3, 3))),
    lambda a, b: lax.switch(index(b), [lambda: a, lambda: b, lambda: a - b]),
    lambda a, b: lax.cond(in_any_run(b[0, 0] > 1), lambda: a + 1, lambda: b),
    lambda a, b: lax.while_loop(lambda c: abs(c).max() > 0.5, lambda c: c / 2, a) + b,
    lambda a, b: lax.fori_loop(0, 3, lambda k, c: c.at[k].set(c[k] * b[k]), a),
    swapping_scan,
    lambda a, b: jax.checkpoint(jnp.multiply)(tripled_slope(a), doubled_gradient(b)),
    lambda a, b: (
        lax.optimization_barrier((a, b))[1] + (a.astype(np.int32) << 1) + jnp.fft.fft(a).real
    ),
    lambda a, b: b + jax.random.normal(jax.random.key(index(a)), (3, 3)),
]


def assert_matches_vmap(function, own):
    traced = jax.make_jaxpr(function)(own[0])
    found = jax.jit(lambda own: runs_last(traced.jaxpr, traced.consts, [own]))(own)
    for one, other in zip(found, jax.jit(jax.vmap(function))(own), strict=True):
        assert one.dtype == other.dtype
        assert_allclose(one, other, rtol=1e-10, atol=1e-12)


@pytest.mark.core
def test_each_operation_matches_vmap_whichever_operand_is_shared():
    shared, *own = np.random.default_rng(0).normal(size=(4, 3, 3))  # as many runs as rows

    def function(a):
        pairs = (a, a[::-1] - 0.3), (a, jnp.asarray(shared)), (jnp.asarray(shared), a)
        return [jnp.stack([operation(*pair) for pair in pairs]) for operation in OPERATIONS]

    assert_matches_vmap(function, np.stack(own))


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_match_vmap(seed):
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(2, 3, 3)), rng.normal(size=(rng.integers(1, 6), 3, 3))
    program = [(rng.integers(len(OPERATIONS)), *rng.integers(3 + k, size=2)) for k in range(8)]

    def body(carry, a):
        values = [*carry, a]
        for operation, first, second in program:
            values.append(jnp.tanh(OPERATIONS[operation](values[first], values[second])))
        return (values[-1], values[-2]), values[3:]

    assert_matches_vmap(lambda a: lax.scan(body, tuple(shared), jnp.stack([a, -a.T]))[1], own)


def test_an_operation_with_an_unknown_parameter_is_left_to_vmap(monkeypatch):
    monkeypatch.setitem(last_axis.RULES, "transpose", last_axis.Rule(lambda *_: 1 / 0, "other"))
    assert_matches_vmap(lambda a: [a.T], np.arange(24.0).reshape(2, 3, 4))


def recursion(rate, rows):
    def step(x, row):
        x = jnp.sin(tripled_slope(rate * x)) + doubled_gradient(row * rate)
        return x, x

    return lax.scan(step, rows[0], rows)[1]


def test_derivatives_keep_their_custom_rules_under_an_outer_vmap():
    rates, rows = np.array([0.5, 0.9]), np.random.default_rng(0).normal(size=(150, 4))

    def results(mapped):
        def total(rate):
            return jnp.square(mapped(lambda own: recursion(rate, own))).sum()

        return jax.jit(jax.vmap(lambda r: (total(r), jax.grad(total)(r))))(rates)

    expected = results(lambda function: jax.vmap(function)(rows))
    assert_allclose(results(lambda function: over_runs(function, rows, MANY)), expected, rtol=1e-12)


ROBOT = jkf.NonlinearModel(
    f=lambda x, u: x + 0.1 * jnp.stack([jnp.cos(x[2]), jnp.sin(x[2]), u[0]]),
    h=lambda x, u: jnp.stack(
        [jnp.hypot(x[0] - 3, x[1] - 4), jnp.arctan2(4 - x[1], 3 - x[0]) - x[2]]
    ),
    Q=1e-3,
    R=np.array([[0.1, 0.01], [0.01, 0.1]]),
    prior=jkf.Gaussian(np.zeros(3), 0.01),
    measurement_space=jkf.spaces.Angles(1),
)
_rng = np.random.default_rng(0)
Y = np.array([5, 0.9]) + 0.3 * _rng.normal(size=(35, 6, 2))
Y[_rng.random(Y.shape) < 0.2] = np.nan
U = _rng.normal(size=(35, 6, 1))


@pytest.fixture
def small_is_large(monkeypatch):
    """Treat a few rows as a large batch is treated."""
    monkeypatch.setattr(limits, "FEWEST_ROWS_LAID_OUT", 1)
    monkeypatch.setattr(pieces, "ROWS_IN_A_PIECE", 1)


@pytest.mark.core
def test_an_ensemble_is_its_runs_on_any_number_of_cores(small_is_large, monkeypatch):
    results = []
    for count in (1, 2, 5):
        monkeypatch.setattr(pieces, "cores", lambda count=count: count)
        results.append(jkf.filter(ROBOT, Y, jkf.PerRun(U)))
        jax.tree.map(assert_array_equal, results[-1], results[0])
    for k in range(len(Y)):
        alone = jkf.filter(ROBOT, Y[k], U[k])
        for name in ("mean", "cov", "innovation", "gain", "log_likelihood"):
            together = np.asarray(getattr(results[0], name))[k]
            assert_allclose(together, getattr(alone, name), rtol=1e-10, atol=1e-14)


def test_a_linear_batch_in_pieces_is_smoothed_as_the_dense_answer_is(small_is_large):
    problem = random_problem()
    y = problem["y"] + np.random.default_rng(0).normal(size=(257, 6, 2))
    result = jkf.smooth(model_of(problem), y)
    for k in (0, 127, 128, 129, 256):
        assert_fields(result, oracle.smoothed(problem | {"y": y[k]}), index=k)


def test_pieces_keep_the_settings_of_the_callers_thread(small_is_large, monkeypatch):
    monkeypatch.setattr(pieces, "cores", lambda: 2)
    pools = []
    monkeypatch.setattr(threads.ThreadPoolExecutor, "__enter__", lambda p: pools.append(p) or p)
    y = np.arange(5.0)[:, None, None] + np.array([[0.0], [np.nan]])
    y[4] = np.nan
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        found = jkf.log_likelihood(jkf.models.local_level(Q=1, R=2, prior=jkf.Gaussian(0, 1)), y)
    assert pools
    assert found.dtype == np.float32
    assert_allclose(found, np.nan_to_num(-(np.log(8 * np.pi) + y[:, 0, 0] ** 2 / 4) / 2), rtol=1e-6)


def test_a_batch_in_pieces_is_refused_by_its_whole_size(small_is_large, monkeypatch):
    monkeypatch.setenv("JKF_MEMORY_LIMIT", "1000")
    with pytest.raises(MemoryError, match="35 sequence"):
        jkf.smooth(ROBOT, Y, U[0])


def loop_types(function, *args, platform="cpu"):
    """Return the shapes of the floats that the loops of a lowered call carry."""
    text = jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()
    loops = "".join(line for line in text.splitlines() if "stablehlo.while" in line)
    return set(re.findall(r"tensor<([\dx]+)xf64>", loops))


@pytest.mark.core
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_large_ensemble_is_lowered_with_its_runs_last(platform):
    y, u = np.zeros((128, 200, 2)), np.zeros((200, 1))
    assert "3x3x64" in loop_types(jkf.log_likelihood, ROBOT, y, u, platform=platform)


@pytest.mark.core
def test_a_large_linear_batch_with_one_set_of_gaps_has_one_covariance():
    model = jkf.LinearModel(F=np.eye(3), Q=1, H=np.ones((1, 3)), R=1, prior=ROBOT.prior)
    y = np.zeros((128, 200, 1))
    for function in (jkf.log_likelihood, jax.grad(lambda m, y: jkf.log_likelihood(m, y).sum())):
        types = loop_types(lambda model, function=function: function(model, y), model)
        assert "3x3" in types
        assert not [
            t for t in types if re.fullmatch(r"(200x)?(3x3x(32|64|128)|(32|64|128)x3x3)", t)
        ]


def test_a_fit_in_pieces_finds_the_closed_form(small_is_large):
    """With no state to estimate and a penalty of 1 / 2R, the best R is (sum y^2 + 1) / count."""
    y = np.random.default_rng(0).normal(size=(5, 8, 1))
    y[0, 0] = np.nan

    def build(params):
        return jkf.LinearModel(F=0, Q=0, H=1, R=params["R"], prior=jkf.Gaussian(0, 0))

    fit = jkf.fit(build, {"R": jkf.Positive(2.0)}, y, penalty=lambda params: 0.5 / params["R"])
    R = (np.nansum(y * y) + 1) / 39
    assert_allclose(fit.params["R"], R, rtol=1e-5)
    assert_allclose(fit.log_likelihood, -np.nansum(y * y / R + np.log(2 * np.pi * R)) / 2, 1e-6)
