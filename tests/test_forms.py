"""The invariants that every form, and the parallel scan, must keep."""

import functools

import jax
import numpy as np
import pytest

import jkf
from tests import oracle
from tests.problems import METHODS, assert_close, assert_fields, covariance, random_problem, run

BASE = random_problem(inputs=True)
SEEN = ~np.isnan(BASE["y"])
_rng = np.random.default_rng(1)
# One set of shapes, so that each method compiles once.
PROBLEMS = {
    "gaps": BASE,
    "known start, Q of rank 1": BASE | {"cov": np.zeros((3, 3)), "Q": covariance(_rng, 3, 1)},
    "no Q, prior of rank 1": BASE | {"cov": covariance(_rng, 3, 1), "Q": np.zeros((3, 3))},
    "nothing uncertain": BASE | {"cov": np.zeros((3, 3)), "Q": np.zeros((3, 3))},
    "singular F": BASE | {"F": np.eye(3, k=1), "Q": np.diag([0.0, 0.0, 1.0])},
    "R of rank 1": BASE | {"R": covariance(_rng, 2, 1)},
    "no R": BASE | {"R": np.zeros((2, 2))},
    "states measured exactly": BASE | {"R": np.zeros((2, 2)), "H": np.eye(2, 3)},
}
SINGULAR_R = ("R of rank 1", "no R", "states measured exactly")


def pairs(methods=METHODS, core=()):
    return pytest.mark.parametrize(
        ("method", "name"),
        [
            pytest.param(method, name, marks=[pytest.mark.core] if method in core else [])
            for method in methods
            for name in PROBLEMS
            if method != "information" or name not in SINGULAR_R
        ],
    )


@pairs(core=("joseph",))
def test_every_filtered_field_matches_the_oracle(method, name):
    result = run(jkf.filter, PROBLEMS[name], METHODS[method])
    assert_fields(result, oracle.filtered(PROBLEMS[name]))
    assert result.status.ok and result.status.step == -1
    assert not np.any(result.rejected)


@pairs()
def test_every_smoothed_field_matches_the_oracle(method, name):
    assert_fields(run(jkf.smooth, PROBLEMS[name], METHODS[method]), oracle.smoothed(PROBLEMS[name]))


@pytest.mark.parametrize("method", ["joseph", "sqrt"])
def test_a_stable_mode_without_noise_is_smoothed(method):
    turn = np.linalg.qr(BASE["F"])[0]
    problem = BASE | {"F": turn * [1, 0.9, 0.03] @ turn.T, "Q": np.zeros((3, 3))}
    assert_fields(run(jkf.smooth, problem, METHODS[method]), oracle.smoothed(problem), 1e-5)


@pairs()
def test_covariances_are_exactly_symmetric(method, name):
    result = run(jkf.filter, PROBLEMS[name], METHODS[method])
    smoothed = run(jkf.smooth, PROBLEMS[name], METHODS[method])
    covs = result.cov, result.predicted.cov, result.innovation_cov, result.residual_cov
    for cov in map(np.asarray, (*covs, result.last.cov, smoothed.cov)):
        np.testing.assert_array_equal(cov, cov.mT)


@pytest.mark.parametrize("method", METHODS)
def test_an_infinite_variance_is_a_missing_channel(method):
    R, y = BASE["R"].copy(), BASE["y"].copy()
    R[0, 0], y[:, 0] = np.inf, np.nan
    expected = oracle.filtered(BASE | {"y": y})
    expected["innovation_cov"][:, 0, 0] = np.inf
    assert_fields(run(jkf.filter, BASE | {"R": R}, METHODS[method]), expected)


@pytest.mark.parametrize("method", METHODS)
def test_no_data_leaves_the_predictions(method):
    problem = BASE | {"y": np.full((6, 2), np.nan)}
    result = run(jkf.filter, problem, METHODS[method])
    assert_fields(result, oracle.filtered(problem))
    assert result.log_likelihood == 0
    np.testing.assert_array_equal(result.gain, 0)


