"""The extended filter and smoother against ones written out in NumPy, Jacobians included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.problems import METHODS, assert_close, assert_fields, covariance

STEPS, LANDMARK = 8, np.array([-4.0, -0.1])


def wrap(angle):
    return np.arctan2(np.sin(angle), np.cos(angle))


def drive(x, u, w):
    """A robot (heading, east, north) whose odometry is noisy."""
    turn, speed = u["turn"] + w[0], u["speed"] + w[1]
    return x + jnp.array([turn, speed * jnp.cos(x[0]), speed * jnp.sin(x[0])])


def sight(x, u, v):
    """Range, with noise in proportion to it, and compass bearing."""
    east, north = LANDMARK - x[1:]
    return jnp.array([jnp.hypot(east, north) * (1 + v[0]), jnp.arctan2(north, east) + v[1]])


def drive_plainly(x, u):
    return drive(x, u, np.zeros(2))


def sight_plainly(x, u):
    return sight(x, u, np.zeros(2))


def robot(enters):
    """Both the heading and the bearing cross the cut at pi."""
    rng = np.random.default_rng(0)
    problem = {
        "Q": covariance(rng, 2 if enters else 3) / 300,
        "R": covariance(rng, 2) / 100,
        "q_mean": np.array([0.01, -0.02] if enters else [0.01, -0.02, 0.03]),
        "r_mean": np.array([0.02, -0.01]),
    }
    u = {"turn": np.full(STEPS, 0.05), "speed": 0.2 + 0.02 * rng.normal(size=STEPS)}
    y = np.stack([3.8 - 0.2 * np.arange(STEPS), wrap(np.pi + 0.1 * rng.normal(size=STEPS))], 1)
    y[2, 0] = y[4] = np.nan
    return problem, y, u


PRIOR = np.array([3.0, 0.0, 0.0]), np.diag([0.01, 0.04, 0.04])


def model_for(problem, enters):
    return jkf.NonlinearModel(
        f=drive if enters else drive_plainly,
        h=sight if enters else sight_plainly,
        prior=jkf.Gaussian(*PRIOR),
        noise_in_f=enters,
        noise_in_h=enters,
        state_space=jkf.spaces.Angles(0),
        measurement_space=jkf.spaces.Angles(1),
        **problem,
    )


def by_hand(problem, y, u, enters):
    """Return the fields of the filter and of the smoother."""
    Q, R, q_mean, r_mean = (problem[name] for name in ("Q", "R", "q_mean", "r_mean"))
    (x, P), rows, links, total = PRIOR, [], [], 0.0

    def expect(x):
        east, north = LANDMARK - x[1:]
        distance = np.hypot(east, north)
        scale = 1 + r_mean[0] if enters else 1
        value = np.array([distance, np.arctan2(north, east)]) + r_mean * [distance**enters, 1]
        H = np.array([[0, -east * scale, -north * scale], [0, north / distance, -east / distance]])
        return value, H / distance, np.diag([distance**enters, 1])

    def error(y, value):
        return np.array([y[0] - value[0], wrap(y[1] - value[1])])

    for k in range(STEPS):
        cos, sin = np.cos(x[0]), np.sin(x[0])
        speed = u["speed"][k] + enters * q_mean[1]
        F = np.array([[1, 0, 0], [-speed * sin, 1, 0], [speed * cos, 0, 1]])
        odometry = np.array([[1, 0], [0, cos], [0, sin]])
        W = odometry if enters else np.eye(3)
        ahead = x + odometry @ [u["turn"][k], u["speed"][k]] + W @ q_mean
        ahead[0], spread = wrap(ahead[0]), F @ P @ F.T + W @ Q @ W.T
        links.append((x, P, ahead, spread, P @ F.T @ np.linalg.inv(spread)))
        value, H, V = expect(ahead)
        innovation, S, seen = error(y[k], value), H @ spread @ H.T + V @ R @ V.T, ~np.isnan(y[k])
        precision, gain = np.linalg.inv(S[np.ix_(seen, seen)]), np.zeros((3, 2))
        gain[:, seen] = spread @ H[seen].T @ precision
        x, P = ahead + gain @ np.nan_to_num(innovation), spread - gain @ S @ gain.T
        x[0], nis = wrap(x[0]), innovation[seen] @ precision @ innovation[seen]
        total -= (nis - np.linalg.slogdet(precision / (2 * np.pi))[1]) / 2
        rows.append((x, P, ahead, spread, innovation, S, gain, nis, error(y[k], expect(x)[0])))
    names = "mean cov predicted.mean predicted.cov innovation innovation_cov gain nis residual"
    filtered = dict(zip(names.split(), map(np.stack, zip(*rows, strict=True)), strict=True))

    rows = []
    for before, cov, ahead, spread, gain in reversed(links):
        rows.insert(0, (x, P, P @ gain.T))
        x = before + gain @ [wrap(x[0] - ahead[0]), *(x - ahead)[1:]]
        x[0], P = wrap(x[0]), cov + gain @ (P - spread) @ gain.T
    names = "mean", "cov", "cross_cov"
    smoothed = dict(zip(names, map(np.stack, zip(*rows, strict=True)), strict=True))
    return filtered | {"log_likelihood": total}, smoothed


@pytest.mark.parametrize(
    ("form", "enters"),
    [
        pytest.param("joseph", True, marks=pytest.mark.core),
        ("standard", False),
        ("sqrt", True),
        ("information", True),
    ],
)
def test_filter_and_smoother_match_the_hand_written_ones(form, enters):
    problem, y, u = robot(enters)
    filtered, smoothed = by_hand(problem, y, u, enters)
    assert np.ptp(filtered["mean"][:, 0]) > 6 and np.ptp(y[5:, 1]) + np.ptp(y[:4, 1]) > 6
    model = model_for(problem, enters)
    assert_fields(jkf.filter(model, y, u, method=METHODS[form]), filtered)
    if form in ("joseph", "sqrt"):  # the others go back by Joseph's form
        assert_fields(jkf.smooth(model, y, u, method=METHODS[form]), smoothed)


def test_the_gradient_matches_differences_of_the_hand_written_filter():
    problem, y, u = robot(True)
    gradient = jax.jit(jax.grad(lambda p: jkf.log_likelihood(model_for(p, True), y, u)))(problem)
    for name, value in problem.items():
        direction = np.linspace(0.5, 1.5, value.size).reshape(value.shape) * value
        direction = (direction + direction.T) / 2
        ends = [
            by_hand(problem | {name: value + step * direction}, y, u, True)[0]["log_likelihood"]
            for step in (1e-5, -1e-5)
        ]
        assert_close(np.vdot(gradient[name], direction), (ends[0] - ends[1]) / 2e-5, 1e-7, name)


def test_what_h_returns_for_a_missing_channel_changes_nothing():
    model = jkf.NonlinearModel(
        f=lambda x, u: x,
        h=lambda x, u: jnp.array([x[0], jnp.sqrt(x[0] - 100)]),
        Q=0,
        R=1,
        prior=jkf.Gaussian(0, 1),
    )
    result = jkf.filter(model, [[2, np.nan], [4, np.nan]])
    assert_fields(result, {"mean": [[1], [2]], "gain": [[[1 / 2, 0]], [[1 / 3, 0]]]})
    assert_close(result.residual_cov[:, 0, 0], [1 / 2, 2 / 3])


def test_integer_inputs_can_index():
    def h(x, u):
        return x + jnp.array([10.0, 20.0])[u]

    model = jkf.NonlinearModel(f=lambda x, u: x, h=h, Q=0, R=1, prior=jkf.Gaussian(0, 1))
    assert_close(jkf.filter(model, [22, 14], [1, 0]).mean, [[1], [2]])
