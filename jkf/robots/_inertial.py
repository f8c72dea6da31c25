"""A strapdown inertial navigator with sensor biases and position fixes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jkf._base import options
from jkf._base.arrays import as_array, readable
from jkf._base.records import is_traced
from jkf._base.saving import saved_as
from jkf._base.types import ArrayLike, PyTree
from jkf._gaussian.covariance import check_covariance
from jkf._gaussian.gaussian import Gaussian
from jkf._model.declare import require_size
from jkf._model.models import NonlinearModel
from jkf._model.wrappers import Blocks, PerRun, PerStep
from jkf.robots._arguments import finite, read, require_prior, root_of_step, scalar, time_step
from jkf.spaces import SE23, SO3, Product, from_plain

_STATE = "one state of 16 numbers (quaternion, velocity, position, gyro bias, accelerometer bias)"


def inertial(
    *,
    gyro: ArrayLike,
    accel: ArrayLike,
    gyro_bias: ArrayLike,
    accel_bias: ArrayLike,
    R: ArrayLike | PerStep | PerRun | Blocks,
    prior: Gaussian,
    gravity: ArrayLike = 9.80665,
    lever_arm: ArrayLike | None = None,
    invariant: bool = False,
) -> NonlinearModel:
    """Return the model of a body that carries gyros and accelerometers, and gets position fixes.

    The state has 16 numbers: the attitude q as a quaternion (x, y, z, w) in x[:4], the velocity v
    in x[4:7], the position p in x[7:10], and the biases of the gyros and of the accelerometers in
    x[10:13] and x[13:16]. The world is flat, does not rotate, and has its z axis up. Each row is a
    step from the attitude before it, with four noises of three components in w:

        dv = rotate(q, (accel - accelerometer bias) dt + w[3:6] sqrt(dt)) - (0, 0, gravity) dt
        q  = q exp((omega - gyro bias) dt + w[:3] sqrt(dt))
        p += (v + dv / 2) dt,    v += dv,    biases += w[6:] sqrt(dt)
        y  = p + rotate(q, lever_arm)

    `u` is a dict or named tuple with "dt", (T,), and "omega" and "accel", (T, 3), along the body's
    axes. "omega" is in radians per second. "accel" is what an accelerometer reads, so it is
    (0, 0, +gravity) when level and at rest. `y` is (T, 3), with NaN where there is no fix.

    Args:
        gyro: the square of the gyros' noise density, in rad^2 / s. This and the next three are
            variances per second, each one number or one per axis.
        accel: the square of the accelerometers' noise density, in (m/s)^2 / s.
        gyro_bias: the random walk of the gyros' bias, in (rad/s)^2 / s.
        accel_bias: the random walk of the accelerometers' bias, in (m/s^2)^2 / s.
        R: the covariance of a fix, or a `PerStep` of them.
        prior: the `Gaussian` of the state. Its covariance has 15 components, whatever `invariant`
            is: three angles about the body's axes, then the other 12 numbers as they are.
        gravity: its size, in the accelerometers' unit.
        lever_arm: where the antenna is, from the inertial sensors and along the body's axes.
        invariant: whether attitude, velocity and position live in `spaces.SE23`, which makes the
            EKF right-invariant. Read the covariances of a result with `spaces.to_plain`.

    Returns:
        A `NonlinearModel`. Its Q holds the 12 variances of w, so to tune one variance for the three
        axes of a sensor, call this function in the `build` of `jkf.fit`.

    References:
        Solà, "Quaternion kinematics for the error-state Kalman filter", arXiv:1711.02508, 2017.
        Hartley, Ghaffari, Eustice and Grizzle, "Contact-aided invariant extended Kalman filtering
        for robot state estimation", International Journal of Robotics Research 39(4), 2020.

    Examples:
        >>> prior = jkf.Gaussian([0, 0, 0, 1] + [0] * 12, 1e-2)
        >>> noise = dict(gyro=1e-6, accel=1e-3, gyro_bias=1e-10, accel_bias=1e-8, R=0.25)
        >>> model = jkf.robots.inertial(**noise, prior=prior)
        >>> model.state_space, model.Q.shape
        (Product(SO3(), 12), (12,))
    """
    noises = {"gyro": gyro, "accel": accel, "gyro_bias": gyro_bias, "accel_bias": accel_bias}
    variances = [_per_axis(name, value) for name, value in noises.items()]
    require_prior(prior, 16, _STATE)
    gravity = scalar("gravity", gravity, " Give its size: it points down the world's z axis.")
    if (size := readable(gravity)) is not None and size < 0:
        raise ValueError(
            f"gravity must be a size, such as 9.81, not {size:g}. The world's z axis points up; "
            "for fixes in north, east, down, pass y as (east, north, -down)."
        )
    lever_arm = None if lever_arm is None else finite("lever_arm", lever_arm)
    if lever_arm is not None and np.shape(lever_arm) != (3,):
        raise ValueError(
            f"lever_arm must have shape (3,), but it has {np.shape(lever_arm)}. Give the antenna's "
            "place along the body's axes."
        )
    space = Product(SE23(), 6) if options.flag("invariant", invariant) else Product(SO3(), 12)
    model = NonlinearModel(
        f=Partial(_strapdown, gravity),
        Q=jnp.concatenate(variances) if is_traced(variances) else np.concatenate(variances),
        h=Partial(_antenna, lever_arm),
        R=R,
        prior=_in_space(space, prior),
        noise_in_f=True,
        state_space=space,
    )
    require_size("R", model.R, 3, "a fix is a position")
    return model


def _per_axis(name: str, value: ArrayLike) -> Array | np.ndarray:
    variances = None if isinstance(value, PerStep | PerRun | Blocks) else as_array(name, value)
    if variances is None or variances.shape not in ((), (3,)):
        given = f"has shape {variances.shape}" if variances is not None else "is not an array"
        raise ValueError(
            f"{name} must be one variance or three, but it {given}. For any other noise, call "
            ".replace(Q=...) on the model."
        )
    check_covariance(name, variances)
    return (jnp if is_traced(variances) else np).broadcast_to(variances, (3,))


def _in_space(space: Product, prior: Gaussian) -> Gaussian:
    try:
        return from_plain(space, prior)
    except ValueError as error:
        raise ValueError(str(error).replace("gaussian.", "prior.")) from None


@saved_as("strapdown")
def _strapdown(gravity: Array, x: Array, u: PyTree, w: Array) -> Array:
    so3, dt = SO3(), time_step(u)
    q, velocity, position, gyro_bias, accel_bias = jnp.split(x, [4, 7, 10, 13])
    gyro_noise, accel_noise, gyro_drift, accel_drift = jnp.split(w * root_of_step(dt), 4)
    turn = (read(u, "omega", shape=(3,)) - gyro_bias) * dt + gyro_noise
    push = (read(u, "accel", shape=(3,)) - accel_bias) * dt + accel_noise
    change = so3.apply(q, push) - gravity * dt * np.array([0, 0, 1], x.dtype)
    motion = (
        so3.compose(q, so3.exp(turn)),
        velocity + change,
        position + (velocity + change / 2) * dt,
    )
    return jnp.concatenate([*motion, gyro_bias + gyro_drift, accel_bias + accel_drift])


@saved_as("antenna")
def _antenna(lever_arm: Array | None, x: Array, u: PyTree) -> Array:
    return x[7:10] if lever_arm is None else x[7:10] + SO3().apply(x[:4], lever_arm)
