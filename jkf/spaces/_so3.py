"""Attitudes in three dimensions."""

import numpy as np
from jax import Array

from jkf._base.records import Record
from jkf._base.types import ArrayLike
from jkf.spaces import _quaternion as quaternion
from jkf.spaces._space import operands

_VALUE, _ERROR = (4, "a quaternion (x, y, z, w)"), (3, "a rotation vector")


class SO3(Record):
    """An attitude: a unit quaternion (x, y, z, w), as in SciPy, from body axes to the world's.

    The error is a rotation vector in the body's frame, in radians: the truth is estimate exp(dx).
    `q` and `-q` are the same attitude. Every function broadcasts over leading axes.

    References:
        Solà, "Quaternion kinematics for the error-state Kalman filter", arXiv:1711.02508, 2017.

    Examples:
        >>> so3 = jkf.spaces.SO3()
        >>> left_turn = so3.exp([0.0, 0.0, 1.5708])
        >>> [round(abs(float(a)), 3) for a in so3.apply(left_turn, [1.0, 0.0, 0.0])]
        [0.0, 1.0, 0.0]
    """

    _width = 4

    def plus(self, q: ArrayLike, dx: ArrayLike) -> Array:
        """Return q exp(dx), scaled to unit length so that rounding cannot build up."""
        q, dx = operands("SO3", (q, *_VALUE), (dx, *_ERROR))
        return quaternion.normalise(quaternion.multiply(q, quaternion.exp(dx)))

    def minus(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return log(b^-1 a), the shorter way round."""
        a, b = operands("SO3", (a, *_VALUE), (b, *_VALUE))
        return quaternion.log(quaternion.multiply(quaternion.conjugate(b), a))

    def exp(self, rotation: ArrayLike) -> Array:
        """Return the quaternion of a rotation vector: its axis times its angle in radians."""
        return quaternion.exp(*operands("SO3", (rotation, *_ERROR)))

    def log(self, q: ArrayLike) -> Array:
        """Return the rotation vector of a quaternion. Its angle is at most pi."""
        return quaternion.log(*operands("SO3", (q, *_VALUE)))

    def compose(self, p: ArrayLike, q: ArrayLike) -> Array:
        """Return the product p q, which rotates a vector by `q` and then by `p`."""
        return quaternion.compose(*operands("SO3", (p, *_VALUE), (q, *_VALUE)))

    def inverse(self, q: ArrayLike) -> Array:
        """Return the opposite rotation."""
        return quaternion.conjugate(*operands("SO3", (q, *_VALUE)))

    def apply(self, q: ArrayLike, vector: ArrayLike) -> Array:
        """Rotate a vector. For an attitude, this takes it from the body's frame to the world's."""
        return quaternion.rotate(*operands("SO3", (q, *_VALUE), (vector, 3, "a vector")))

    def _push(self, q: Array, dx: Array) -> Array:
        return quaternion.multiply(q, quaternion.pure(dx / 2))

    def _pull(self, q: Array, change: Array) -> Array:
        inverse = quaternion.conjugate(q) / quaternion.squared_length(q)
        return 2 * quaternion.multiply(inverse, change)[:3]

    def _plain_to_error(self, q: Array, change: Array) -> Array:
        return change

    def _usable(self, given: Array) -> Array:
        return given & given.all()

    def _require_value(self, name: str, q: np.ndarray) -> None:
        quaternion.require_unit(name, q)
