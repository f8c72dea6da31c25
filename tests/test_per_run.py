"""Models with `PerRun` fields, against the dense oracle of each sequence's own model."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from jkf import PerRun, PerStep
from tests import oracle

RNG, RUNS, STEPS = np.random.default_rng(0), 3, 6
DT, Y = RNG.uniform(0.2, 2, (RUNS, STEPS)), RNG.normal(size=(RUNS, STEPS, 1))
H, R, MEANS = RNG.normal(size=(RUNS, 1, 2)), np.array([0.5, 1, 2]), RNG.normal(size=(RUNS, 2))
Y[1, 4:] = np.nan


def tracks(density=0.3, R=R, dt=DT):
    prior = PerRun([*map(jkf.Gaussian, MEANS, [1, [1, 1], np.eye(2)])])
    dt = PerRun(PerStep(dt))
    model = jkf.models.constant_velocity(dt, density=density, R=PerRun(R), prior=prior)
    return model.replace(H=PerRun(H))


def problem(k, density=0.3, y=Y):
    F = np.array([[[1, dt], [0, 1]] for dt in DT[k]])
    Q = np.array([[[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]] for dt in DT[k]])
    return dict(F=F, Q=density * Q, H=H[k], R=R[k], mean=MEANS[k], cov=np.eye(2), y=y[k])


def test_each_sequence_is_filtered_smoothed_and_sampled_with_its_own_model():
    model = pickle.loads(pickle.dumps(tracks()))
    filtered, smoothed = jkf.filter(model, Y), jkf.smooth(model, Y)
    for k in range(RUNS):
        for result, expected in ((filtered, oracle.filtered), (smoothed, oracle.smoothed)):
            for name, value in expected(problem(k)).items():
                if "." not in name and name != "residual_cov":
                    np.testing.assert_allclose(getattr(result, name)[k], value, atol=1e-9)
    paths = np.asarray(jkf.sample(jax.random.key(0), model, Y, draws=256))[:, :, -1, 0]
    errors = (paths - np.asarray(smoothed.mean[:, -1, :1])) / np.sqrt(smoothed.cov[:, -1, 0, :1])
    np.testing.assert_allclose(errors @ errors.T / 256, np.eye(RUNS), atol=0.25)


def test_scores_and_forecasts_use_each_sequences_model():
    last_row = np.arange(STEPS) == STEPS - 1
    score = jkf.score(tracks(), Y, holdout=last_row)
    past = jkf.filter(tracks(), np.where(last_row[:, None], np.nan, Y)).predicted
    start = jkf.Gaussian(past.mean[:, -1], past.cov[:, -1])
    ahead = jkf.forecast(tracks(dt=np.zeros((RUNS, 1))), start, 1).measurement
    for k in (0, 2):
        expected = oracle.filtered(problem(k))
        np.testing.assert_allclose(score.innovation[k, -1], expected["innovation"][-1])
        np.testing.assert_allclose(ahead.cov[k, 0], expected["innovation_cov"][-1])


def test_one_call_tunes_them_all():
    fit = jkf.tune(tracks(), 5 * Y, R="fixed")

    def total(density):
        return sum(oracle.log_likelihood(problem(k, density, 5 * Y)) for k in range(RUNS))

    best = 0.3 * float(fit.params["Q"])
    assert fit.log_likelihood == pytest.approx(total(best))
    assert total(best) > max(total(best * 1.001), total(best / 1.001))


def test_a_failed_sequence_stays_out_of_the_shared_gradient():
    def others(density, R):
        return jkf.log_likelihood(tracks(density, R), Y)[1:].sum()

    gradient = jax.jit(jax.grad(others))(0.3, jnp.array([np.nan, *R[1:]]))
    sides = [
        sum(oracle.log_likelihood(problem(k, 0.3 + step)) for k in (1, 2)) for step in (1e-5, -1e-5)
    ]
    assert gradient == pytest.approx((sides[0] - sides[1]) / 2e-5, rel=1e-7)


def test_a_nonlinear_model_takes_them_too_with_nan_where_a_reading_is_missing():
    noise = np.where(np.isnan(Y[..., 0]), np.nan, R[:, None])
    prior = jkf.Gaussian(0, 1)
    model = jkf.NonlinearModel(
        f=lambda x, u: x, h=lambda x, u: x, Q=PerRun(R), R=PerRun(PerStep(noise)), prior=prior
    )
    for k, value in enumerate(jkf.log_likelihood(model, Y)):
        level = dict(F=1.0, Q=R[k], H=1.0, R=R[k], mean=np.zeros(1), cov=np.eye(1), y=Y[k])
        assert value == pytest.approx(oracle.log_likelihood(level))
    with pytest.raises(ValueError, match=r"In sequence 1, R must be finite.*\[4\]"):
        jkf.filter(model, np.nan_to_num(Y))


LEVEL = jkf.LinearModel(F=PerRun([1.0, 0.5]), Q=1, H=1, R=1, prior=jkf.Gaussian(0, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.filter(LEVEL, Y), "batch of 2, but it has 3"),
        (lambda: jkf.filter(LEVEL, Y[0]), "is one alone"),
        (lambda: LEVEL.replace(R=PerRun(R)), "lengths differ"),
        (lambda: LEVEL.replace(R=PerRun([1, -1])), r"negative variance, -1 at \[1\]"),
        (lambda: LEVEL.replace(R=PerRun(1.0)), "first axis for the sequences"),
        (lambda: LEVEL.replace(prior=PerRun(LEVEL.prior)), "stack of Gaussians"),
        (lambda: tracks(dt=jkf.pad([[1, 2], [1], [1]])), "fill=0"),
        (lambda: PerStep(PerRun(DT)), "PerRun goes outside"),
        (lambda: jkf.predict(LEVEL, LEVEL.prior), "F is a PerRun"),
        (lambda: jkf.simulate(jax.random.key(0), LEVEL, 5), "F is a PerRun"),
        (lambda: jkf.steady_state(LEVEL), "F is a PerRun"),
        (lambda: jkf.tune(tracks(), Y, Q="full"), "Q is a PerRun"),
    ],
)
def test_misuse_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
