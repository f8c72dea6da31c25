"""Poses in the plane."""

import jax.numpy as jnp
from jax import Array

from jkf._base.records import Record
from jkf._base.types import ArrayLike
from jkf._xla import kernels
from jkf.spaces._angles import pair, wrap
from jkf.spaces._stumpff import series


def _sinc(angle: Array) -> Array:
    """Return sin(angle) / angle, by its series near zero, where the quotient has no derivatives."""
    near = jnp.abs(angle) < 1
    far = jnp.where(near, 1, angle)
    return jnp.where(near, series(1, jnp.where(near, angle * angle, 0)), kernels.sin(far) / far)


def _turn(angle: Array, x: Array, y: Array) -> tuple[Array, Array]:
    cos, sin = kernels.cos(angle), kernels.sin(angle)
    return cos * x - sin * y, sin * x + cos * y


def _six_numbers(a: ArrayLike, b: ArrayLike) -> list[Array]:
    first, second = pair(a, b)
    if first.shape[-1:] != (3,):
        raise ValueError(f"SE2 holds poses (theta, x, y), but a value has shape {first.shape}.")
    return [pose[..., index] for pose in (first, second) for index in range(3)]


class SE2(Record):
    """A planar pose (theta, x, y) with the right-invariant error: the truth is exp(dx) estimate.

    As a `state_space` it makes the EKF the right-invariant EKF. The error's rotation is about the
    world's origin, so declare a prior with `from_plain` and read results with `to_plain`.

    References:
        Barrau and Bonnabel, "The invariant extended Kalman filter as a stable observer", IEEE
        Transactions on Automatic Control 62(4), 2017.
    """

    _width = 3

    def plus(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """Return exp(dx) x."""
        heading, east, north, turn, d_east, d_north = _six_numbers(x, dx)
        east, north = _turn(turn, east, north)
        # The translation follows an arc, whose chord points half the turn to the side.
        d_east, d_north = _turn(turn / 2, d_east, d_north)
        chord = _sinc(turn / 2)
        return jnp.stack([wrap(heading + turn), east + chord * d_east, north + chord * d_north], -1)

    def minus(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return log(a b^-1)."""
        heading, east, north, from_heading, from_east, from_north = _six_numbers(a, b)
        turn = wrap(heading - from_heading)
        from_east, from_north = _turn(turn, from_east, from_north)
        d_east, d_north = _turn(-turn / 2, east - from_east, north - from_north)
        chord = _sinc(turn / 2)
        return jnp.stack([turn, d_east / chord, d_north / chord], -1)

    def _push(self, x: Array, dx: Array) -> Array:
        return jnp.stack([dx[0], dx[1] - dx[0] * x[2], dx[2] + dx[0] * x[1]])

    def _pull(self, x: Array, change: Array) -> Array:
        return jnp.stack([change[0], change[1] + change[0] * x[2], change[2] - change[0] * x[1]])
