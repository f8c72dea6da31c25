"""Poses in three dimensions, without and with a velocity.

Both groups are a rotation followed by vectors in the world's frame, and treat each vector alike.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.records import Record
from jkf._base.types import ArrayLike
from jkf.spaces import _quaternion as quaternion
from jkf.spaces._quaternion import cross, traced_once
from jkf.spaces._space import operands
from jkf.spaces._stumpff import stumpff


def _split(array: Array, first: int) -> list[Array]:
    """Return the rotation, which has `first` numbers, and then each vector."""
    return jnp.split(array, list(range(first, array.shape[-1], 3)), -1)


@traced_once
def _plus(x: Array, dx: Array) -> Array:
    (q, *vectors), (rotation, *shifts) = _split(x, 4), _split(dx, 3)
    turn, square = quaternion.exp(rotation), quaternion.squared_length(rotation)
    first, second = stumpff(2, square), stumpff(3, square)
    parts = [quaternion.normalise(quaternion.multiply(turn, q))]
    for vector, shift in zip(vectors, shifts, strict=True):
        sideways = cross(rotation, shift)  # the next line applies the left Jacobian of SO(3)
        shift = shift + first * sideways + second * cross(rotation, sideways)
        parts.append(vector + (quaternion.displacement(turn, vector) + shift))
    return jnp.concatenate(parts, -1)


@traced_once
def _minus(a: Array, b: Array) -> Array:
    (q, *vectors), (from_q, *from_vectors) = _split(a, 4), _split(b, 4)
    turn = quaternion.multiply(q, quaternion.conjugate(from_q))
    rotation = quaternion.log(turn)
    square = quaternion.squared_length(rotation / 2)
    # This is (1 - (t / 2) cot(t / 2)) / t^2, for a rotation by the angle t.
    second = (stumpff(2, square) - stumpff(3, square)) / (4 * stumpff(1, square))
    parts = [rotation]
    for vector, start in zip(vectors, from_vectors, strict=True):
        shift = vector - start - quaternion.displacement(turn, start)
        sideways = cross(rotation, shift)  # the next line applies the inverse of the left Jacobian
        parts.append(shift - sideways / 2 + second * cross(rotation, sideways))
    return jnp.concatenate(parts, -1)


def _error_of(rotation: Array, vectors: list[Array], changes: list[Array]) -> Array:
    """Return the error, given its rotation and the whole change in each vector."""
    shifts = (change - cross(rotation, v) for v, change in zip(vectors, changes, strict=True))
    return jnp.concatenate([rotation, *shifts])


class _RotationAndVectors:
    _width: int
    _vectors: str

    def _value(self, x: ArrayLike) -> tuple[ArrayLike, int, str]:
        return x, self._width, f"a value (quaternion, {self._vectors})"

    def plus(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """Return exp(dx) x, with a quaternion of unit length."""
        error = dx, self._width - 1, f"an error (rotation vector, {self._vectors})"
        return _plus(*operands(type(self).__name__, self._value(x), error))

    def minus(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return log(a b^-1), the shorter way round."""
        return _minus(*operands(type(self).__name__, self._value(a), self._value(b)))

    def _push(self, x: Array, dx: Array) -> Array:
        (q, *vectors), (rotation, *shifts) = _split(x, 4), _split(dx, 3)
        changes = (shift + cross(rotation, v) for v, shift in zip(vectors, shifts, strict=True))
        return jnp.concatenate([quaternion.multiply(quaternion.pure(rotation / 2), q), *changes])

    def _pull(self, x: Array, change: Array) -> Array:
        (q, *vectors), (dq, *changes) = _split(x, 4), _split(change, 4)
        inverse = quaternion.conjugate(q) / quaternion.squared_length(q)
        return _error_of(2 * quaternion.multiply(dq, inverse)[:3], vectors, changes)

    def _plain_to_error(self, x: Array, change: Array) -> Array:
        (q, *vectors), (in_body, *changes) = _split(x, 4), _split(change, 3)
        return _error_of(quaternion.rotate(q, in_body), vectors, changes)

    def _usable(self, given: Array) -> Array:
        return jnp.concatenate([given[:4] & given[:4].all(), given[4:]])

    def _require_value(self, name: str, x: np.ndarray) -> None:
        quaternion.require_unit(name, x[:4])


class SE3(_RotationAndVectors, Record):
    """A pose (quaternion, position), 7 numbers, with the right-invariant error of 6.

    The truth is exp(dx) estimate, and dx has its rotation first. That rotation is about the
    world's origin and axes, so declare a prior with `from_plain` and read results with `to_plain`.

    References:
        Barfoot, "State Estimation for Robotics", Cambridge University Press, 2017, chapter 7.
    """

    _width, _vectors = 7, "position"


class SE23(_RotationAndVectors, Record):
    """An extended pose (quaternion, velocity, position), 10 numbers, with an error of 9.

    The error is right-invariant, as in `SE3`. This is the group of the invariant EKF for inertial
    navigation. Declare a prior with `from_plain` and read results with `to_plain`.

    References:
        Barrau and Bonnabel, "The invariant extended Kalman filter as a stable observer", IEEE
        Transactions on Automatic Control 62(4), 2017.
    """

    _width, _vectors = 10, "velocity, position"
