"""SE2 against matrix exponentials, the invariant EKF, and a space of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jkf
from jkf.spaces import SE2, Angles, from_plain, to_plain

POSE = np.array([2.9, 1.5, -2.0])
TURNS = [0, 1e-9, 1e-3, 0.2, -1, 1.9999, 2.0001, 3.1]  # the series gives way at 2


def matrix(pose):
    cos, sin = np.cos(pose[0]), np.sin(pose[0])
    return np.array([[cos, -sin, pose[1]], [sin, cos, pose[2]], [0, 0, 1]])


def pose_of(matrix):
    return np.array([np.arctan2(matrix[1, 0], matrix[0, 0]), *matrix[:2, 2]])


def hat(error):
    return np.array([[0, -error[0], error[1]], [error[0], 0, error[2]], [0, 0, 0]])


def moved(pose, error):
    return pose_of(scipy.linalg.expm(hat(error)) @ matrix(pose))


def test_angles_wrap_only_the_listed_components():
    space = Angles(1)
    assert_allclose(jax.jit(space.plus)(np.array([3, 3.0]), np.ones(2)), [4, 4 - 2 * np.pi])
    assert_allclose(jax.jit(space.minus)(np.full(2, 3.0), np.full(2, -3.0)), [6, 6 - 2 * np.pi])


def test_se2_is_the_matrix_exponential_and_its_logarithm():
    errors = np.array([[turn, 0.7, -0.4] for turn in TURNS])
    expected = np.array([moved(POSE, error) for error in errors])
    poses = np.tile(POSE, (len(TURNS), 1))
    assert_allclose(jax.jit(SE2().plus)(poses, errors), expected, atol=1e-14, rtol=0)
    assert_allclose(jax.jit(SE2().minus)(expected, poses), errors, atol=1e-14, rtol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_se2_has_the_right_derivatives_at_zero_rotation(dtype):
    pose, zero = POSE.astype(dtype), np.zeros(3, dtype)
    curvature = jax.jit(jax.hessian(SE2().plus, 1))(pose, zero)
    generators = [hat(axis) for axis in np.eye(3)]
    series = [[((a @ b + b @ a) / 2 @ matrix(POSE))[:2, 2] for a in generators] for b in generators]
    tolerance = 8 * np.finfo(dtype).eps
    assert_allclose(curvature[1:], np.moveaxis(series, 2, 0), atol=tolerance)
    there_and_back = jax.jit(jax.hessian(lambda dx: SE2().minus(SE2().plus(pose, dx), pose)))
    assert_allclose(there_and_back(zero), 0, atol=tolerance)


DT, LANDMARK = 0.5, np.array([0.0, 5.0])
Q, R, COV = np.diag([0.02, 0.03]), np.diag([0.04, 0.01]), np.diag([0.1, 0.2, 0.3])
U = {"omega": np.array([0.4, 0.6, -0.2]), "v": np.array([1.0, 0.5, 1.5])}
Y = np.array([[7.2, -1.3], [6.8, -1.8], [7.4, -1.6]])


def adjoint(pose):
    """Takes an error in the body's frame to the right-invariant one."""
    result = np.eye(3)
    result[1:] = np.column_stack([[pose[2], -pose[1]], matrix(pose)[:2, :2]])
    return result


def sighting(pose):
    body = np.linalg.solve(matrix(pose), [*LANDMARK, 1])[:2]
    return np.array([np.hypot(*body), np.arctan2(body[1], body[0])]), body


def invariant_ekf(Q):
    """The right-invariant EKF and its smoother, whose F is the identity whatever the estimate."""
    pose, P, total, rows = POSE, COV, 0.0, []
    for omega, v, y in zip(U["omega"], U["v"], Y, strict=True):
        ahead = pose_of(matrix(pose) @ matrix([0, DT * v, 0]))
        W = DT * adjoint(ahead)[:, :2]
        predicted, spread = ahead + np.array([DT * omega, 0, 0]), P + W @ Q @ W.T
        expected, (a, b) = sighting(predicted)
        polar = np.array([[a, b] / expected[0], [-b, a] / expected[0] ** 2])
        H = -polar @ matrix(predicted)[:2, :2].T @ [[-LANDMARK[1], 1, 0], [LANDMARK[0], 0, 1]]
        S = H @ spread @ H.T + R
        K = spread @ H.T @ np.linalg.inv(S)
        pose, P = moved(predicted, K @ (y - expected)), spread - K @ S @ K.T
        total += scipy.stats.multivariate_normal.logpdf(y, expected, S)
        rows.append((pose, P, K @ (y - expected), spread))
    smoothed, shift = [rows[-1][:2]], np.zeros(3)
    for (pose, P, _, _), (_, _, correction, spread) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        G, later_cov = P @ np.linalg.inv(spread), smoothed[0][1]
        shift = G @ (correction + shift)  # in the linearised model, errors add
        smoothed.insert(0, (moved(pose, shift), P + G @ (later_cov - spread) @ G.T))
    return total, rows, smoothed


def robot(Q=Q):
    prior = jkf.Gaussian(POSE, COV)
    plain = jkf.robots.localisation([LANDMARK], Q=Q, R=np.diag(R), prior=prior, dt=DT)
    return plain.replace(state_space=SE2())


@pytest.mark.parametrize("verb", [jkf.filter, jkf.smooth])
def test_se2_makes_the_right_invariant_ekf(verb):
    total, filtered, smoothed = invariant_ekf(Q)
    result, rows = verb(robot(), Y, U), filtered if verb is jkf.filter else smoothed
    assert_allclose(result.log_likelihood, total, rtol=1e-12)
    assert_allclose(result.mean, [row[0] for row in rows], atol=1e-12, rtol=0)
    assert_allclose(result.cov, [row[1] for row in rows], atol=1e-12, rtol=0)


