"""The search ends at the optimum, or says why not."""

import itertools
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats

import jkf
from jkf._nile import FLOW
from jkf._tuning import objective
from tests.oracle import Joint

NILE = np.array(FLOW, float)
PUBLISHED = {"Q": 1469.1, "R": 15099.0}  # Durbin and Koopman
STARTS = [(100, 100), *itertools.product([1e-4, 1, 1e4, 1e9], repeat=2)]


def level(Q, R, variance=1e7):
    return jkf.LinearModel(F=1, Q=Q, H=1, R=R, prior=jkf.Gaussian(0, variance))


def white(R, m=2):
    """Measurements that are pure noise, whose best R is their second moment."""
    return jkf.LinearModel(F=0, Q=0, H=np.zeros((m, 1)), R=R, prior=jkf.Gaussian(0, 0))


NOISE = np.random.default_rng(0).normal(size=(100, 2)) @ np.array([[2.0, 1.0], [0.0, 0.5]])
MOMENT = NOISE.T @ NOISE / len(NOISE)


def assert_nile(fit, rtol):
    assert fit.converged
    for name, value in PUBLISHED.items():
        np.testing.assert_allclose(fit.params[name], value, rtol=rtol)


@pytest.mark.core
@pytest.mark.parametrize(("x64", "rtol"), [(True, 2e-3), (False, 2e-2)])
def test_the_nile_from_every_start(x64, rtol):
    with jax.enable_x64(x64):
        for start in STARTS:
            fit = jkf.tune(level(*start), NILE)
            assert_nile(fit, rtol)
            assert fit.params["Q"].dtype == (np.float64 if x64 else np.float32)
            assert (np.diff(fit.history) >= 0).all()
            assert len(fit.history) == fit.steps + 1


def test_with_everything_fixed_the_start_is_the_fit():
    model = level(**PUBLISHED)
    fit = jkf.tune(model, NILE, Q="fixed", R="fixed")
    assert fit.converged
    assert (fit.steps, fit.stderr["Q"], fit.params["R"]) == (0, 0, PUBLISHED["R"])
    np.testing.assert_allclose(fit.aic, -2 * jkf.log_likelihood(model, NILE))
    assert "AIC" in str(fit)


def test_tuning_on_no_data_warns():
    with pytest.warns(jkf.FilterWarning, match="Every value in y is missing"):
        fit = jkf.tune(level(1, 1), np.full(100, np.nan))
    assert fit.unidentified == ("Q", "R")


def test_a_report_says_what_was_scaled_and_what_could_not_move():
    assert "scaled by 0.25" in str(jkf.tune(white(4 * MOMENT), NOISE, Q="fixed", R="scale"))
    assert "started at 0" in str(jkf.tune(level(0, 1), NILE))


def test_the_model_and_the_likelihood_are_those_of_the_estimates():
    fit = jkf.tune(level(100, 100), NILE)
    assert (fit.params["Q"], fit.params["R"]) == (fit.model.Q, fit.model.R)
    np.testing.assert_allclose(fit.log_likelihood, jkf.log_likelihood(fit.model, NILE), rtol=1e-12)
    np.testing.assert_allclose(fit.history[0], jkf.log_likelihood(level(100, 100), NILE))


def test_a_diffuse_start_gives_the_published_figures():
    fit = jkf.tune(level(1, 1).replace(prior=jkf.Diffuse(1)), NILE)
    assert_nile(fit, 1e-4)
    np.testing.assert_allclose(fit.log_likelihood, -632.5456, atol=1e-4)


