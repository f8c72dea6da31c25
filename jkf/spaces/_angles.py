"""Vectors in which some components are angles."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import as_floats
from jkf._base.records import Record, static
from jkf._base.types import ArrayLike
from jkf._gaussian.gaussian import components


def wrap(angle: Array) -> Array:
    """Return the equivalent angle in [-pi, pi)."""
    # This leaves an angle that is in range exactly as it is, and has a derivative of exactly 1.
    return angle - 2 * np.pi * jnp.floor(angle / (2 * np.pi) + 0.5)


def pair(a: ArrayLike, b: ArrayLike) -> list[Array]:
    """Return two arguments as arrays of one shape."""
    return jnp.broadcast_arrays(as_floats("A value", a), as_floats("A value", b))


class Angles(Record):
    """A vector whose listed components are angles in radians, wrapped into [-pi, pi)."""

    indices: tuple[int, ...] = static()

    def __init__(self, *indices: int) -> None:
        if not all(isinstance(index, int | np.integer) for index in indices):
            raise TypeError(
                f"Angles takes component numbers, as in Angles(0, 2), not {indices!r}. "
                "Unpack a list with *."
            )
        vars(self).update(indices=tuple(map(int, indices)))

    def plus(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """Add, and wrap the angles."""
        return self._wrapped(jnp.add(*pair(x, dx)))

    def minus(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Subtract, and wrap the angles."""
        return self._wrapped(jnp.subtract(*pair(a, b)))

    def _wrapped(self, vector: Array) -> Array:
        if not self.indices:
            return vector
        size = vector.shape[-1]
        is_angle = np.isin(np.arange(size), components("Angles", self.indices, size))
        return jnp.where(np.broadcast_to(is_angle, vector.shape), wrap(vector), vector)

    def _push(self, x: Array, dx: Array) -> Array:
        return dx

    def _pull(self, x: Array, change: Array) -> Array:
        return change