def test_the_invariant_ekf_has_the_right_gradient():
    slope = jax.jit(jax.grad(lambda scale: jkf.log_likelihood(robot(scale * Q), Y, U)))(1.0)
    above, below = (invariant_ekf(scale * Q)[0] for scale in (1 + 1e-5, 1 - 1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-7)


def test_the_iterated_update_on_se2_finds_the_mode():
    method = jkf.Method(linearize=jkf.Taylor(iterations=30))
    model = robot()
    belief, _ = jkf.update(model, model.prior, Y[0], {"omega": 0.0, "v": 0.0}, method=method)

    def residuals(error):
        misfit = Y[0] - sighting(moved(POSE, error))[0]
        return np.append(error / np.sqrt(np.diag(COV)), misfit / np.sqrt(np.diag(R)))

    mode = scipy.optimize.least_squares(residuals, np.zeros(3), "3-point", gtol=1e-14, ftol=None)
    assert_allclose(belief.mean, moved(POSE, mode.x), atol=1e-7, rtol=0)


def product(p, q):
    vector = p[3] * q[:3] + q[3] * p[:3] + jnp.cross(p[:3], q[:3])
    return jnp.append(vector, p[3] * q[3] - p[:3] @ q[:3])


class Attitude:
    """A unit quaternion (x, y, z, w), whose error is twice the Gibbs vector in the body frame."""

    def plus(self, q, error):
        return product(q, jnp.append(error / 2, 1)) / jnp.sqrt(1 + error @ error / 4)

    def minus(self, p, q):
        between = product(q * jnp.array([-1, -1, -1, 1]), p)
        return 2 * between[:3] / between[3]


START = Rotation.from_rotvec([0.3, -1.2, 0.8])
TURN = Rotation.from_rotvec([0.2, 0.1, -0.3])
SEEN = [START * TURN**k * Rotation.from_rotvec([0.02, -0.01 * k, 0.03]) for k in (1, 2, 3)]


def spin(q, u):
    return product(q, jnp.asarray(TURN.as_quat()))


def star_tracker(q, u):
    return q


def spacecraft():
    return jkf.NonlinearModel(
        f=spin,
        Q=0.01,
        h=star_tracker,
        R=0.02,
        prior=jkf.Gaussian(START.as_quat(), COV),
        state_space=Attitude(),
        measurement_space=Attitude(),
    )


def multiplicative_ekf(seen):
    attitude, P = START, COV
    for measured in seen:
        F = TURN.as_matrix().T
        attitude, P = attitude * TURN, F @ P @ F.T + 0.01 * np.eye(3)
        if measured is not None:
            K = P @ np.linalg.inv(P + 0.02 * np.eye(3))
            between = (attitude.inv() * measured).as_quat()
            attitude, P = attitude * Rotation.from_quat([*K @ between[:3], between[3]]), P - K @ P
        yield attitude.as_quat(), P


# Both maps are linear in this error, so sigma points must give the same answer as Jacobians.
@pytest.mark.parametrize("linearize", [jkf.Taylor(), jkf.Unscented()], ids=["ekf", "unscented"])
def test_a_quaternion_as_state_and_as_measurement(linearize):
    y = np.array([rotation.as_quat() for rotation in SEEN])
    y[0] *= -1  # the same attitude
    y[1, 2] = np.nan  # three numbers of four are no attitude
    result = jkf.filter(spacecraft(), y, method=jkf.Method(linearize=linearize))
    means, covs = zip(*multiplicative_ekf([SEEN[0], None, SEEN[2]]), strict=True)
    assert_allclose(result.mean, means, atol=1e-12, rtol=0)
    assert_allclose(result.cov, covs, atol=1e-12, rtol=0)
    assert np.isnan(result.innovation).tolist() == [[False] * 3, [True] * 3, [False] * 3]


def test_covariances_are_carried_to_and_from_se2():
    poses = np.array([POSE, [-np.pi, -4, 3]])
    jacobians = np.array([[[1, 0, 0], [-y, 1, 0], [x, 0, 1]] for _, x, y in poses])
    rows = jax.vmap(lambda pose: jkf.Gaussian(pose, COV))(poses)
    plain = to_plain(SE2(), rows)
    assert_allclose(plain.mean, poses)
    assert_allclose(plain.cov, jacobians @ COV @ jacobians.mT)
    assert_allclose(from_plain(SE2(), plain).cov, [COV, COV], atol=1e-14)


def test_covariances_are_carried_between_sizes():
    q = START.as_quat()
    plain = to_plain(Attitude(), jkf.Gaussian(q, 0.04))
    assert_allclose(plain.cov, 0.01 * (np.eye(4) - np.outer(q, q)), atol=1e-16)
    assert_allclose(from_plain(Attitude(), plain).cov, 0.04 * np.eye(3), atol=1e-16)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Angles([0, 1]), "Unpack a list"),
        (lambda: Angles(2).plus(np.ones(2), np.ones(2)), "Angles"),
        (lambda: SE2().plus(np.ones(4), np.ones(4)), r"poses \(theta, x, y\)"),
        (lambda: to_plain(SE2, jkf.Gaussian(POSE, 1)), "space must be an instance"),
        (lambda: to_plain(jkf.Gaussian(POSE, 1), SE2()), "space must be an instance"),
        (lambda: from_plain(SE2(), COV), "gaussian must have a .mean and a .cov"),
        (lambda: to_plain(Attitude(), jkf.Gaussian(np.ones(4), np.eye(4))), "must have 3"),
        (lambda: spacecraft().replace(prior=jkf.Gaussian(np.ones(4), np.eye(4))), "must have 3"),
    ],
)
def test_mistakes_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