@pytest.mark.parametrize("form", ["standard", "sqrt", "information"])
def test_every_form_tunes(form):
    assert_nile(jkf.tune(level(100, 100), NILE, method=jkf.Method(form=form)), 2e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_change_nothing(unit):
    plain = jkf.tune(level(100, 100), NILE)
    for start in (100 * unit**2, 1):
        scaled = jkf.tune(level(start, start, 1e7 * unit**2), NILE * unit)
        for name in "QR":
            np.testing.assert_allclose(scaled.params[name] / unit**2, plain.params[name], rtol=2e-5)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_an_unconstrained_offset_is_found_in_any_units(unit):
    y = (NOISE + np.array([[5.0, -3.0]])) * unit
    fit = jkf.fit(with_offset, {"R": jkf.Covariance(np.eye(2)), "offset": np.zeros(2)}, y)
    assert fit.converged
    np.testing.assert_allclose(fit.params["offset"], y.mean(0), rtol=1e-6)
    np.testing.assert_allclose(fit.params["R"], np.cov(y.T, bias=True), rtol=1e-5)
    np.testing.assert_allclose(fit.stderr["offset"], y.std(0) / 10, rtol=1e-5)


def with_offset(params):
    return white(params["R"]).replace(r_mean=params["offset"])


@pytest.mark.parametrize(
    "start", [np.eye(2), np.ones((2, 2)), [[1, -1], [-1, 1]], np.diag([0, 1]), np.diag([1e9, 1e-9])]
)
def test_a_full_covariance_from_any_start(start):
    model = jkf.LinearModel(F=np.zeros((2, 2)), Q=start, H=np.eye(2), R=0.01, prior=prior_of(2))
    fit = jkf.tune(model, NOISE, R="fixed")
    assert fit.converged
    np.testing.assert_allclose(fit.params["Q"], MOMENT - 0.01 * np.eye(2), rtol=1e-5)
    np.testing.assert_array_equal(fit.params["Q"], fit.params["Q"].T)


def test_a_variance_near_zero_can_grow_with_either_sign_of_correlation():
    start = np.array([[1e-24, -0.9e-12], [-0.9e-12, 1.0]])
    model = jkf.LinearModel(F=np.zeros((2, 2)), Q=start, H=np.eye(2), R=0.01, prior=prior_of(2))
    small = NOISE * np.array([[0.04, 1.0]])  # alone, the first channel asks for no variance
    fit = jkf.tune(model, small, R="fixed")
    values, vectors = np.linalg.eigh(small.T @ small / len(small))
    expected = (values[1] - 0.01) * np.outer(vectors[:, 1], vectors[:, 1])
    np.testing.assert_allclose(fit.params["Q"], expected, rtol=1e-4)


def prior_of(n):
    return jkf.Gaussian(np.zeros(n), 1.0)


def test_each_structure_has_its_closed_form():
    shape = np.array([[2.0, 0.3], [0.3, 1.0]])
    diagonal = jkf.tune(white(shape), NOISE, Q="fixed", R="diagonal")
    np.testing.assert_allclose(diagonal.params["R"], np.diag(MOMENT), rtol=1e-5)
    factor = np.trace(np.linalg.solve(shape, MOMENT)) / 2
    scaled = jkf.tune(white(shape), NOISE, Q="fixed", R="scale")
    np.testing.assert_allclose(scaled.params["R"], factor * shape, rtol=1e-5)
    np.testing.assert_allclose(scaled.stderr["R"], factor * shape / 10, rtol=1e-4)
    full = jkf.tune(white(3.0), NOISE, Q="fixed", R="full")
    np.testing.assert_allclose(full.params["R"], MOMENT, rtol=1e-5)
    wishart = (MOMENT**2 + np.outer(np.diag(MOMENT), np.diag(MOMENT))) / len(NOISE)
    np.testing.assert_allclose(full.stderr["R"], np.sqrt(wishart), rtol=1e-4)


def test_a_per_step_field_is_scaled_by_one_factor():
    variances = np.linspace(0.5, 4, 100)
    variances[3] = np.inf
    fit = jkf.tune(white(jkf.PerStep(variances), 1), NOISE[:, 0], Q="fixed")
    factor = (NOISE[:, 0] ** 2 / variances).sum() / 99
    np.testing.assert_allclose(fit.params["R"], factor, rtol=1e-5)
    np.testing.assert_allclose(fit.model.R.array, factor * variances, rtol=1e-5)


def test_what_is_fixed_or_zero_stays_bit_for_bit():
    model = jkf.LinearModel(
        F=[[1, 1], [0, 1]], Q=[0.1, 0.0], H=[[1, 0]], R=15099.1, prior=jkf.Gaussian([0, 0], 1e7)
    )
    for optimizer in (None, optax.adamw(0.1, weight_decay=1e-9)):
        fit = jkf.tune(model, NILE, R="fixed", optimizer=optimizer)
        assert fit.params["Q"][0] > 100
        assert fit.model.Q[1] == 0
        chex.assert_trees_all_equal(fit.model.replace(Q=model.Q), model)
        assert fit.stderr["R"] == fit.stderr["Q"][1] == 0


def test_fit_agrees_with_scipy_on_the_dense_likelihood():
    rng = np.random.default_rng(3)
    y = 2 + np.convolve(rng.normal(size=60), 0.7 ** np.arange(20), "valid") + rng.normal(size=41)
    y[[4, 17]] = np.nan

    def minus_dense(p):
        fields = dict(F=p[0], Q=np.exp(p[1]), H=1.0, R=0.8, r_mean=p[2])
        joint = Joint(fields | dict(mean=np.zeros(1), cov=np.eye(1), y=y[:, None]))
        rows = joint.first_y + np.flatnonzero(joint.seen)
        law = scipy.stats.multivariate_normal(joint.mean[rows], joint.cov[np.ix_(rows, rows)])
        return -law.logpdf(y[joint.seen])

    def build(p):  # f closes over a parameter
        return jkf.NonlinearModel(
            f=lambda x, u: p["a"] * x, Q=p["Q"], h=lambda x, u: x + p["b"], R=0.8, prior=prior_of(1)
        )

    best = scipy.optimize.minimize(minus_dense, [0.5, 0.0, 0.0], method="Nelder-Mead", tol=1e-9)
    fit = jkf.fit(build, {"a": 0.1, "Q": jkf.Positive(5.0), "b": 0}, y)
    found = [fit.params["a"], np.log(fit.params["Q"]), fit.params["b"]]
    np.testing.assert_allclose(found, best.x, atol=1e-4)
    np.testing.assert_allclose(jkf.log_likelihood(fit.model, y), -best.fun, rtol=1e-9)


def test_a_penalty_gives_the_map_estimate():
    def inverse_gamma(params):
        return 11 * jnp.log(params["R"]) + 50 / params["R"]

    fit = jkf.tune(white(1.0, 1), NOISE[:, 0], Q="fixed", penalty=inverse_gamma)
    np.testing.assert_allclose(fit.params["R"], (50 * MOMENT[0, 0] + 50) / 61, rtol=1e-6)
    np.testing.assert_allclose(fit.history[-1], fit.log_likelihood - inverse_gamma(fit.params))


def test_the_truth_objective_matches_the_covariance_to_the_errors():
    model = jkf.LinearModel(F=np.zeros((2, 2)), Q=np.eye(2), H=[[0, 0]], R=1, prior=prior_of(2))
    truth = NOISE.copy()
    truth[::3] = np.nan
    fit = jkf.tune(model, np.zeros(100), R="fixed", truth=truth)
    known = truth[~np.isnan(truth[:, 0])]
    np.testing.assert_allclose(fit.params["Q"], known.T @ known / len(known), rtol=1e-5)
    density = scipy.stats.multivariate_normal(cov=fit.params["Q"]).logpdf(known).sum()
    np.testing.assert_allclose(fit.history[-1], density)
    assert fit.stderr is fit.aic is fit.bic is None
    assert "correlated in time" in str(fit)


def test_steps_into_nan_are_backed_out_of():
    def build(variance):  # negative past the first Newton step
        return white(variance, 1)

    y = NOISE[:, 0] / 10
    for optimizer in (None, optax.adam(optax.exponential_decay(30.0, 100, 0.5))):
        with warnings.catch_warnings(action="ignore", category=jkf.FilterWarning):
            fit = jkf.fit(build, 1.0, y, optimizer=optimizer)
        np.testing.assert_allclose(fit.params, np.mean(y**2), rtol=1e-2)


def test_ctrl_c_keeps_the_best_point(monkeypatch):
    evaluate, calls = objective.evaluate, itertools.count()

    def interrupted(*args):
        if next(calls) == 9:
            raise KeyboardInterrupt
        return evaluate(*args)

    monkeypatch.setattr(objective, "evaluate", interrupted)
    with pytest.warns(jkf.FilterWarning, match="interrupted"):
        fit = jkf.tune(level(100, 100), NILE)
    assert not fit.converged
    assert fit.log_likelihood > fit.history[0] + 1000
    np.testing.assert_allclose(fit.log_likelihood, jkf.log_likelihood(fit.model, NILE))


def ending(reason, *args, call=jkf.tune, **options):
    with pytest.warns(jkf.FilterWarning, match=reason):
        fit = call(*args, **options)
    assert fit.status.reason == reason
    assert not fit.converged
    return fit


def test_out_of_steps():
    assert ending("out of steps", level(100, 100), NILE, max_steps=2).steps == 2


def test_not_finite_at_the_start_names_the_row():
    fit = ending("not finite at the start", level(0, 0), NILE)
    assert fit.status.step == 1
    assert "row 1" in str(fit)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("value", [0.0, 5.3])
def test_a_constant_series_is_unbounded(value, x64):
    with jax.enable_x64(x64):
        assert np.isfinite(ending("unbounded", level(1, 1), np.full(100, value)).log_likelihood)


def test_one_dead_or_duplicated_channel_is_unbounded():
    ending("unbounded", white(np.eye(2)), NOISE[:, [0, 0]], Q="fixed")
    ending("unbounded", white(np.eye(2)), NOISE * np.array([[1, 0]]), Q="fixed")


def test_an_edge_short_of_the_optimum_stalls():
    def build(variance):
        return white(jnp.where(variance > 9, variance, jnp.nan), 1)

    np.testing.assert_allclose(ending("stalled", build, 20.0, NOISE[:, 0], call=jkf.fit).params, 9)


def test_a_state_that_is_never_pinned_is_not_converged():
    model = jkf.LinearModel(F=np.eye(2), Q=[1, 0], H=[[1, 0]], R=1, prior=jkf.Diffuse(2))
    assert "never pins" in str(ending("filter not ok", model, NILE).status)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs(), optax.sgd(1.0)])
