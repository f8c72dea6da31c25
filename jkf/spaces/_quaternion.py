"""The algebra of quaternions (x, y, z, w), in Hamilton's convention.

Every function works along the last axis. None uses a dot product or an index array, so that a
filter's loop still fuses. A quaternion stands for the same rotation whatever its sign or length.

References:
    Solà, "Quaternion kinematics for the error-state Kalman filter", arXiv:1711.02508, 2017.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf.spaces._stumpff import arccos_squared, stumpff

# A function is then traced once for each shape, and outside `jit` it runs as one call.
traced_once = functools.partial(jax.jit, inline=True)
# A quaternion typed to two digits passes. One that is further from unit length is a mistake.
_LENGTH_TOLERANCE = 0.02


def squared_length(vector: Array) -> Array:
    """Return the sum of squares, with a last axis of length 1."""
    return (vector * vector).sum(-1, keepdims=True)


def cross(a: Array, b: Array) -> Array:
    """Return the cross product."""
    (ax, ay, az), (bx, by, bz) = jnp.split(a, 3, -1), jnp.split(b, 3, -1)
    return jnp.concatenate([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx], -1)


@traced_once
def multiply(p: Array, q: Array) -> Array:
    """Return the product p q."""
    (px, py, pz, pw), (qx, qy, qz, qw) = jnp.split(p, 4, -1), jnp.split(q, 4, -1)
    x = pw * qx + px * qw + (py * qz - pz * qy)
    y = pw * qy + py * qw + (pz * qx - px * qz)
    z = pw * qz + pz * qw + (px * qy - py * qx)
    return jnp.concatenate([x, y, z, pw * qw - (px * qx + py * qy + pz * qz)], -1)


def conjugate(q: Array) -> Array:
    """Return the opposite rotation."""
    return q * np.array([-1, -1, -1, 1], q.dtype, ndmin=q.ndim)


def pure(vector: Array) -> Array:
    """Return the quaternion (vector, 0)."""
    return jnp.concatenate([vector, jnp.zeros_like(vector[..., :1])], -1)


@traced_once
def normalise(q: Array) -> Array:
    """Return the same rotation at unit length."""
    return q / jnp.sqrt(squared_length(q))


@traced_once
def compose(p: Array, q: Array) -> Array:
    """Return the product p q, with its last digits rounded towards unit length.

    Rounding then cannot build up over a long chain of rotations. Unlike `normalise`, this leaves
    the product right for quaternions of any length, such as (angular velocity, 0).
    """
    product = multiply(p, q)
    limit = 8 * jnp.finfo(product.dtype).eps
    excess = jnp.clip(squared_length(jax.lax.stop_gradient(product)) - 1, -limit, limit)
    return product - product * (excess / 2)


@traced_once
def displacement(q: Array, vector: Array) -> Array:
    """Return the rotated vector minus the vector. This keeps its digits for a small rotation."""
    axis, w = jnp.split(q, [3], -1)
    sideways = cross(axis, vector) * (2 / squared_length(q))
    return w * sideways + cross(axis, sideways)


def rotate(q: Array, vector: Array) -> Array:
    """Return the rotated vector."""
    return vector + displacement(q, vector)


@traced_once
def exp(rotation: Array) -> Array:
    """Return the unit quaternion of a rotation vector."""
    half = rotation / 2
    square = squared_length(half)
    return jnp.concatenate([stumpff(1, square) * half, stumpff(0, square)], -1)


@traced_once
def log(q: Array) -> Array:
    """Return the rotation vector of at most half a turn."""
    axis, w = jnp.split(normalise(q), [3], -1)
    sign = jnp.where(w < 0, -1, 1).astype(q.dtype)
    # `axis` has the length sin(t / 2), and w is cos(t / 2), for a rotation by the angle t.
    return 2 * sign / stumpff(1, arccos_squared(sign * w)) * axis


def require_unit(name: str, q: np.ndarray) -> None:
    """Refuse four numbers that are not a unit quaternion."""
    length = np.linalg.norm(q)
    if abs(length - 1) > _LENGTH_TOLERANCE:
        raise ValueError(
            f"{name} must hold a unit quaternion (x, y, z, w), but in its place is "
            f"{np.round(q.astype(float), 4).tolist()}, of length {length:.3g}. Check the order of "
            "the components, or divide by the length. No rotation is [0, 0, 0, 1]."
        )
