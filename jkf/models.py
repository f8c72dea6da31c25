"""Ready-made linear models. Each is a plain `LinearModel`, so `.replace` adds inputs or sensors.

The prior is `Diffuse` unless one is given: nothing is assumed about the starting state.

References:
    Durbin and Koopman, "Time Series Analysis by State Space Methods", 2nd edition, 2012.
    Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation", 2001.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf import noise
from jkf._base.types import FieldLike
from jkf._gaussian.diffuse import Belief, Diffuse
from jkf._model.models import Field, LinearModel
from jkf._model.rows import each_row, in_one_type, read_dt

__all__ = ["constant_acceleration", "constant_velocity", "local_level", "local_linear_trend"]


def __dir__() -> list[str]:
    return __all__


def local_level(*, Q: FieldLike, R: FieldLike, prior: Belief | None = None) -> LinearModel:
    """Return the local level model: a random walk, measured with noise.

        level_k = level_{k-1} + w_k,    y_k = level_k + v_k

    Args:
        Q: the variance of the level's change in one step; 0 for a constant.
        R: the variance of a measurement.
        prior: of the level; by default unknown.

    Returns:
        A `LinearModel` of one state.

    Examples:
        >>> model = jkf.models.local_level(Q=0, R=1)
        >>> jkf.filter(model, [2.0, 4.0]).mean[:, 0].round().tolist()
        [2.0, 3.0]
    """
    return LinearModel(F=1, Q=Q, H=1, R=R, prior=Diffuse(1) if prior is None else prior)


def local_linear_trend(*, Q: FieldLike, R: FieldLike, prior: Belief | None = None) -> LinearModel:
    """Return the local linear trend: a measured level, whose slope is a random walk.

        level_k = level_{k-1} + slope_{k-1} + w_k[0],    slope_k = slope_{k-1} + w_k[1]

    Args:
        Q: the variances of the changes in (level, slope), or their covariance.
        R: the variance of a measurement.
        prior: of (level, slope); by default unknown.

    Returns:
        A `LinearModel` of two states.

    Examples:
        >>> model = jkf.models.local_linear_trend(Q=[0.1, 0.01], R=1)
        >>> jkf.filter(model, [1.0, 3.0]).mean[-1].round().tolist()
        [3.0, 2.0]
    """
    prior = Diffuse(2) if prior is None else prior
    return LinearModel(F=[[1, 1], [0, 1]], Q=Q, H=[[1, 0]], R=R, prior=prior)


def constant_velocity(
    dt: FieldLike,
    *,
    R: FieldLike,
    variance: FieldLike | None = None,
    density: FieldLike | None = None,
    axes: int = 1,
    prior: Belief | None = None,
) -> LinearModel:
    """Return motion under random acceleration, with the state (x, vx, y, vy, ...).

    The positions are measured. Give one of `variance` and `density`, for all axes or for each.
    Only `density` describes the same motion whatever the step, so it suits irregular times.

    Args:
        dt: the time step, or a `PerStep` of the time from the row before to each row.
        R: the covariance of the measured positions.
        variance: of an acceleration held over each step, as in `noise.piecewise_acceleration`.
        density: of a white acceleration, as in `noise.white_acceleration`.
        axes: the number of axes.
        prior: of the state; by default unknown.

    Returns:
        A `LinearModel` of `2 * axes` states and `axes` channels.

    Examples:
        >>> jkf.models.constant_velocity(0.5, density=1, R=4, axes=2).H.tolist()
        [[1.0, 0.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0]]
    """
    return _kinematic_model(2, noise.white_acceleration, dt, R, variance, density, axes, prior)


def constant_acceleration(
    dt: FieldLike,
    *,
    R: FieldLike,
    variance: FieldLike | None = None,
    density: FieldLike | None = None,
    axes: int = 1,
    prior: Belief | None = None,
) -> LinearModel:
    """Return motion whose acceleration is a random walk. The state is (x, vx, ax, y, vy, ...).

    The positions are measured. Give one of `variance` and `density`, for all axes or for each.
    Only `density` describes the same motion whatever the step, so it suits irregular times.

    Args:
        dt: the time step, or a `PerStep` of the time from the row before to each row.
        R: the covariance of the measured positions.
        variance: of the acceleration's change at each step, as in `noise.piecewise_acceleration`.
        density: of a white jerk, as in `noise.white_jerk`.
        axes: the number of axes.
        prior: of the state; by default unknown.

    Returns:
        A `LinearModel` of `3 * axes` states and `axes` channels.

    Examples:
        >>> jkf.models.constant_acceleration(1.0, variance=0.04, R=9).F.tolist()
        [[1.0, 1.0, 0.5], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]]
    """
    return _kinematic_model(3, noise.white_jerk, dt, R, variance, density, axes, prior)


def _kinematic_model(
    states: int,
    white_noise: Callable[..., Field],
    dt: FieldLike,
    R: FieldLike,
    variance: FieldLike | None,
    density: FieldLike | None,
    axes: int,
    prior: Belief | None,
) -> LinearModel:
    if (variance is None) == (density is None):
        raise TypeError(
            "Give exactly one of variance, for noise that is constant within each step, and "
            f"density, for continuous white noise, not {'neither' if density is None else 'both'}."
        )
    if density is None:
        Q = noise.piecewise_acceleration(dt, variance, axes=axes, states=states)
    else:
        Q = white_noise(dt, density, axes=axes)
    return LinearModel(
        F=_transition(in_one_type(dt=read_dt(dt), Q=Q)["dt"], int(axes), states),
        Q=Q,
        H=np.eye(axes * states, dtype=int)[::states],
        R=R,
        prior=Diffuse(axes * states) if prior is None else prior,
    )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _transition(dt: Field, axes: int, states: int) -> Field:
    def one(dt: Array) -> Array:
        shifts = (np.kron(np.eye(axes), np.eye(states, k=k)) for k in range(states))
        terms = [dt**k / math.factorial(k) * s.astype(dt.dtype) for k, s in enumerate(shifts)]
        return jnp.stack(terms).sum(0)

    return each_row(one, dict(dt=dt))
