"""Error bars from leaving groups out: wide enough for persistent errors, and not much wider."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jkf

STEPS, COUNT = 400, 8
ANGLES = 2 * np.pi * np.arange(COUNT) / COUNT
LANDMARKS = np.c_[8 * np.cos(ANGLES), 2 + 8 * np.sin(ANGLES)]
GROUPS = np.tile(np.arange(COUNT), 2)
U = {"omega": np.full(STEPS, 0.5), "v": np.ones(STEPS)}


def robot(landmarks=LANDMARKS):
    prior = jkf.Gaussian([0.0, 0, 0], 1e-2)
    return jkf.robots.localisation(landmarks, Q=[1e-3] * 3, R=[1e-2, 1e-3], prior=prior, dt=0.1)


@pytest.fixture(scope="module")
def drives():
    return [jkf.simulate(jax.random.key(k), robot(), STEPS, U) for k in range(8)]


def nees(result, truth):
    errors = np.asarray(jkf.spaces.Angles(0).minus(truth, result.mean))
    return (errors * np.linalg.solve(result.cov, errors[..., None])[..., 0]).sum(1).mean()


def test_a_right_model_is_widened_a_little_and_has_no_suspect(drives):
    results = [jkf.jackknife(robot(), y, U, groups=GROUPS) for _, y in drives]
    assert 1.3 < np.mean([nees(r, x) for r, (x, _) in zip(results, drives, strict=True)]) < 3
    assert not any(result.suspect.any() for result in results)
    assert np.linalg.eigvalsh(results[0].cov - results[0].filtered.cov).min() > -1e-15


def test_errors_that_persist_in_each_landmark_are_covered(drives):
    rng, own, wide = np.random.default_rng(0), [], []
    for x, y in drives:
        result = jkf.jackknife(
            robot(LANDMARKS + rng.normal(0, 0.1, (COUNT, 2))), y, U, groups=GROUPS
        )
        own.append(nees(result.filtered, x))
        wide.append(nees(result, x))
    assert np.mean(own) > 4 * 3 and 1 < np.mean(wide) < 4.5  # the ideal is 3, and it is cautious
    assert "times too small" in str(result)


def test_a_misplaced_landmark_is_named_and_its_shift_is_that_of_a_run_without_it(drives):
    (x, y), moved = drives[0], LANDMARKS.copy()
    moved[5] += [0.5, -0.4]
    result = jkf.jackknife(robot(moved), y, U, groups=10 * GROUPS)
    assert result.groups[result.suspect].tolist() == [50]
    assert "Group 50 moves the estimate far more" in str(result)
    without = jkf.filter(robot(moved), np.where(GROUPS == 5, np.nan, y), U)
    shifts = jkf.spaces.Angles(0).minus(without.mean, result.mean)
    assert_allclose(result.shift[5], np.sqrt((shifts**2).mean(0)))

    assert_allclose(jkf.check(result, truth=x).nees.statistic, nees(result, x))
    assert_allclose(result.to_dataframe().iloc[:, 3] ** 2, result.cov[:, 0, 0])
    assert jkf.plot.estimate(result, truth=x).lines and jkf.plot.track(result).lines
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_labels_on_rows_and_a_batch_under_vmap():
    model = jkf.models.local_level(Q=0.1, R=1.0, prior=jkf.Gaussian(0, 1))
    ys, groups = np.random.default_rng(0).normal(size=(2, 30)), np.arange(30)[:, None] % 3
    both = jax.vmap(lambda y: jkf.jackknife(model, y, groups=groups).cov)(ys)
    assert_allclose(both[1], jkf.jackknife(model, ys[1], groups=groups).cov)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": GROUPS % 2}, "at least 3 groups"),
        ({"groups": np.arange(STEPS)}, r"groups\[:, None\]"),
        ({"groups": GROUPS.astype(str)}, "not text"),
        ({"groups": GROUPS / 2}, "32-bit integer"),
        ({"groups": GROUPS, "window": STEPS + 1}, "window must be at most"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkf.jackknife(robot(), np.ones((STEPS, 2 * COUNT)), U, **options)
