"""A unicycle that measures range and bearing to known landmarks."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jkf._base import options
from jkf._base.arrays import as_array, readable
from jkf._base.records import is_traced
from jkf._base.types import ArrayLike, PyTree
from jkf._gaussian.covariance import check_covariance
from jkf._gaussian.gaussian import Gaussian
from jkf._model.declare import row_shape
from jkf._model.models import NonlinearModel
from jkf._model.wrappers import PerRun, PerStep
from jkf._xla.loops import row_of
from jkf.robots._arguments import (
    columns,
    finite,
    read,
    require_prior,
    root_of_step,
    scalar,
    time_step,
)
from jkf.spaces import SE2, Angles, from_plain


def localisation(
    landmarks: ArrayLike,
    *,
    Q: ArrayLike | PerStep | PerRun,
    R: ArrayLike,
    prior: Gaussian,
    dt: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    one_per_row: bool = False,
    continuous_noise: bool = False,
    invariant: bool = False,
) -> NonlinearModel:
    """Return the model of a unicycle with state (theta, x, y) among known landmarks.

    Each row is an Euler step from the heading before it, with noise w on the odometry:

        theta  += dt (omega + w[0])
        (x, y) += dt rotation(theta) (v + w[1], w[2])
        range = |landmark - sensor|,    bearing = atan2(landmark - sensor) - theta

    `u` is a dict or named tuple with "omega" and "v", each (T,). `y` is (T, 2 L): the L ranges,
    then the L bearings, with NaN for what was not seen. Angles are in radians, anticlockwise.

    Args:
        landmarks: their places, (L, 2).
        Q: the covariance of the noise on (omega, v), or on (omega, v, sideways slip).
        R: the two variances of a sighting, (range, bearing), which all landmarks share.
        prior: the `Gaussian` of (theta, x, y), in those plain coordinates.
        dt: the time step. Leave it out to give each row its own, in u["dt"].
        offset: how far the sensor sits ahead of the robot's centre.
        one_per_row: whether each row sights one landmark. `y` is then (T, 2), and u["landmark"]
            counts rows of `landmarks` from 0. A sighting of any other number fails the run there.
        continuous_noise: whether w is white noise of density Q, so that a step's variance is
            Q dt rather than Q dt^2. Choose it when steps are uneven, as after `merge`.
        invariant: whether the state lives in `spaces.SE2`, which makes the EKF right-invariant.
            Read the covariances of a result with `spaces.to_plain`.

    Returns:
        A `NonlinearModel`. Its R has a variance per channel, so to tune the two that landmarks
        share, call this function in the `build` of `jkf.fit`.

    References:
        Thrun, Burgard and Fox, "Probabilistic Robotics", MIT Press, 2005, chapter 7.

    Examples:
        >>> prior = jkf.Gaussian([0.0, 0.0, 0.0], 0.1)
        >>> model = jkf.robots.localisation([[3, 4]], Q=[0.1, 0.1], R=[0.1, 0.1], prior=prior, dt=1)
        >>> jkf.filter(model, [[4.5, 1.1]], {"omega": [0.0], "v": [1.0]}).mean.shape
        (1, 3)
    """
    landmarks = finite("landmarks", landmarks)
    if landmarks.shape[1:] != (2,) or not landmarks.size:
        raise ValueError(
            f"landmarks must have shape (L, 2), but it has {landmarks.shape}. "
            "Give one row (x, y) per landmark, as in [[0, 5]]."
        )
    offset = scalar("offset", offset)
    if dt is not None:
        dt = scalar("dt", dt, ' For a step per row, leave dt out and pass u["dt"].')
        if (step := readable(dt)) is not None and step <= 0:
            raise ValueError(f"dt must be positive, not {step}. Give the time between rows.")
    Q = Q if isinstance(Q, PerStep | PerRun) else as_array("Q", Q)
    if row_shape(Q)[:1] not in ((2,), (3,)):
        raise ValueError(
            f"Q must have 2 or 3 components, but it has shape {row_shape(Q)}. "
            "Give the variances of (omega, v), or of (omega, v, sideways slip)."
        )
    require_prior(prior, 3, "one pose (theta, x, y)")
    one_per_row = options.flag("one_per_row", one_per_row)
    continuous_noise = options.flag("continuous_noise", continuous_noise)
    invariant = options.flag("invariant", invariant)
    sightings = 1 if one_per_row else len(landmarks)
    return NonlinearModel(
        f=Partial(_drive_continuous if continuous_noise else _drive_sampled, dt),
        Q=Q,
        h=Partial(_sight_one if one_per_row else _sight_all, landmarks, offset),
        R=_per_channel(R, sightings),
        prior=from_plain(SE2(), prior) if invariant else prior,
        noise_in_f=True,
        state_space=SE2() if invariant else Angles(0),
        measurement_space=Angles(*range(sightings, 2 * sightings)),
    )


def _per_channel(R: ArrayLike, sightings: int) -> Array | np.ndarray:
    variances = None if isinstance(R, PerStep | PerRun) else as_array("R", R)
    if variances is None or variances.shape != (2,):
        given = f"is a {type(R).__name__}" if variances is None else f"has shape {variances.shape}"
        raise ValueError(
            f"R must be the two variances (range, bearing), but it {given}. "
            "For any other R, call .replace(R=...) on the model."
        )
    check_covariance("R", variances, infinite=True)
    if is_traced(variances):
        return jnp.repeat(variances, sightings)
    return np.repeat(np.asarray(variances), sightings)


def _time_step(dt: Array | None, u: PyTree) -> Array:
    if dt is None:
        return time_step(u, ", or give the model a fixed dt")
    if "dt" in columns(u):
        raise ValueError("dt is given twice, to the model and in u. Leave one out")
    return dt


def _drive(pose: Array, u: PyTree, dt: Array, noise: Array) -> Array:
    turn, ahead = dt * read(u, "omega") + noise[0], dt * read(u, "v") + noise[1]
    left = noise[2] if len(noise) == 3 else 0
    cos, sin = jnp.cos(pose[0]), jnp.sin(pose[0])
    return pose + jnp.stack([turn, cos * ahead - sin * left, sin * ahead + cos * left])


def _drive_sampled(dt: Array | None, pose: Array, u: PyTree, w: Array) -> Array:
    dt = _time_step(dt, u)
    return _drive(pose, u, dt, dt * w)


def _drive_continuous(dt: Array | None, pose: Array, u: PyTree, w: Array) -> Array:
    dt = _time_step(dt, u)
    return _drive(pose, u, dt, root_of_step(dt) * w)


def _sight_all(landmarks: Array, offset: Array, pose: Array, u: PyTree) -> Array:
    east = landmarks[:, 0] - (pose[1] + offset * jnp.cos(pose[0]))
    north = landmarks[:, 1] - (pose[2] + offset * jnp.sin(pose[0]))
    # A landmark exactly at the sensor has no derivative of range or bearing, and that NaN would
    # spoil the whole gradient. Give such a landmark a range of 0 and a fixed direction.
    limits = jnp.finfo(east.dtype)
    rounding = limits.eps**2 * (landmarks**2).sum(1) + limits.tiny**0.5
    apart = east**2 + north**2 > rounding
    east, north = jnp.where(apart, east, 1), jnp.where(apart, north, 0)
    ranges = jnp.where(apart, jnp.sqrt(east**2 + north**2), 0)
    return jnp.concatenate([ranges, jnp.arctan2(north, east) - pose[0]])


def _sight_one(landmarks: Array, offset: Array, pose: Array, u: PyTree) -> Array:
    number = read(u, "landmark", ", or drop one_per_row=True")
    index = jnp.clip(number.astype(jnp.int32), 0, len(landmarks) - 1)
    sighting = _sight_all(lax.expand_dims(row_of(landmarks, index), [0]), offset, pose, u)
    # JAX would clamp an unknown number to the last landmark, and the filter would believe it.
    return jnp.where(index == number, sighting, jnp.nan)
