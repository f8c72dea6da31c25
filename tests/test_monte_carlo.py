"""Studies: their averages, their verdict, and their independence of how the runs are split."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jkf
from jkf._consistency import monte_carlo

KEY, STEPS = jax.random.key(0), 20
AVERAGES = ("nees", "nis", "bias", "mse", "cov")


def walk(Q=1.0, R=1.0):
    return jkf.LinearModel(F=0.9, Q=Q, H=1, R=R, prior=jkf.Gaussian(0, 1))


def swing(x, u):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0]) + u])


PENDULUM = jkf.NonlinearModel(
    f=swing,
    Q=[1e-4, 1e-3],
    h=lambda x, u: jnp.sin(x[:1]),
    R=0.01,
    prior=jkf.Gaussian([0.3, 0], 0.01),
)


def averages(study):
    return {name: getattr(study, name) for name in AVERAGES}


def by_hand(model, states, y, u=None):
    run = jkf.filter(model, y, u)
    errors = np.asarray(run.mean - states)
    nees = np.einsum("rti,rtij,rtj->rt", errors, np.linalg.inv(run.cov), errors)
    rows = nees, run.nis, errors, errors[..., None] * errors[..., None, :], run.cov
    return {name: np.mean(value, 0) for name, value in zip(AVERAGES, rows, strict=True)}


def keys(runs):
    return jax.vmap(lambda index: jax.random.fold_in(KEY, index))(jnp.arange(runs))


@pytest.mark.core
def test_the_averages_are_those_of_the_runs_whatever_the_blocks():
    u = 0.1 * np.random.default_rng(0).normal(size=(37, STEPS))
    states, y = jax.vmap(lambda key, u: jkf.simulate(key, PENDULUM, STEPS, u))(keys(37), u)
    expected = by_hand(PENDULUM, states, y, jkf.PerRun(u))
    for size in (None, 5):
        study = jkf.monte_carlo(
            KEY, PENDULUM, steps=STEPS, runs=37, u=jkf.PerRun(u), block_size=size
        )
        chex.assert_trees_all_close(averages(study), expected, rtol=1e-9)
        assert (study.runs, study.failed) == (37, 0)


def test_a_mistuned_filter_has_its_closed_form_mse():
    study = jkf.monte_carlo(KEY, walk(Q=0.1), steps=STEPS, runs=20_000, source=walk())
    claimed = actual = 1.0
    for k in range(STEPS):
        gain = (0.81 * claimed + 0.1) / (0.81 * claimed + 1.1)
        claimed, actual = gain, (1 - gain) ** 2 * (0.81 * actual + 1) + gain**2
        np.testing.assert_allclose(study.cov[k], claimed, rtol=1e-10)
        np.testing.assert_allclose(study.mse[k], actual, rtol=4 * np.sqrt(2 / 20_000))
    assert not study.consistent
    assert "Overconfident" in str(study)


@pytest.mark.slow
def test_the_verdict_keeps_its_false_alarm_rate_and_its_bands():
    def study(key, Q):
        return jkf.monte_carlo(key, walk(Q=Q), steps=STEPS, runs=100, source=walk(), alpha=0.1)

    many = jax.jit(jax.vmap(study, (0, None)))
    studies = many(jax.random.split(KEY, 1000), 1.0)
    assert 0.03 < np.mean(~studies.consistent) <= 0.1 + 3 * np.sqrt(0.09 / 1000)
    limits = scipy.stats.chi2.ppf([0.1 / 120, 1 - 0.1 / 120], 100) / 100
    np.testing.assert_allclose(np.median(studies.nees_band[:, 0], 0), limits, rtol=1e-2)
    outside = (studies.nis < studies.nis_band[..., 0]) | (studies.nis > studies.nis_band[..., 1])
    assert outside.any()
    assert not (outside.any(1) & studies.consistent).any()
    assert not many(jax.random.split(KEY, 1000), 0.3).consistent.any()


def laplace_walk(key):
    start, w, v = jnp.split(jax.random.laplace(key, (1 + 2 * STEPS,)) / 2**0.5, [1, 1 + STEPS])
    states = jax.lax.scan(lambda x, w: (0.9 * x + w,) * 2, start[0], w)[1]
    return states, states + v


def test_mse_equals_p_under_noise_that_is_not_gaussian():
    study = jkf.monte_carlo(KEY, walk(), steps=STEPS, runs=20_000, source=laplace_walk)
    np.testing.assert_allclose(study.mse, study.cov, rtol=4 * np.sqrt(5 / 20_000))
    assert study.consistent


def troubled(key):
    """Gaps in every run; some runs break, and some jump away from their measurements."""
    states, y = laplace_walk(key)
    luck = jax.random.uniform(jax.random.fold_in(key, 1), (STEPS,))
    states = states.at[5].set(jnp.where(luck[0] < 0.1, jnp.nan, states[5]))
    return states + jnp.where(luck[0] > 0.95, 100, 0), jnp.where(luck > 0.7, jnp.nan, y)


def test_failed_runs_are_left_out_and_diverged_ones_are_kept():
    states, y = (np.asarray(a)[..., None] for a in jax.vmap(troubled)(keys(200)))
    good = ~np.isnan(states).any((1, 2))
    with pytest.warns(jkf.FilterWarning, match=f"{np.sum(~good)} of 200 runs failed"):
        study = jkf.monte_carlo(KEY, walk(), steps=STEPS, runs=200, source=troubled)
    chex.assert_trees_all_close(averages(study), by_hand(walk(), states[good], y[good]), rtol=1e-9)
    assert study.failed == np.sum(~good) > 0
    assert study.diverged == np.sum(states[:, -1] > 50) > 0
    assert not study.consistent


def test_a_study_whose_runs_all_fail_is_not_consistent():
    with pytest.warns(jkf.FilterWarning):
        study = jkf.monte_carlo(KEY, walk(0, 0), steps=STEPS, runs=20_000, source=walk())
    assert study.failed == 20_000
    assert not study.consistent
    assert "20,000 runs failed" in str(study)


@pytest.mark.core
def test_a_study_is_mapped_over_models_and_differentiated():
    def error(Q):
        return jkf.monte_carlo(KEY, walk(Q=Q), steps=STEPS, runs=600, source=walk()).mse.mean()

    values = jax.vmap(error)(jnp.array([0.1, 0.5 - 1e-6, 0.5 + 1e-6, 1.0, 10.0]))
    assert values.argmin() == 3
    np.testing.assert_allclose(jax.grad(error)(0.5), (values[2] - values[1]) / 2e-6, rtol=1e-6)


def test_float32_sums_keep_their_digits():
    def study(x64):
        with jax.enable_x64(x64):
            return jkf.monte_carlo(KEY, walk(), steps=2, runs=1_000_000, block_size=64)

    single, double = study(False), study(True)
    assert single.mse.dtype == np.float32
    for name in ("nees", "mse", "cov"):
        np.testing.assert_allclose(getattr(single, name), getattr(double, name), rtol=2e-6)


def test_memory_does_not_grow_with_the_runs():
    def scratch(runs):
        study = jax.jit(lambda key: jkf.monte_carlo(key, walk(), steps=200, runs=runs))
        return study.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert scratch(2**20) < scratch(2**12) + 100_000 < 100e6


def test_several_calls_add_up_and_show_progress(monkeypatch, capsys):
    options = dict(steps=STEPS, runs=20_000, source=walk())
    whole = jkf.monte_carlo(KEY, walk(), **options)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(monte_carlo, "_NUMBERS_PER_CALL", 10**6)
    pieces = jkf.monte_carlo(KEY, walk(), **options, progress=True)
    assert "/20,000 runs" in capsys.readouterr().err
    chex.assert_trees_all_close(averages(pieces), averages(whole), rtol=1e-9)


@pytest.mark.parametrize("setting", [True, False], ids=["default", "set in the caller's thread"])
def test_the_number_of_cores_changes_nothing(monkeypatch, setting):
    def study(cores):
        monkeypatch.setattr(monte_carlo, "cores", lambda: cores)
        with jax.threefry_partitionable(setting):
            return averages(jkf.monte_carlo(KEY, walk(), steps=STEPS, runs=333))

    chex.assert_trees_all_close(study(1), study(3), rtol=1e-9)


def test_a_source_may_close_over_a_tracer_that_no_derivative_passes(monkeypatch):
    monkeypatch.setattr(monte_carlo, "cores", lambda: 2)

    def error(scale):
        def source(key):
            return tuple(jax.lax.stop_gradient(scale) * part for part in laplace_walk(key))

        return scale * jkf.monte_carlo(KEY, walk(), steps=STEPS, runs=100, source=source).mse.mean()

    value, slope = jax.value_and_grad(error)(2.0)
    np.testing.assert_allclose(slope, value / 2)


def test_a_source_may_close_over_what_is_differentiated():
    def error(scale):
        def source(key):
            return tuple(scale * part for part in laplace_walk(key))

        return jkf.monte_carlo(KEY, walk(), steps=STEPS, runs=100, source=source).mse.mean()

    value, slope = jax.jvp(error, (1.0,), (1.0,))
    np.testing.assert_allclose(slope, 2 * value)  # the errors are linear in the scale


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(key=3), r"jax\.random\.key\(3\)"),
        (dict(runs=0), "runs must be at least 1"),
        (dict(steps=1e3), "steps must be a Python integer"),
        (dict(steps=10**12), "GB of memory"),
        (dict(source="noise"), "source must be"),
        (dict(source=lambda key: jnp.zeros(STEPS)), r"must return \(states, measurements\)"),
        (dict(source=lambda key: (jnp.zeros(3), jnp.zeros(3))), "source must give states"),
        (dict(u=np.ones(STEPS)), "nothing uses it"),
        (dict(mesh=2), "mesh must be"),
        (dict(model=walk().replace(prior=jkf.Diffuse(1))), "pass that as source"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jkf.monte_carlo(**(dict(key=KEY, model=walk(), steps=STEPS, runs=10) | options))
