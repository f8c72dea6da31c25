"""A run that fails names its row and cause, keeps the rows before it, and harms no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests import oracle
from tests.problems import METHODS, assert_close, assert_fields, model_of, random_problem, run

BASE = random_problem(gaps=False)
NO_R = BASE | {"R": np.zeros((2, 2))}


def duplicated(row):
    """Two noiseless channels say the same, and the second is first measured at `row`."""
    y = BASE["y"].copy()
    y[:row, 1] = np.nan
    return NO_R | {"H": np.outer([1, 0.3], BASE["H"][0]), "y": y}


def head(problem, rows):
    return problem | {"y": problem["y"][:rows]}


def failing(verb, problem, method, row, cause):
    with pytest.warns(jkf.FilterWarning, match=f"jkf.{verb.__name__}: .*row {row}: .*{cause}"):
        result = run(verb, problem, METHODS[method])
    assert not result.status.ok and not result.status and result.status.step == row
    assert result.log_likelihood == -np.inf
    assert np.isnan(np.asarray(result.mean)[row:]).all()
    assert np.isnan(np.asarray(result.cov)[row:]).all()
    return result


@pytest.mark.parametrize("method", [pytest.param("joseph", marks=pytest.mark.core), "sqrt"])
def test_a_singular_s_keeps_the_rows_before_it(method):
    result = failing(jkf.filter, duplicated(3), method, 3, "S is singular")
    expected = oracle.filtered(head(duplicated(3), 3))
    rows = {name: expected[name] for name in ("mean", "cov", "nis", "innovation")}
    assert_fields(result, rows, index=slice(3))
    assert np.isnan(result.last.mean).all()


@pytest.mark.parametrize("method", ["joseph", "parallel"])
def test_the_smoother_uses_the_rows_before_a_failure(method):
    result = failing(jkf.smooth, duplicated(3), method, 3, "S is singular")
    expected = oracle.smoothed(head(duplicated(3), 3))
    del expected["log_likelihood"]
    assert_fields(result, expected, index=slice(3))


@pytest.mark.parametrize("method", ["joseph", "standard", "sqrt"])
def test_states_measured_exactly_cannot_be_measured_so_again(method):
    problem = NO_R | {"F": np.eye(3), "Q": np.zeros((3, 3)), "H": np.diag([0.3, 7, 0])[:2]}
    failing(jkf.filter, problem, method, 1, "S is singular")


@pytest.mark.parametrize(("method", "most_late"), [("joseph", 2), ("sqrt", 0)])
def test_a_pinned_state_cannot_be_measured_again_without_noise(method, most_late):
    """Three exact readings pin three states, and rounding must not pass for what is left.

    A covariance cannot always tell an earlier row's rounding from a variance, so there the failure
    may, rarely, show a row late.
    """
    rows = []
    for seed in range(500):
        problem = random_problem(seed, gaps=False) | {"Q": np.zeros((3, 3)), "R": NO_R["R"]}
        problem["y"][1, 1] = np.nan
        with pytest.warns(jkf.FilterWarning, match="S is singular"):
            rows.append(int(run(jkf.filter, problem, METHODS[method]).status.step))
    assert set(rows) <= {2, 3}
    assert rows.count(3) <= most_late


@pytest.mark.parametrize("method", ["joseph", "sqrt"])
def test_a_pinned_combination_cannot_be_measured_again_without_noise(method):
    for seed in range(40):
        problem = random_problem(seed, gaps=False)
        problem |= {"F": np.eye(3), "Q": np.zeros((3, 3)), "R": NO_R["R"]}
        problem["y"][:, 1] = np.nan
        failing(jkf.filter, problem, method, 1, "S is singular")


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_singularity_is_judged_without_units(unit):
    def scaled(problem):
        return problem | {name: problem[name] * unit for name in ("H", "y")}

    failing(jkf.filter, scaled(duplicated(2)), "joseph", 2, "S is singular")
    assert run(jkf.filter, scaled(NO_R)).status.ok


def test_parallel_says_when_only_the_plain_scan_can_go_on():
    y = BASE["y"].copy()
    y[2:] = y[:, 1] = np.nan
    problem = NO_R | {"Q": np.zeros((3, 3)), "y": y}
    failing(jkf.smooth, problem, "parallel", 1, "Use parallel=False")
    assert run(jkf.smooth, problem).status.ok


@pytest.mark.parametrize("method", ["joseph", "sqrt"])
def test_overflow_is_named(method):
    problem = BASE | {"F": np.diag([1, 1, 1e60]), "H": np.eye(2, 3)}
    failing(jkf.filter, problem, method, 2, "overflowed")


@pytest.mark.parametrize("form", ["joseph", "standard", "information", "sqrt"])
@pytest.mark.parametrize("prior", [jkf.Gaussian(0, 1), jkf.Diffuse(1)])
def test_an_overflow_of_s_alone_is_a_failure(form, prior):
    """The gain and the NIS come out as 0 then, and the belief stays finite."""
    model = jkf.LinearModel(F=1, Q=1, H=1e160, R=1, prior=prior)
    with pytest.warns(jkf.FilterWarning, match="row 0"):
        result = jkf.filter(model, np.ones(3), method=jkf.Method(form=form))
    assert not result.status.ok


def test_under_jit_a_failure_is_only_data():
    @jax.jit
    def status(R):
        model = jkf.LinearModel(F=1, Q=1, H=1, R=R, prior=jkf.Gaussian(0, 1))
        return jkf.filter(model, [1.0, 2.0], method=METHODS["information"]).status

    assert str(status(1.0)) == "ok"
    assert "row 0: form='information' cannot invert" in str(status(0.0))
    assert not status(np.nan).ok and not status(-1.0).ok


def test_log_likelihood_warns_too():
    with pytest.warns(jkf.FilterWarning, match="jkf.log_likelihood: failed at row 3"):
        assert run(jkf.log_likelihood, duplicated(3)) == -np.inf


@pytest.mark.core
@pytest.mark.parametrize(("name", "u"), [("f", [[1, 1], [-1, 1]]), ("h", [[1, 1], [1, -1]])])
def test_an_undefined_function_is_named(name, u):
    with pytest.warns(jkf.FilterWarning, match=f"row 1: {name} or its Jacobian is not finite"):
        result = jkf.filter(ROOTS, [2.0, 2.0], np.array(u, float))
    assert_close(result.mean, [[1], [np.nan]])


ROOTS = jkf.NonlinearModel(
    f=lambda x, u: x * jnp.sqrt(u[0]),
    h=lambda x, u: x * jnp.sqrt(u[1]),
    Q=0,
    R=1,
    prior=jkf.Gaussian(0, 1),
)


def test_the_rest_of_a_batch_is_untouched():
    problems = [duplicated(6), duplicated(2), duplicated(6), duplicated(6)]
    problems[2]["y"][4, 0] = 1e200
    problems[3]["y"] *= 2
    batch = np.stack([problem["y"] for problem in problems])
    with pytest.warns(jkf.FilterWarning, match="2 of 4 sequences") as caught:
        result = jkf.filter(model_of(problems[0]), batch)
    assert "Sequence 2: failed at row 4: the numbers overflowed" in str(caught[0].message)
    assert result.status.ok.tolist() == [True, False, False, True]
    assert result.status.step.tolist() == [-1, 2, 4, -1]
    assert np.isnan(np.asarray(result.gain)[1, 2:]).all()
    for k in (0, 3):
        expected = oracle.filtered(problems[k])
        names = "mean", "cov", "gain", "last.mean", "log_likelihood"
        assert_fields(result, {name: expected[name] for name in names}, index=k)
