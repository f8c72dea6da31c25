"""On a long run `log_likelihood` stops updating a covariance that has settled. It must not show."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jkf
from jkf._engine import settled
from jkf._model.data import read_data
from jkf._step.method import plan_for
from tests.problems import assert_close, model_of, random_problem, run

STEPS = 1500
BASE = random_problem(steps=STEPS, inputs=True, gaps=False)


def plain_loop(problem):
    """The textbook filter's likelihood, in NumPy."""
    F, Q, H, R, x, P = (problem[name] for name in ("F", "Q", "H", "R", "mean", "cov"))
    total = 0.0
    for y, u in zip(problem["y"], problem["u"], strict=True):
        x, P = F @ x + problem["B"] @ u + problem["q_mean"], F @ P @ F.T + Q
        seen = ~np.isnan(y) & np.isfinite(np.diagonal(R))
        error = (y - H @ x - problem["D"] @ u - problem["r_mean"])[seen]
        precision = np.linalg.inv((H @ P @ H.T + R)[seen][:, seen])
        gain = P @ H[seen].T @ precision
        x, P = x + gain @ error, P - gain @ H[seen] @ P
        P = (P + P.T) / 2
        total -= (error @ precision @ error - np.linalg.slogdet(precision / (2 * np.pi))[1]) / 2
    return total


def without(index, problem=BASE):
    y = problem["y"].copy()
    y[index] = np.nan
    return problem | {"y": y}


SWAP = {"F": np.eye(3)[[0, 2, 1]], "Q": np.diag([1.0, 0, 0]), "cov": np.diag([1.0, 2, 5])}
PROBLEMS = {
    "complete": BASE,
    "a late gap": without(np.s_[900:910]),
    "single values": without(np.s_[300::411, 1]),
    "the last row": without(-1),
    "every other row": without(np.s_[::2]),
    "a channel that starts late": without(np.s_[:1000, 0]),
    "no data at first": without(np.s_[:1000]),
    "an infinite variance": BASE | {"R": np.diag([np.inf, 1.0])},
    "no R": BASE | {"R": np.zeros((2, 2))},
    "a covariance that cycles": without(np.s_[:1001, 1], BASE | SWAP | {"H": np.eye(2, 3)}),
    "a covariance that never settles": BASE | {"F": np.eye(3), "Q": np.zeros((3, 3))},
    "a slow approach": BASE | {"F": np.eye(3), "Q": 1e-5 * np.eye(3)},
}


def test_these_problems_take_the_shortcut():
    model = model_of(BASE)
    data = read_data(model, BASE["y"], BASE["u"])
    assert settled.may_settle(model, data, plan_for(None, model, 2))


@pytest.mark.core
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_value_is_the_filters(name):
    value = run(jkf.log_likelihood, PROBLEMS[name])
    assert_close(value, plain_loop(PROBLEMS[name]), 1e-10)
    assert_close(value, run(jkf.filter, PROBLEMS[name]).log_likelihood, 1e-11)


def test_a_failure_after_settling_is_reported():
    y = BASE["y"].copy()
    y[1200] = 1e200
    with pytest.warns(jkf.FilterWarning, match="row 1200: the numbers overflowed"):
        assert run(jkf.log_likelihood, BASE | {"y": y}) == -np.inf


@pytest.mark.core
def test_under_vmap():
    problem, scales = PROBLEMS["a late gap"], np.array([0.5, 2.0])
    values = jax.jit(jax.vmap(lambda s: run(jkf.log_likelihood, problem, R=s * BASE["R"])))(scales)
    assert_close(values, [plain_loop(problem | {"R": s * BASE["R"]}) for s in scales], 1e-10)


@pytest.mark.core
def test_derivatives_from_a_start_at_the_fixed_point():
    """There the covariance stands still from the first row, and its derivative does not."""
    F, Q, H, R = (BASE[name] for name in "FQHR")
    ahead = scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)
    problem = BASE | {"cov": np.linalg.inv(np.linalg.inv(ahead) + H.T @ np.linalg.solve(R, H))}

    def value(scale):
        return run(jkf.log_likelihood, problem, Q=scale * Q)

    values = [plain_loop(problem | {"Q": (1 + 2e-3 * k) * Q}) for k in range(-2, 3)]
    assert_close(jax.jit(jax.grad(value))(1.0), np.dot([1, -8, 0, 8, -1], values) / 24e-3, 1e-8)
    second = np.dot([-1, 16, -30, 16, -1], values) / 48e-6
    assert_close(jax.jit(jax.hessian(value))(1.0), second, 1e-7)