@pytest.mark.parametrize("name", SINGULAR_R)
def test_information_names_a_form_that_takes_a_singular_r(name):
    with pytest.raises(ValueError, match=r"R is singular.*form='joseph'"):
        run(jkf.filter, PROBLEMS[name], METHODS["information"])


def like(tree, seed):
    """Return a random direction, symmetric in the covariances."""
    rng = np.random.default_rng(seed)
    direction = {name: rng.normal(size=np.shape(value)) for name, value in tree.items()}
    return direction | {name: direction[name] + direction[name].T for name in ("Q", "R", "cov")}


@functools.cache
def likelihood_derivatives(method):
    """Return a function that gives the gradient, and the Hessian times a direction."""

    def value(problem):
        if method == "oracle":
            return oracle.log_likelihood(problem, seen=SEEN)
        return run(jkf.log_likelihood, problem, METHODS[method])

    return jax.jit(lambda problem, direction: jax.jvp(jax.grad(value), (problem,), (direction,)))


@pairs(["joseph", "standard", "sqrt", "information"], core=("joseph",))
def test_the_likelihoods_gradient_and_hessian_match_the_oracle(method, name):
    """Every field moves, and `y` and `u`. A random direction raises each deficient rank."""
    arguments = PROBLEMS[name], like(BASE, 2)
    actual, expected = (likelihood_derivatives(by)(*arguments) for by in (method, "oracle"))
    for order in range(2):
        for field in BASE:
            assert_close(actual[order][field], expected[order][field], 1e-8, f"{field} {order}")
        np.testing.assert_array_equal(np.asarray(actual[order]["y"])[~SEEN], 0)


def moved(problem, direction, step):
    return problem | {name: problem[name] + step * value for name, value in direction.items()}


@jax.jit
def parallel_derivatives(problem, direction):
    def value(step):
        return run(jkf.log_likelihood, moved(problem, direction, step), METHODS["parallel"])

    return jax.jvp(jax.grad(value), (0.0,), (1.0,))


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_parallel_scans_derivatives_match_the_oracle(name):
    """Three rows keep the compilation short."""
    problem = PROBLEMS[name] | {key: BASE[key][:3] for key in ("y", "u")}
    direction = {key: like(BASE, 2)[key] for key in ("F", "Q", "R", "cov")}
    values = [oracle.log_likelihood(moved(problem, direction, 1e-4 * k)) for k in range(-2, 3)]
    first, second = parallel_derivatives(problem, direction)
    assert_close(first, np.dot([1, -8, 0, 8, -1], values) / 12e-4, 1e-6)
    assert_close(second, np.dot([-1, 16, -30, 16, -1], values) / 12e-8, 1e-6)


def score(fields):
    rng = np.random.default_rng(3)
    moments = fields["mean"], fields["cov"], fields["cross_cov"]
    return sum((rng.normal(size=value.shape) * value).sum() for value in moments)


@functools.cache
def smoother_gradient(method):
    return jax.jit(jax.grad(lambda problem: score(vars(run(jkf.smooth, problem, METHODS[method])))))


@pairs(["joseph", "sqrt"])
def test_the_smoothers_gradient_is_right_along_directions_that_keep_ranks(method, name):
    problem, direction = PROBLEMS[name], like(BASE, 4)
    if name not in ("gaps", *SINGULAR_R):
        direction |= {"Q": problem["Q"], "cov": problem["cov"] / 2, "F": problem["F"] / 3}
    gradient = smoother_gradient(method)(problem)

    def along(step):
        return score(oracle.smoothed(moved(problem, direction, step)))

    step = 1e-5
    expected = (8 * (along(step) - along(-step)) - along(2 * step) + along(-2 * step)) / (12 * step)
    assert_close(sum(np.vdot(gradient[k], direction[k]) for k in problem), expected, 1e-6)
