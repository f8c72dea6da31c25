"""The ready-made inertial model, against motions in closed form and a hand-derived filter."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jkf
from jkf.robots import inertial
from jkf.spaces import SO3, to_plain

ROWS, GRAVITY, ARM = 30, 9.7, np.array([0.5, -0.2, 1.0])
NOISE = {"gyro": [1e-4, 2e-4, 3e-4], "accel": 1e-2, "gyro_bias": 1e-6, "accel_bias": 1e-4}
VARIANCES = np.concatenate([np.broadcast_to(value, 3) for value in NOISE.values()])
MEAN = np.r_[Rotation.from_rotvec([0.2, -0.1, 2]).as_quat(), 3, -1, 0.5, 40, 20, -5, [0.01] * 6]
SPREAD = np.r_[1e-3, 2e-3, 1e-2, np.repeat([0.1, 1, 1e-4, 1e-2], 3)]


def model(**changes):
    constants = {"R": 0.04, "gravity": GRAVITY, "lever_arm": ARM}
    return inertial(**(NOISE | constants | {"prior": jkf.Gaussian(MEAN, SPREAD)} | changes))


def inputs(**changes):
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.01, 0.1, ROWS) * (np.arange(ROWS) != 4)  # two rows share a time
    accel = rng.normal([0, 0, GRAVITY], 1, (ROWS, 3))
    return {"dt": dt, "omega": rng.normal(0, 0.5, (ROWS, 3)), "accel": accel} | changes


def skew(a):
    return np.cross(np.eye(3), a)


def error_state_filter(y, u):
    """Return the last mean and covariance, and the log-likelihood, by the textbook's Jacobians."""
    attitude, rest, P, total = Rotation.from_quat(MEAN[:4]), MEAN[4:], np.diag(SPREAD), 0
    for fix, dt, omega, accel in zip(y, u["dt"], u["omega"], u["accel"], strict=True):
        v, p, gyro_bias, accel_bias = rest.reshape(4, 3)
        C, turn, push = attitude.as_matrix(), (omega - gyro_bias) * dt, (accel - accel_bias) * dt
        # One exponential holds the step's rotation, transposed, and its right Jacobian.
        top = scipy.linalg.expm(np.block([[-skew(turn), np.eye(3)], [np.zeros((3, 6))]]))[:3]
        W = np.zeros((15, 12))
        W[:3, :3], W[3:6, 3:6], W[6:9, 3:6], W[9:, 6:] = top[:, 3:], C, C * dt / 2, np.eye(6)
        F = np.eye(15)
        F[:3, :3], F[6:9, 3:6], F[:9, 9:] = top[:, :3], dt * np.eye(3), -dt * W[:9, :6]
        F[3:9, :3] = -W[3:9, 3:6] @ skew(push)
        P = F @ P @ F.T + W * (VARIANCES * dt) @ W.T
        dv = C @ push - [0, 0, GRAVITY * dt]
        attitude = attitude * Rotation.from_rotvec(turn)
        rest = np.r_[v + dv, p + (v + dv / 2) * dt, gyro_bias, accel_bias]
        if np.isfinite(fix).all():
            H = np.eye(15)[6:9]
            H[:, :3] = -attitude.as_matrix() @ skew(ARM)
            S, innovation = H @ P @ H.T + 0.04 * np.eye(3), fix - rest[3:6] - attitude.apply(ARM)
            K = np.linalg.solve(S, H @ P).T
            total += scipy.stats.multivariate_normal(cov=S).logpdf(innovation)
            dx, P = K @ innovation, P - K @ S @ K.T
            attitude, rest = attitude * Rotation.from_rotvec(dx[:3]), rest + dx[3:]
    return np.r_[attitude.as_quat(), rest], P, total


def test_the_filter_matches_a_hand_derived_error_state_filter():
    u = inputs()
    y = MEAN[7:10] + np.outer(u["dt"].cumsum(), MEAN[4:7]) + np.array([0.3, -0.2, 0.1])
    y[np.arange(ROWS) % 3 != 1] = np.nan
    result, (mean, cov, total) = jkf.filter(model(), y, u), error_state_filter(y, u)
    assert_allclose(result.mean[-1], mean, atol=1e-10)
    assert_allclose(result.cov[-1], cov, atol=1e-11)
    assert_allclose(result.log_likelihood, total, rtol=1e-10)


def test_without_fixes_the_invariant_filter_is_the_plain_one_in_other_coordinates():
    y, u = np.full((ROWS, 3), np.nan), inputs()
    mean, cov, _ = error_state_filter(y, u)
    invariant = model(invariant=True)
    assert repr(invariant.state_space) == "Product(SE23(), 6)"
    last = to_plain(invariant.state_space, jkf.filter(invariant, y, u).last)
    assert_allclose(last.mean, mean, atol=1e-10)
    assert_allclose(last.cov[4:, 4:], cov[3:, 3:], atol=1e-9)


