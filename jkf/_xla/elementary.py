"""sin, cos, atan2 and log from arithmetic alone, so that XLA:CPU vectorises them.

XLA's own call the C library once for each number. These are within 2 units in the last place for
every float32 and float64 argument. As everywhere on XLA:CPU, a subnormal number counts as zero.

References:
    Cody and Waite, "Software Manual for the Elementary Functions", 1980.
    Muller, "Elementary Functions: Algorithms and Implementation", 3rd edition, 2016.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.types import PyTree
from jkf._xla.kernels import once
from jkf._xla.loops import in_any_run

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LOG_TWO = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
_ATAN_HALF = Fraction("0.46364760900080611621425623146121440202853705428612026381093")


def _is_double(x: Array) -> bool:
    return x.dtype == np.float64


def _parts(value: Fraction, *bits: int) -> list[float]:
    """Split a constant into a sum of numbers that have so many significant bits."""
    parts = []
    for count in bits:
        unit = Fraction(2) ** (math.frexp(value)[1] - count)
        parts.append(float(round(value / unit) * unit))
        value -= Fraction(parts[-1])
    return parts


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate by Horner's rule. The constant term comes first."""
    value: PyTree = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = x * value + coefficient
    return jnp.asarray(value)


def _sine(x: Array, quarter_turns: int, library: Callable[[Array], Array]) -> Array:
    """Return sin(x + quarter_turns pi / 2), which `library(x)` also gives."""
    double = _is_double(x)
    # x = k pi / 2 + r + tail. The first two parts of pi / 2 are short, so k times them is exact.
    first, second, third = _parts(_PI / 2, *((33, 33, 53) if double else (14, 14, 24)))
    k = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    near, correction = x - k * first, k * second
    rough = near - correction
    rest = (near - rough) - correction - k * third
    r = rough + rest
    tail, z = (rough - r) + rest, r * r

    terms = range(1, 9 if double else 5)
    odd = _polynomial(z, [(-1) ** i / math.factorial(2 * i + 1) for i in terms])
    even = _polynomial(z, [(-1) ** (i + 1) / math.factorial(2 * i + 2) for i in terms])
    quadrant = k.astype(np.int32) + quarter_turns
    value = lax.select(
        quadrant & 1 == 0, r + (r * z * odd + tail), 1 - (z / 2 - (z * z * even - r * tail))
    )
    value = lax.select(quadrant & 2 == 0, value, -value)
    if not quarter_turns:
        value = lax.select(abs(x) < 2.0**-30, x, value)  # keeps the sign of a zero

    # The parts of pi / 2 are too few for a huge x, or for one that is all but a multiple of it.
    most, least = (2.0**20, 2.0**-62) if double else (2.0**10, 2.0**-26)
    hard = (abs(k) >= most) | (abs(r) < abs(k) * least)
    return lax.cond(
        in_any_run(hard.any()), lambda: lax.select(hard, library(x), value), lambda: value
    )


@jax.jit
def sin(x: Array) -> Array:
    """Return the sine."""
    return _sine(x, 0, lax.sin)


@jax.jit
def cos(x: Array) -> Array:
    """Return the cosine."""
    return _sine(x, 1, lax.cos)


@jax.jit
def log(x: Array) -> Array:
    """Return the natural logarithm."""
    info, integer = jnp.finfo(x.dtype), np.dtype(f"int{8 * x.dtype.itemsize}")
    # x = 2^exponent (1 + f), with 1 + f between the square roots of a half and of two.
    root_half = np.array(0.5**0.5, x.dtype).view(integer)
    bits = lax.bitcast_convert_type(x, integer) - root_half
    power = bits >> info.nmant
    # Multiply, in two halves that are both in range: a change of x's bits would have no derivative.
    halves = [(info.maxexp - 1 - half) << info.nmant for half in (power >> 1, (power + 1) >> 1)]
    one, other = (lax.bitcast_convert_type(half, x.dtype) for half in halves)
    f, exponent = x * one * other - 1, power.astype(np.int32).astype(x.dtype)
    # log(1 + f) = 2 atanh(s), arranged so that its leading term f has no rounding.
    s = f / (2 + f)
    z = s * s
    series = z * _polynomial(z, [2 / (2 * i + 3) for i in range(10 if _is_double(x) else 4)])
    high, low = _parts(_LOG_TWO, info.nmant - 11, info.nmant + 1)
    value = exponent * high + (f - (s * (f - series) - exponent * low))
    value = jnp.where(x < jnp.inf, value, x)
    return once(jnp.where(x < 0, jnp.nan, jnp.where(x < info.tiny, -jnp.inf, value)))


@jax.jit
def atan2(y: Array, x: Array) -> Array:
    """Return the angle of the point (x, y), from -pi to pi."""
    info = jnp.finfo(x.dtype)
    steep, left = abs(y) > abs(x), jnp.signbit(x)
    a, b = lax.select(steep, abs(x), abs(y)), lax.select(steep, abs(y), abs(x))
    # Scale both, so that the sums below neither overflow nor underflow.
    scale = jnp.where(b > 1, 0.25, jnp.asarray(2.0 ** (info.nmant + 3), x.dtype))
    flat, infinite = (b == 0) | (b == jnp.inf), a == jnp.inf

    # atan(a / b) = atan(c) + atan(t), about the centre c = 0, 1/2 or 1. a - c b is exact.
    upper, middle = a > 0.72 * b, a > 0.4 * b
    c = jnp.where(upper, 1, jnp.where(middle, 0.5, jnp.zeros_like(a)))
    a, b = lax.select(middle, a * scale, a), lax.select(middle, b * scale, b)
    t = (a - c * b) / (b + c * a)
    t, upper = jnp.where(flat, 0, t), upper | infinite
    z = t * t
    rest = t * z * _polynomial(z, _ATAN_SERIES[x.dtype.itemsize])

    def offset(part: int) -> Array:
        """Return one of the two parts of the angle at which t is 0."""

        def at(centre: Fraction) -> Array:
            angles = centre, _PI / 2 - centre, _PI - centre, _PI / 2 + centre
            parts = [_parts(angle, info.nmant + 1, info.nmant + 1)[part] for angle in angles]
            one, two, three, four = (jnp.full_like(t, number) for number in parts)
            return lax.select(left, lax.select(steep, four, three), lax.select(steep, two, one))

        return lax.select(upper, at(_PI / 4), lax.select(middle, at(_ATAN_HALF), at(Fraction(0))))

    sign = jnp.where(steep != left, -1, jnp.ones_like(t))
    angle = offset(0) + (sign * t + (sign * rest + offset(1)))
    angle = once(jnp.where(jnp.isnan(x) | jnp.isnan(y), jnp.nan, angle))
    return lax.select(jnp.signbit(y), -angle, angle)


# (atan(t) - t) / t^3 in powers of t^2, interpolated at Chebyshev's points of 0 <= t^2 <= 0.16.
_ATAN_SERIES = {
    4: (
        -0.3333333219930179,
        0.19999644638119693,
        -0.14267688865211473,
        0.10785489470392884,
        -0.06595202003403254,
    ),
    8: (
        -0.3333333333333333,
        0.1999999999999765,
        -0.14285714285125362,
        0.11111111053359134,
        -0.09090906177210413,
        0.07692221575860027,
        -0.06665070348749232,
        0.05863169595118892,
        -0.05112629250113648,
        0.04004427505218041,
        -0.020207233099349523,
    ),
}