def test_any_optax_optimiser(optimizer):
    assert_nile(jkf.tune(level(100, 100), NILE, optimizer=optimizer), 2e-3)


def test_an_optimiser_sees_the_parameters_structure():
    rule = optax.partition(
        {"on": optax.adam(0.1), "off": optax.set_to_zero()}, {"a": "on", "b": "off"}
    )
    with pytest.warns(jkf.FilterWarning, match="out of steps"):
        fit = jkf.fit(
            lambda p: white(1.0).replace(r_mean=jnp.stack([p["a"], p["b"]])),
            {"a": 3.0, "b": 3.0},
            NOISE,
            optimizer=rule,
            max_steps=300,
        )
    np.testing.assert_allclose(
        [fit.params["a"], fit.params["b"]], [NOISE[:, 0].mean(), 3], atol=1e-3
    )


def test_ragged_sequences_share_a_model_and_mini_batches_find_it():
    rng = np.random.default_rng(1)
    sequences = [2 * rng.normal(size=length) for length in rng.integers(5, 30, 24)]
    y, expected = jkf.pad(sequences), np.mean(np.concatenate(sequences) ** 2)
    fit = jkf.tune(white(1.0, 1), y, Q="fixed")
    np.testing.assert_allclose(fit.params["R"], expected, rtol=1e-6)
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 600))
    noisy = jkf.tune(
        white(1.0, 1),
        y,
        Q="fixed",
        optimizer=adam,
        batch_size=4,
        key=jax.random.key(0),
        max_steps=600,
    )
    np.testing.assert_allclose(noisy.params["R"], expected, rtol=5e-3)