def test_a_body_at_rest_stays_and_one_in_free_fall_drops():
    f = jax.jit(inertial(**NOISE, R=1, prior=jkf.Gaussian(MEAN, 1)).f)
    rest, still = np.r_[MEAN[:4], np.zeros(12)], {"dt": 2.0, "omega": np.zeros(3)}
    support = Rotation.from_quat(MEAN[:4]).inv().apply([0, 0, 9.80665])
    assert_allclose(f(rest, still | {"accel": support}, np.zeros(12)), rest, atol=1e-13)
    fallen = f(rest, still | {"accel": np.zeros(3)}, np.zeros(12))
    assert_allclose(fallen[4:10], [0, 0, -2 * 9.80665, 0, 0, -2 * 9.80665])


def test_every_number_can_be_traced_and_a_zero_step_has_a_gradient():
    row = {name: column[4] for name, column in inputs().items()}

    def height(numbers, row):
        built = model(**numbers, invariant=True)
        return built.h(built.f(MEAN, row, jnp.ones(12)), row)[2] + built.Q.sum()

    numbers = {"gyro": 1e-4, "accel": np.ones(3), "gravity": 9.8, "lever_arm": ARM}
    by_number, by_input = jax.jit(jax.grad(height, (0, 1)))(numbers, row)
    assert by_number["gyro"] == 3
    assert_allclose(by_number["lever_arm"], Rotation.from_quat(MEAN[:4]).as_matrix()[2])
    assert_allclose(by_input["dt"], MEAN[6] + vertical_speed_of_arm(row))


def vertical_speed_of_arm(row):
    return Rotation.from_quat(MEAN[:4]).apply(np.cross(row["omega"] - MEAN[10:13], ARM))[2]


def test_the_model_pickles_under_lasting_names():
    saved = pickle.dumps(model(invariant=True))
    assert b"jkf.robots._" not in saved and b"jkf.spaces._" not in saved
    antenna = MEAN[7:10] + Rotation.from_quat(MEAN[:4]).apply(ARM)
    assert_allclose(jax.jit(pickle.loads(saved).h)(MEAN, None), antenna)


def test_a_wheel_speed_sensor_is_added_by_replacing_h():
    base, so3 = model(), SO3()

    def h(x, u):
        return jnp.append(base.h(x, u), so3.apply(so3.inverse(x[:4]), x[4:7])[0])

    attitude = Rotation.from_quat(MEAN[:4])
    forward, (ahead, left, up) = attitude.apply([1, 0, 0]), attitude.inv().apply(MEAN[4:7])
    H = np.r_[0, -up, left, forward, np.zeros(9)]
    S = H @ (SPREAD * H) + 0.01
    wheeled = base.replace(h=h, R=[0.04, 0.04, 0.04, 0.01])
    belief, _ = jkf.update(wheeled, wheeled.prior, [np.nan] * 3 + [ahead + 0.2])
    assert_allclose(belief.mean[4:7], MEAN[4:7] + 0.1 * forward / S * 0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gyro": [1, 2]}, r"gyro must be one variance or three, but it has shape \(2,\)"),
        ({"accel": jkf.PerStep(np.ones(5))}, r"accel must be .*replace\(Q="),
        ({"gyro_bias": -1}, "gyro_bias has a negative variance"),
        ({"accel_bias": np.nan}, "accel_bias must be finite"),
        ({"R": [1, 1]}, "R must have 3 components, as a fix is a position"),
        ({"gravity": -9.81}, "gravity must be a size"),
        ({"gravity": [0, 0, -9.81]}, "gravity must be one number"),
        ({"lever_arm": 1}, r"lever_arm must have shape \(3,\)"),
        ({"prior": jkf.Diffuse(16)}, "prior must be a jkf.Gaussian"),
        ({"prior": jkf.Gaussian(np.zeros(15), 1)}, "prior must be of one state of 16"),
        ({"prior": jkf.Gaussian(np.zeros(16), 1)}, "prior.mean must hold a unit quaternion"),
        ({"invariant": "yes"}, "invariant must be True or False"),
    ],
)
def test_a_bad_model_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(**changes)


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (np.ones((ROWS, 7)), "takes u as a dict"),
        ({"dt": np.ones(ROWS), "gyro": np.ones((ROWS, 3))}, "u has no 'omega'"),
        (inputs(accel=np.ones(ROWS)), r"u\['accel'\] must have shape \(T, 3\)"),
    ],
)
def test_bad_inputs_are_refused(u, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jkf.filter(model(), np.zeros((ROWS, 3)), u)


def test_a_clock_that_runs_backwards_fails_the_run_at_its_row():
    u = inputs(dt=np.where(np.arange(ROWS) == 7, -0.01, 0.01))
    with pytest.warns(jkf.FilterWarning, match="row 7: f"):
        jkf.filter(model(), np.full((ROWS, 3), np.nan), u)
