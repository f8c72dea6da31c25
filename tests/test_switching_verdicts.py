"""Checks, studies and fits of switching models, and their example."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, ndtri_exp
from scipy.stats import norm

import jkf
from examples import turning_target
from tests import imm
from tests.problems import assert_close

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _unoptimised(_quick_compiles):
    """Even the slow tests here spend their time compiling, not running."""
    jax.config.update("jax_disable_most_optimizations", True)


def test_a_check_judges_normal_scores():
    modes, y = imm.random_modes(), imm.readings(gaps=False)
    # With no memory, every reading is drawn from one known mixture.
    modes = [mode | {"F": np.zeros((2, 2))} for mode in modes]
    y[5] = [0.1, 300.0]
    model = imm.model_of(modes, np.stack([imm.START] * 2))
    report = jkf.check(jkf.filter(model, y))
    S = np.array([mode["H"] @ mode["Q"] @ mode["H"].T + mode["R"] for mode in modes])

    def scores(weights, standardised):  # from the nearer tail, which keeps its digits
        below, above = (logsumexp(norm.logcdf(s * standardised), 1, weights) for s in (1, -1))
        return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))

    first, deviation = y[:, :1], np.sqrt(S[:, 0, 0])
    weights = imm.START * norm.pdf(first, scale=deviation)
    slope = S[:, 0, 1] / S[:, 0, 0]
    second = (y[:, 1:] - slope * first) / np.sqrt(S[:, 1, 1] - slope * S[:, 0, 1])
    white = scores(imm.START, first / deviation), scores(weights / weights.sum(1)[:, None], second)
    assert_close(report.nis.statistic, np.square(white).sum(), 1e-8)
    alone = scores(imm.START, y[:, 1:] / np.sqrt(S[:, 1, 1]))
    assert_close(report.largest.statistic, alone[5], 1e-8)
    advice = str(jkf.check(jkf.filter(model, np.random.default_rng(0).normal(0, 0.01, y.shape))))
    assert "Too cautious" in advice and "jkf.fit" in advice and "jkf.tune" not in advice


@pytest.mark.slow
def test_a_check_passes_the_right_model_and_fails_a_wrong_one():
    states, y = jax.vmap(lambda key: jkf.simulate(key, imm.walker(), 500))(
        jax.random.split(KEY, 1000)
    )

    @jax.jit
    def passes(model):
        return jax.vmap(lambda x, y: jkf.check(jkf.filter(model, y), truth=x).consistent)(states, y)

    assert passes(imm.walker()).mean() > 0.9
    assert passes(imm.walker(wild=0.4)).mean() < 0.05


def test_a_study_averages_the_runs_that_simulate_draws():
    modes, runs = imm.random_modes(), 6
    model = imm.model_of(modes)
    study = jkf.monte_carlo(KEY, model, steps=imm.STEPS, runs=runs)
    errors, covs, nis = [], [], []
    for k in range(runs):
        states, y = map(np.asarray, jkf.simulate(jax.random.fold_in(KEY, k), model, imm.STEPS))
        run = imm.by_textbook(modes, y)
        errors, covs, nis = [*errors, run["mean"] - states], [*covs, run["cov"]], [*nis, run["nis"]]
    assert_close(study.mse, np.einsum("rti,rtj->tij", errors, errors) / runs)
    assert_close(study.cov, np.mean(covs, 0))
    assert_close(study.nis, np.mean(nis, 0))


def test_a_switching_source_shows_a_calm_filter_to_be_overconfident():
    @jax.jit
    def study(stay):
        source = imm.walker(transition=[[stay, 0.03], [0.1, 0.9]])
        return jkf.monte_carlo(KEY, source.models[0], steps=20, runs=500, source=source)

    assert study(0.97).failed == 0 and "Overconfident" in str(study(0.97))
    assert study(0.5).failed == 500  # that row of the transition matrix does not sum to 1


@pytest.mark.slow
def test_a_fit_recovers_each_modes_noise_and_the_transition_matrix():
    true = {
        "calm": 0.05,
        "wild": 4.0,
        "R": 0.25,
        "transition": np.array([[0.97, 0.03], [0.1, 0.9]]),
    }
    y = jkf.simulate(KEY, imm.walker(**true), 10_000)[1]
    start = {name: jkf.Positive(guess) for name, guess in dict(calm=0.3, wild=1.0, R=1.0).items()}
    start["transition"] = jkf.Probabilities([[0.8, 0.2], [0.2, 0.8]])
    fitted = jkf.fit(lambda params: imm.walker(**params), start, y)
    assert fitted.status and isinstance(fitted.model, jkf.SwitchingModel)
    for name, value in true.items():
        assert (abs(fitted.params[name] - value) < 3 * fitted.stderr[name]).all(), name
        assert (fitted.stderr[name] < 0.15 * value).all(), name
    assert "likelihood is approximate" in str(fitted)
    with pytest.raises(ValueError, match=r"wrap the matrix in jkf\.Probabilities"):
        bare = start | {"transition": np.array([[0.8, 0.2], [0.2, 0.8]])}
        jkf.fit(lambda params: imm.walker(**params), bare, y[:300])


@pytest.mark.slow
def test_the_turning_target_is_tracked_better_than_by_any_single_filter():
    run, _, errors = turning_target.compare(runs=100)
    switching, single = (squares.mean() ** 0.5 for squares in errors.values())
    assert switching < 0.85 * single
    true_modes = np.select([turning_target.TURNS > 0, turning_target.TURNS < 0], [1, 2])
    assert (run.modes.argmax(1) == true_modes).mean() > 0.8
