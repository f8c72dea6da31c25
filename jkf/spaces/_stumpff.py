"""The trigonometric coefficients of 3-D rotations, with accurate derivatives of every order.

Formulas for rotations hold quotients such as sin(t) / t, where t is the length of a vector. Neither
the quotient nor the length can be differentiated at t = 0, but as functions of s = t^2 these
coefficients are smooth. They are Stumpff's functions:

    c_0 = cos t,    c_1 = sin(t) / t,    c_2 = (1 - cos t) / t^2,    c_3 = (t - sin t) / t^3
    c_k(s) = sum over n of (-s)^n / (2 n + k)!

The derivative of each is a sum of later ones, so JAX never differentiates a quotient.

References:
    Danby, "Fundamentals of Celestial Mechanics", 2nd edition, 1988, chapter 6.
"""

import functools
import itertools
from math import factorial

import jax
import jax.numpy as jnp
from jax import Array

from jkf._xla.kernels import once


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stumpff(k: int, square: Array) -> Array:
    """Return c_k at the square of an angle."""
    # The closed form loses digits below an angle of 1, and there the series needs few terms.
    near = square < 1
    far = jnp.where(near, 1, square)
    angle = jnp.sqrt(far)
    closed = jnp.sin(angle) / angle if k % 2 else jnp.cos(angle)
    for lower in range(k % 2, k, 2):
        closed = (1 / factorial(lower) - closed) / far
    return once(jnp.where(near, series(k, square), closed))


def series(k: int, square: Array) -> Array:
    """Return c_k by its power series, which is exact to rounding for angles of up to 1."""
    negligible = float(jnp.finfo(square.dtype).eps) / 4 / factorial(k)
    terms = (1 / factorial(2 * n + k) for n in itertools.count())
    *earlier, last = itertools.takewhile(lambda term: term > negligible, terms)
    total = jnp.full_like(square, last)
    for term in reversed(earlier):
        total = term - square * total
    return total


@stumpff.defjvp
def _stumpff_jvp(k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (square,), (change,) = primals, tangents
    slope = -stumpff(k + 1, square)
    if k:
        slope += k * stumpff(k + 2, square)
    return stumpff(k, square), slope / 2 * change


@jax.custom_jvp
def arccos_squared(cosine: Array) -> Array:
    """Return the inverse of c_0. Unlike the arccosine itself, it is smooth at an angle of zero."""
    return once(jnp.arccos(jnp.minimum(cosine, 1)) ** 2)


arccos_squared.defjvps(lambda change, square, _: -2 / stumpff(1, square) * change)
