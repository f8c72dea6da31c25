"""Headings with von Mises noise: the concentration kappa, the mean factor, and a variance.

References:
    Mardia and Jupp, "Directional Statistics", Wiley, 2000.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e, i1e

from jkf._base.arrays import as_floats, first_index, readable
from jkf._base.types import ArrayLike
from jkf._xla import control

# 1 - I1(kappa) / I0(kappa) in powers of 1 / kappa, from the first.
_SERIES = (1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024, 103 / 32, 375733 / 32768)
_NEWTON_STEPS = 4  # from a guess within 7%, enough for float64 and its derivatives


def von_mises_factor(kappa: ArrayLike) -> Array:
    """Return the mean progress of a unit step whose heading has von Mises noise.

        E[cos(noise)] = I1(kappa) / I0(kappa)

    Args:
        kappa: concentrations of any shape, from 0 (uniform) to infinity (no noise).

    Returns:
        The factors, from 0 to 1.

    Examples:
        >>> round(float(jkf.robots.von_mises_factor(2.0)), 4)
        0.6978
    """
    return _factor(_not_negative("kappa", kappa))


def von_mises_variance(kappa: ArrayLike) -> Array:
    """Return the variance of the Gaussian heading noise that has the same mean factor.

        variance = -2 log(I1(kappa) / I0(kappa)),    about 1 / kappa for large kappa

    Args:
        kappa: concentrations of any shape, from 0 to infinity.

    Returns:
        The variances in radians squared, for a Q or an R.

    Examples:
        >>> round(float(jkf.robots.von_mises_variance(100.0)), 5)
        0.01005
    """
    return _variance(_not_negative("kappa", kappa))


def von_mises_kappa(variance: ArrayLike) -> Array:
    """Return the concentration for a heading's variance: the inverse of `von_mises_variance`.

    Args:
        variance: variances of any shape in radians squared, from 0 to infinity.

    Returns:
        The concentrations.

    Examples:
        >>> round(float(jkf.robots.von_mises_kappa(0.01005)), 1)
        100.0
    """
    return _kappa(_not_negative("variance", variance))


def _not_negative(name: str, value: ArrayLike) -> Array:
    array = as_floats(name, value)
    values = readable(array)
    if values is None:
        return jnp.where(array < 0, jnp.nan, array)
    if (bad := ~(values >= 0)).any():
        raise ValueError(
            f"{name} must be zero or more, but it holds {values[bad][0]}{first_index(bad)}."
        )
    return array


def _branches(kappa: Array) -> tuple[Array, Array, Array]:
    """Return whether kappa is large, the factor for a small kappa, and 1 - factor for a large."""
    # Above this kappa the series is exact to rounding, while 1 - I1 / I0 suffers cancellation.
    switch = 80 if kappa.dtype == np.float64 else 10
    large = kappa > switch
    small, inverse = jnp.where(large, 1, kappa), 1 / jnp.where(large, kappa, switch)
    shortfall = jnp.zeros_like(kappa)
    for coefficient in reversed(_SERIES):
        shortfall = inverse * (coefficient + shortfall)
    return large, i1e(small) / i0e(small), shortfall


@jax.jit
def _factor(kappa: Array) -> Array:
    large, factor, shortfall = _branches(kappa)
    return jnp.where(large, 1 - shortfall, factor)


@jax.jit
def _variance(kappa: Array) -> Array:
    large, factor, shortfall = _branches(kappa)
    return -2 * jnp.where(large, jnp.log1p(-shortfall), jnp.log(factor))


@jax.jit
def _kappa(variance: Array) -> Array:
    def guess(variance: Array) -> Array:
        factor = jnp.exp(-variance / 2)
        return factor * (2 - factor**2) / jnp.abs(jnp.expm1(-variance))

    def newton(_: Array, kappa: Array) -> Array:
        value, slope = jax.jvp(_variance, (kappa,), (kappa,))  # the slope in log kappa
        return kappa * jnp.exp((target - value) / slope)

    # At both extremes the guess is exact to rounding, and Newton's slope would underflow.
    eps = float(jnp.finfo(variance.dtype).eps)
    extreme = (variance < eps) | (variance > -np.log(eps))
    target = jnp.where(extreme, 1, variance)
    refined = control.fori_loop(0, _NEWTON_STEPS, newton, guess(target))
    return jnp.where(extreme, guess(variance), refined)
