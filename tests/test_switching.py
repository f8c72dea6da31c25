"""The IMM, against filterpy, a textbook version in NumPy, and exact posteriors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jkf
from tests import imm, problems
from tests.imm import START, STEPS, TRANSITION
from tests.problems import assert_close, assert_fields

MODES, Y = imm.random_modes(), imm.readings()
MODEL = imm.model_of(MODES)


@given(st.integers(0, 10_000))
def test_it_agrees_with_filterpy(seed):
    rng, modes, y = np.random.default_rng(seed), imm.random_modes(seed), imm.readings(seed, False)
    chain = rng.dirichlet([1, 1], 2), rng.dirichlet([1, 1])
    assert_fields(jkf.filter(imm.model_of(modes, *chain), y), imm.by_filterpy(modes, y, *chain))


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_every_field_is_right_with_gaps(form):
    run = jkf.filter(MODEL, Y, method=jkf.Method(form=form))
    assert run.status and isinstance(run, jkf.Filtered)
    assert_fields(run, imm.by_textbook(MODES, Y))


def test_modes_that_never_switch_give_the_exact_posterior_whatever_their_odds():
    run = jkf.filter(imm.model_of(MODES, np.eye(2)), Y)
    last = run.mean[-1], run.cov[-1], run.modes[-1], run.log_likelihood
    for actual, exact in zip(last, imm.by_enumeration(MODES, Y, np.eye(2)), strict=True):
        assert_close(actual, exact)
    # One reading leaves a mode's probability at about exp(-5e5).
    low, high = (MODES[0] | {"F": 0 * np.eye(2), "R": R * np.eye(2)} for R in (1.0, 2.0))
    y = np.full((STEPS, 2), np.nan)
    y[0], sides = 1e3, [low | {"Q": 0 * np.eye(2)}, high | {"Q": 0 * np.eye(2)}]
    run = jkf.filter(imm.model_of(sides, np.eye(2)), y)
    assert run.status and run.modes[-1].tolist() == [0, 1]
    assert_close(run.log_likelihood, imm.by_enumeration(sides, y[:1], np.eye(2))[3])


def test_a_mode_that_cannot_be_reached_changes_nothing():
    model = imm.model_of(MODES, np.array([[1, 0], [0.5, 0.5]]), np.array([1.0, 0]))
    run, alone = jkf.filter(model, Y), jkf.filter(model.models[0], Y)
    names = "mean cov log_likelihood innovation innovation_cov nis gain residual residual_cov"
    assert_fields(run, {name: getattr(alone, name) for name in names.split()})
    assert (run.modes[:, 1] == 0).all()


def _likelihood(transition, start, scale):
    first, second = MODEL.models
    modes = [first, second.replace(Q=scale * second.Q)]
    return jkf.log_likelihood(
        jkf.SwitchingModel(modes, transition=transition, probabilities=start), Y
    )


_slopes = jax.jit(jax.value_and_grad(_likelihood, (0, 1, 2)))


@pytest.mark.parametrize(
    ("transition", "start"),
    [(TRANSITION, START), ([[0.8, 0.2], [0, 1]], [1, 0]), ([[0, 1], [1, 0]], START)],
)
def test_gradients_are_right_even_at_zeros(transition, start):
    point = np.array(transition, float), np.array(start, float), np.array(1.0)
    value, gradient = _slopes(*point)

    def textbook(transition, start, scale):
        modes = [MODES[0], MODES[1] | {"Q": scale * MODES[1]["Q"]}]
        return imm.by_textbook(modes, Y, transition, start)["log_likelihood"]

    assert_close(value, textbook(*point))
    for k, step in [(0, [[1, -1], [0, 0]]), (0, [[0, 0], [1, -1]]), (1, [1, -1]), (2, 1)]:
        step, h = np.array(step), 1e-9  # the curvature at a zero is huge
        ends = [textbook(*point[:k], point[k] + s * step, *point[k + 1 :]) for s in (h, -h)]
        assert_close((gradient[k] * step).sum(), (ends[0] - ends[1]) / (2 * h), 1e-5)


def test_an_unreachable_mode_leaves_the_gradient_finite():
    _, gradient = _slopes(np.eye(2), np.array([1.0, 0]), np.array(1.0))
    assert all(np.isfinite(part).all() for part in gradient) and gradient[2] == 0


def test_a_reading_far_from_every_mode_gives_no_nan(float32):
    y = np.float32([0.1, -0.2, 3e4, 3e4, 3e4 + 0.25])
    run = jkf.filter(imm.walker(), y)
    modes = [
        {name: np.array([[value]]) for name, value in dict(F=1, Q=Q, H=1, R=0.25, cov=1).items()}
        | {"mean": np.zeros(1)}
        for Q in (0.01, 4.0)
    ]
    chain = np.array([[0.97, 0.03], [0.1, 0.9]]), np.array([0.5, 0.5])
    expected = imm.by_textbook(modes, y[:, None].astype(float), *chain)
    assert run.mean.dtype == run.modes.dtype == np.float32
    assert_fields(run, {name: expected[name] for name in ("mean", "modes", "log_likelihood")}, 1e-5)


def test_a_batch_with_a_failed_sequence_and_a_transition_that_varies():
    transitions = np.random.default_rng(0).dirichlet([1, 1], (STEPS, 2))
    model, ys = (
        MODEL.replace(transition=jkf.PerStep(transitions)),
        np.stack([Y, imm.readings(1), Y]),
    )
    ys[2, 5] = 1e200
    with pytest.warns(jkf.FilterWarning, match=r"Sequence 2: failed at row 5.*models\[0\]"):
        run = jkf.filter(model, ys)
    for k in range(2):
        assert_fields(run, imm.by_textbook(MODES, ys[k], transitions), index=k)
    assert np.isnan(run.modes[2, 5:]).all() and run.log_likelihood[2] == -np.inf
    assert_close(run.modes[2, :5], run.modes[0, :5])


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (([[0.9, 0.2], [0.3, 0.7]], START, 1.0), "transition is invalid"),
        (([[1.1, -0.1], [0.3, 0.7]], START, 1.0), "transition is invalid"),
        (([[np.nan, 0.1], [0.3, 0.7]], START, 1.0), "transition is invalid"),
        ((TRANSITION, [0.5, 0.6], 1.0), "probabilities are invalid"),
        ((TRANSITION, START, -1.0), r"Q is not a covariance.*models\[1\]"),
    ],
)
def test_invalid_traced_numbers_fail_by_name(arguments, text):
    run = _traced(*map(np.array, arguments))
    assert np.isnan(run.mean).all() and np.isnan(run.last.modes).all()
    assert run.log_likelihood == -np.inf and run.status.step == 0
    with pytest.raises(AssertionError, match=text):
        assert run.status, str(run.status)


@jax.jit
def _traced(transition, start, scale):
    modes = [MODEL.models[0], MODEL.models[1].replace(Q=scale * MODEL.models[1].Q)]
    return jkf.filter(jkf.SwitchingModel(modes, transition=transition, probabilities=start), Y)


def test_a_channel_is_ignored_by_every_mode_or_by_none():
    blind = [mode | {"R": np.diag([1.0, np.inf])} for mode in MODES]
    expected = imm.by_textbook([m | {"R": np.eye(2)} for m in MODES], Y * [1, np.nan])
    expected["innovation_cov"][:, 1, 1] = np.inf
    assert_fields(jkf.filter(imm.model_of(blind), Y), expected)
    with pytest.warns(jkf.FilterWarning, match="one mode ignores a channel"):
        assert not jkf.filter(imm.model_of([blind[0], MODES[1]]), Y).status


def test_a_gate_skips_only_what_every_mode_refuses():
    y = np.array([0.1, -0.2, 0.0, 4.0, 4.2, 500.0, 4.1, 4.0])  # a jump, and then an outlier
    run = jkf.filter(imm.walker(), y, method=jkf.Method(gate=0.999))
    without = jkf.filter(imm.walker(), np.where(y > 100, np.nan, y))
    assert run.rejected.tolist() == (y > 100).tolist()
    assert_fields(run, {"mean": without.mean, "cov": without.cov, "modes": without.modes})
    assert run.log_likelihood < without.log_likelihood - 10


@pytest.mark.parametrize("rule", [jkf.StudentT(4), jkf.Gate(0.99, groups=[0, 1])])
def test_equal_modes_under_an_outlier_rule_are_one_filter(rule):
    y, method = Y + 40 * (np.arange(STEPS) == 7)[:, None] * [0, 1], jkf.Method(outliers=rule)
    model = imm.model_of([MODES[0]] * 2)
    run, alone = (jkf.filter(one, y, method=method) for one in (model, model.models[0]))
    assert alone.weights[7, 1] < 0.1
    names = "mean", "cov", "log_likelihood", "weights", "nis"
    assert_fields(run, {name: getattr(alone, name) for name in names})


def test_headings_mix_across_the_wrap():
    rates, headings = (0.2, -0.2), np.pi + np.random.default_rng(0).normal(0, 0.3, (STEPS, 1))
    one, circle = np.eye(1), jkf.spaces.Angles(0)
    modes = [
        jkf.NonlinearModel(
            f=lambda x, u: x, h=lambda x, u: x, Q=0.02, R=0.1, q_mean=rate,
            prior=jkf.Gaussian(np.pi - 0.01, 0.1), state_space=circle, measurement_space=circle,
        )
        for rate in rates
    ]  # fmt: skip
    model = jkf.SwitchingModel(modes, transition=TRANSITION, probabilities=START)
    run = jkf.filter(model, circle.plus(headings, 0.0))
    # On the line, with a second state that holds 1 to carry the rate.
    shared = dict(Q=np.diag([0.02, 0]), H=np.eye(1, 2), R=0.1 * one, cov=np.diag([0.1, 0]))
    lines = [shared | dict(F=np.array([[1, r], [0, 1]]), mean=[np.pi - 0.01, 1]) for r in rates]
    expected = imm.by_textbook(lines, headings)
    assert run.mean.min() < -3 and run.mean.max() > 3
    assert_close(circle.minus(run.mean, expected.pop("mean")[:, :1]), np.zeros((STEPS, 1)))
    assert_close(run.cov, expected["cov"][:, :1, :1])
    assert_fields(run, {name: expected[name] for name in ("modes", "innovation", "nis")})


def test_rotations_mix_as_samples_of_them_do():
    rng, space = np.random.default_rng(0), jkf.spaces.SO3()
    centres = Rotation.from_rotvec([[3.0, 0.3, 0], [2.9, -0.5, 0.6]])
    deviations = np.array([[0.01, 0.1, 0.03], [0.1, 0.02, 0.01]])
    modes = [
        jkf.NonlinearModel(
            f=lambda x, u: x, h=lambda x, u: x[:1], Q=0, R=1, state_space=space,
            prior=jkf.Gaussian(sign * centre.as_quat(), deviation**2),
        )
        for centre, deviation, sign in zip(centres, deviations, (1, -1), strict=True)
    ]  # fmt: skip
    prior = jkf.SwitchingModel(modes, transition=TRANSITION, probabilities=START).prior
    counts, mean = (START * 100_000).astype(int), Rotation.from_quat(np.asarray(prior.mean))
    errors = []
    for centre, deviation, count in zip(centres, deviations, counts, strict=True):
        draws = rng.normal(0, deviation, (count, 3))
        errors.append((mean.inv() * centre * Rotation.from_rotvec([*draws, *-draws])).as_rotvec())
    errors = np.concatenate(errors)
    np.testing.assert_allclose(errors.mean(0), 0, atol=5e-4)
    # The covariance is right to first order. Left in each mode's own axes, it would not be.
    apart = (mean.inv() * centres).as_rotvec()
    unturned = imm.moments(START, apart, np.eye(3) * deviations[:, None] ** 2)[1]
    assert abs(prior.cov - np.cov(errors.T)).max() < abs(unturned - np.cov(errors.T)).max() / 5


def test_one_step_at_a_time_is_the_filter():
    belief, run = MODEL.prior, jkf.filter(MODEL, Y)
    for k, y in enumerate(Y):
        belief, row = jkf.update(MODEL, jkf.predict(MODEL, belief), y)
        assert row.status and isinstance(row, jkf.Updated)
        assert_fields(belief, {"mean": run.mean[k], "cov": run.cov[k], "modes": run.modes[k]})
        names = "innovation", "innovation_cov", "nis", "residual", "modes"
        assert_fields(row, {name: getattr(run, name)[k] for name in names})
    assert_close(belief.by_mode.cov, run.last.by_mode.cov)


def test_a_run_goes_on_from_a_pickle_of_its_last_belief():
    first = pickle.loads(pickle.dumps(jkf.filter(MODEL, Y)))
    model = pickle.loads(pickle.dumps(MODEL)).replace(prior=first.last)
    whole = imm.by_textbook(MODES, np.concatenate([Y, Y]))
    second = jkf.filter(model, Y)
    assert_fields(second, {name: whole[name][STEPS:] for name in ("mean", "cov", "modes")})
    assert_close(first.log_likelihood + second.log_likelihood, whole["log_likelihood"])
    assert_close(first.to_dataframe()["mode1"], first.modes[:, 1])


def test_a_forecast_of_linear_modes_is_exact():
    ahead = jkf.forecast(MODEL, MODEL.prior, 4)
    mean, cov, modes, _ = imm.by_enumeration(MODES, np.full((4, 2), np.nan))
    assert_fields(ahead, {"state.mean": mean, "state.cov": cov, "modes": modes}, index=-1)
    S = imm.by_textbook(MODES, np.full((4, 2), np.nan))["innovation_cov"]
    assert_close(ahead.measurement.cov, S)
    both = jkf.forecast(MODEL, jax.tree.map(lambda a: jnp.stack([a, a]), MODEL.prior), 4)
    assert_close(both.state.cov[1], ahead.state.cov)


def test_dates_carry_on_into_a_forecast():
    days = pd.date_range("2024-01-01", periods=STEPS + 4)
    run = jkf.filter(MODEL, pd.DataFrame(Y, days[:STEPS]))
    assert run.to_dataframe().index.equals(days[:STEPS])
    table = jkf.forecast(MODEL, run.last, 4).to_dataframe(level=0.9)
    assert table.index.equals(days[STEPS:]) and "y0_lower" in table
    assert_close(table["mode1"].iloc[0], (run.modes[-1] @ TRANSITION)[1])


def test_each_mode_solves_for_its_own_stationary_prior():
    modes = [jkf.LinearModel(F=F, Q=1, H=1, R=1, prior=jkf.Stationary()) for F in (0.6, 0.8)]
    prior = jkf.SwitchingModel(modes, transition=TRANSITION).prior
    assert_close(prior.by_mode.cov[:, 0, 0], [1 / 0.64, 1 / 0.36])


def test_simulated_runs_have_the_moments_of_the_model():
    keys = jax.random.split(jax.random.key(0), 40_000)
    states, y = jax.vmap(lambda key: jkf.simulate(key, MODEL, 4))(keys)
    modes = jax.vmap(lambda key: MODEL.draw_modes(key, 4))(keys)
    mean, cov, chances, _ = imm.by_enumeration(MODES, np.full((4, 2), np.nan))
    assert (abs(states[:, -1].mean(0) - mean) < 4 * np.sqrt(cov.diagonal() / len(keys))).all()
    assert_close(np.cov(states[:, -1].T), cov, 0.03)
    assert_close(modes[:, -1].mean(), chances[1], 0.01)
    for k, mode in enumerate(MODES):
        noise = (y - states @ mode["H"].T)[modes == k]
        assert_close(np.cov(noise.T), mode["R"], 0.03)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: jkf.smooth(MODEL, Y), "jkf.smooth does not take a SwitchingModel. Use jkf.filter"),
        (lambda: jkf.score(MODEL, Y, holdout=Y > 0), "jkf.score does not take a SwitchingModel"),
        (lambda: jkf.jackknife(model=MODEL, y=Y, groups=[0, 1]), "jkf.jackknife does not take"),
        (lambda: jkf.tune(MODEL, Y), "jkf.tune does not take a SwitchingModel. Use jkf.fit"),
        (lambda: jkf.sample(jax.random.key(0), MODEL, Y), "jkf.sample does not take"),
        (lambda: jkf.plot.noise_ratio(MODEL, Y), "SwitchingModel. Here, use one of its modes"),
        (lambda: jkf.steady_state(MODEL), "jkf.steady_state does not take a SwitchingModel"),
        (lambda: jkf.filter(MODEL, Y, method=problems.METHODS["parallel"]), "parallel=True does"),
        (lambda: MODEL.replace(transition=TRANSITION.T), "It looks transposed"),
        (lambda: MODEL.replace(transition=[[0.9, 0.2], [0.3, 0.7]]), r"row at \[0\] sums to 1.1"),
        (lambda: MODEL.replace(transition=np.eye(3)), r"must have shape \(2, 2\)"),
        (lambda: MODEL.replace(probabilities=[1.5, -0.5]), "from 0 to 1"),
        (lambda: MODEL.replace(prior=jkf.Diffuse(2)), "Use a wide jkf.Gaussian"),
        (lambda: MODEL.replace(models=[MODEL, MODEL]), r"models\[0\] must be a jkf.LinearModel"),
        (lambda: MODEL.replace(models=[MODEL.models[0], imm.walker().models[0]]), "share a state"),
        (lambda: MODEL.prior.replace(cov=1), "a Gaussian for each mode"),
        (lambda: jkf.filter(jax.tree.map(lambda a: a[None], MODEL), Y), "a stack of them"),
    ],
)
def test_what_is_not_offered_is_refused_by_name(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call()