@pytest.mark.core
def test_vmap_gives_each_sequence_its_own_fit():
    y = np.stack([NILE, 3 * NILE[::-1], np.full(100, 2.0)])
    fits = jax.jit(jax.vmap(lambda y: jkf.tune(level(1, 1e-4), y)))(y)
    assert list(fits.status.reason) == ["converged", "converged", "unbounded"]
    assert fits.model.Q.shape == fits.stderr["R"].shape == fits.aic.shape == (3,)
    for k in range(2):
        alone = jkf.tune(level(1, 1e-4), y[k])
        np.testing.assert_allclose(fits.params["Q"][k], alone.params["Q"], rtol=1e-5)
        np.testing.assert_allclose(fits.stderr["Q"][k], alone.stderr["Q"], rtol=1e-4)
    assert len(fits) == len(list(fits)) == 3 and "2 of 3 converged" in str(fits)
    np.testing.assert_allclose(fits[-2].model.R, alone.model.R, rtol=1e-5)
    assert "converged" in str(fits[1]) and len(fits[fits.converged]) == 2 and fits[0]
    with pytest.raises(IndexError):
        fits[3]
    with pytest.raises(TypeError, match="one Fit"):
        fits[0]["R"]


def test_the_estimate_can_be_differentiated_in_the_data():
    def estimate(y):
        fit = jkf.tune(white(1.0, 1), y, Q="fixed")
        return jnp.stack([fit.params["R"], fit.log_likelihood])

    y = NOISE[:, 0]
    expected = [2 * y / len(y), -y / np.mean(y**2)]
    np.testing.assert_allclose(jax.jacrev(estimate)(y), expected, rtol=1e-4)


