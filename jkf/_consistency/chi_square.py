"""The chi-square law, for any number of degrees of freedom and in either precision.

JAX's incomplete gamma functions take about a second to compile at each use, and in float32 lose
their digits as the degrees of freedom grow. A fixed quadrature does neither.

References:
    Takahasi and Mori, "Double exponential formulas for numerical integration", 1974.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._xla import control

# The exp-sinh rule for an integral from 0 to infinity.
_STEP = 1 / 16
_GRID = np.arange(-3.6, 2.2, _STEP)
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_WEIGHTS = _STEP * np.pi / 2 * np.cosh(_GRID) * _NODES


def _log_density(a: Array, x: Array) -> Array:
    """Return log(x^a e^-x / Gamma(a)), arranged so that nothing cancels for large a."""
    excess = (x - a) / a
    log_ratio = jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(x / a))
    stirling = (a - 0.5) * jnp.log(a) - a + np.log(2 * np.pi).item() / 2
    series = (1 / 12 - (1 / 360 - 1 / (1260 * a * a)) / (a * a)) / a
    correction = jnp.where(a < 15, jax.lax.lgamma(a) - stirling, series)
    return a * (log_ratio - excess) + jnp.log(a / (2 * np.pi)) / 2 - correction


def tails(value: Array, dof: Array) -> tuple[Array, Array]:
    """Return the probabilities below and above `value`. With no degrees of freedom, both are 1."""
    value, dof = jax.lax.stop_gradient(jnp.broadcast_arrays(value, dof.astype(value.dtype)))
    empty = ~(dof > 0)
    a, x = jnp.where(empty, 1, dof) / 2, jnp.clip(value / 2, 0, 1e30)
    # Integrate the density of log x away from its peak, in units of its rate of decay.
    is_above, rate = x > a, jnp.abs(x - a) + jnp.sqrt(x)
    nodes, weights = (jnp.expand_dims(c.astype(x.dtype), range(x.ndim)) for c in (_NODES, _WEIGHTS))
    step = jnp.minimum((jnp.where(is_above, 1, -1) / rate)[..., None] * nodes, 40)
    exponent = (a - x)[..., None] * step - x[..., None] * (jnp.expm1(step) - step)
    nearer = jnp.exp(_log_density(a, x)) * (weights * jnp.exp(exponent)).sum(-1) / rate
    below, above = jnp.where(is_above, 1 - nearer, nearer), jnp.where(is_above, nearer, 1 - nearer)
    return jnp.where(empty, 1, below), jnp.where(empty, 1, above)


def two_sided(value: Array, dof: Array) -> Array:
    """Return the p-value against too large and too small alike."""
    return jnp.minimum(2 * jnp.minimum(*tails(value, dof)), 1)


def interval(outside: Array, dof: Array) -> Array:
    """Return the limits, along a new last axis, that a share `outside` falls beyond in all."""
    dof, is_upper = jnp.broadcast_arrays(
        dof[..., None], np.arange(2).reshape((1,) * dof.ndim + (2,))
    )

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        below, above = tails(jnp.exp(middle), dof)
        short = jnp.where(is_upper, above > outside / 2, below < outside / 2)
        return jnp.where(short, middle, bounds[0]), jnp.where(short, bounds[1], middle)

    start = jnp.full_like(dof, -80), jnp.log(2 * dof + 200)
    return jnp.where(dof > 0, jnp.exp(control.fori_loop(0, 48, halve, start)[1]), 0)
