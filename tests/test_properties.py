"""Properties of random models. The shapes are fixed, so that nothing recompiles."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkf
from tests import oracle
from tests.problems import METHODS, assert_close, assert_fields, covariance, random_problem, run

forms = pytest.mark.parametrize("form", ["joseph", "sqrt"])
exponents = st.lists(st.integers(-12, 12), min_size=3, max_size=3)


@st.composite
def problems(draw):
    seed = draw(st.integers(0, 2**31))
    rng, problem = np.random.default_rng([seed, 1]), random_problem(seed, m=3, gaps=False)
    problem["y"][rng.random((6, 3)) < draw(st.sampled_from([0.3, 0.0, 0.7]))] = np.nan
    ranks = st.sampled_from([1, 2, 3, 0])
    return problem | {name: covariance(rng, 3, draw(ranks)) for name in ("Q", "cov")}


@forms
@given(problems())
def test_agreement_with_the_dense_gaussian(form, problem):
    expected = oracle.filtered(problem)
    fields = {name: expected[name] for name in ("mean", "cov", "nis", "log_likelihood")}
    assert_fields(run(jkf.filter, problem, METHODS[form]), fields)
    assert_fields(run(jkf.smooth, problem, METHODS[form]), oracle.smoothed(problem), 1e-7)


@forms
@given(problems(), exponents, exponents)
def test_units_change_nothing(form, problem, of_states, of_channels):
    a, b = 10.0 ** np.array(of_states), 10.0 ** np.array(of_channels)
    units = {"F": np.outer(a, 1 / a), "H": np.outer(b, 1 / a), "mean": a, "y": b}
    units |= {"Q": np.outer(a, a), "R": np.outer(b, b), "cov": np.outer(a, a)}
    scaled = {name: problem[name] * units[name] for name in problem}
    for verb in (jkf.filter, jkf.smooth):
        plain, result = run(verb, problem, METHODS[form]), run(verb, scaled, METHODS[form])
        assert_close(np.asarray(result.mean) / a, plain.mean, 1e-7)
        assert_close(np.asarray(result.cov) / units["cov"], plain.cov, 1e-7)
        volume = (~np.isnan(problem["y"]) @ np.log(b)).sum()
        assert_close(float(result.log_likelihood) + volume, plain.log_likelihood)


@forms
@given(problems(), st.permutations(range(3)))
def test_the_order_of_channels_changes_nothing(form, problem, order):
    shuffled = {"H": problem["H"][order], "R": problem["R"][np.ix_(order, order)]}
    result = run(jkf.filter, problem | shuffled | {"y": problem["y"][:, order]}, METHODS[form])
    plain = run(jkf.filter, problem, METHODS[form])
    fields = {name: getattr(plain, name) for name in ("mean", "cov", "nis", "log_likelihood")}
    assert_fields(result, fields | {"innovation": np.asarray(plain.innovation)[:, order]})


@given(problems(), problems())
def test_a_series_can_be_split_in_two(problem, other):
    first = run(jkf.filter, problem)
    second = run(jkf.filter, problem | {"y": other["y"]}, prior=first.last)
    whole = oracle.filtered(problem | {"y": np.concatenate([problem["y"], other["y"]])}, start=6)
    assert_fields(second, {"mean": whole["mean"], "cov": whole["cov"]})
    assert_close(first.log_likelihood + second.log_likelihood, whole["log_likelihood"])


@forms
@given(problems(), st.integers(0, 6))
def test_covariances_are_semi_definite_and_data_only_shrinks_them(form, problem, width):
    problem = problem | {"cov": problem["cov"] * 10.0**width}
    result, smoothed = (run(verb, problem, METHODS[form]) for verb in (jkf.filter, jkf.smooth))
    before, after, last = map(np.asarray, (result.predicted.cov, result.cov, smoothed.cov))
    for cov in (before, after, last, before - after, after - last):
        assert np.linalg.eigvalsh(cov).min() >= -1e-12 * before.max()


_gradient = jax.jit(jax.grad(lambda problem: run(jkf.log_likelihood, problem)))


@given(problems(), st.sampled_from(["F", "Q", "H", "R", "mean", "cov", "y"]))
def test_gradients_match_differences(problem, name):
    direction = np.random.default_rng(0).normal(size=problem[name].shape)
    direction = direction @ direction.T if name in ("Q", "R", "cov") else direction
    values = [
        oracle.log_likelihood(problem | {name: problem[name] + 1e-6 * k * direction})
        for k in (-2, -1, 1, 2)
    ]
    expected = np.dot([1, -8, 8, -1], values) / 12e-6
    assert_close(np.vdot(_gradient(problem)[name], direction), expected, 1e-6)