@pytest.mark.core
def test_new_data_and_starts_do_not_recompile(caplog):
    assert jkf.tune(level(100, 100), NILE).params["Q"] > 0
    with jax.log_compiles():
        assert jkf.tune(level(3.0, 7), NILE[::-1] / 2).params["Q"] > 0
    assert "Compiling" not in caplog.text


def test_a_long_gradient_is_right_and_stores_few_rows():
    model = jkf.models.constant_velocity(0.1, R=np.eye(2), density=1.0, axes=2, prior=prior_of(4))
    gradient = jax.jit(jax.grad(jkf.log_likelihood))
    y = jax.ShapeDtypeStruct((1_000_000, 2), float)
    assert gradient.lower(model, y).compile().memory_analysis().temp_size_in_bytes < 100e6
    noise = np.random.default_rng(0).normal(size=(2_000_003, 1))
    slope = gradient(white(2.0, 1), noise).R
    np.testing.assert_allclose(slope, (noise**2 / 8 - 1 / 4).sum(), rtol=1e-9)


def test_the_bar_shows_only_when_wanted(capsys):
    jkf.tune(level(100, 100), NILE)
    assert capsys.readouterr() == ("", "")
    jkf.tune(level(100, 100), NILE, progress=True)
    assert "tuning [" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.tune(level(1, 1), NILE, Q="diagnal"), "Did you mean 'diagonal'"),
        (lambda: jkf.tune(level(jkf.PerStep(NILE), 1), NILE, Q="full"), "Q is a PerStep"),
        (lambda: jkf.tune(level(1, 1), NILE, optimizer="adam"), "optimizer must be an optax"),
        (lambda: jkf.tune(level(1, 1), NILE, batch_size=2), "batch_size needs an optimizer"),
        (lambda: jkf.tune(level(1, 1), NILE, truth=NILE[:5]), "truth must have"),
        (lambda: jkf.tune(level(1, 1), NILE, penalty=lambda p: jnp.ones(2)), "penalty must return"),
        (lambda: jkf.fit(level(1, 1), {}, NILE), "use jkf.tune"),
        (lambda: jkf.fit(lambda p: p, 1.0, NILE), "What build returns"),
        (lambda: jkf.fit(lambda p: level(p, 1), np.nan, NILE), "params must be finite"),
        (lambda: jkf.Positive(-1.0), "must be positive"),
        (lambda: jkf.Covariance([[1, 2], [2, 1]]), "indefinite"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
