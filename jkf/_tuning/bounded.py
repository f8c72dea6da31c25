"""Parameters that are bounded on both sides: by an interval, a simplex or the unit circle.

Each coordinate is an angle z, and sin(z)^2 is the share of the way from one limit to the other.
So a limit is an ordinary point that a search can reach and leave. Under a logistic map it would lie
at infinity, on a plateau where a search stops whether or not the optimum is there.

References:
    Monahan, "A note on enforcing stationarity in autoregressive-moving average models",
    Biometrika 71(2), 1984.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import as_floats, first_index, readable, require_finite
from jkf._base.types import ArrayLike
from jkf._linalg.tangents import negligible
from jkf._tuning.constraints import Constraint


def _angle(below: Array, above: Array) -> Array:
    """Return the coordinate of a point at these distances from its two limits."""
    return jnp.arctan2(jnp.sqrt(below), jnp.sqrt(above))


class _Bounded(Constraint):
    """What the kinds share. Unless a kind says otherwise, each entry has one coordinate."""

    _angular = True

    def _at_limit(self, z: Array, boundary: Array) -> Array:
        return boundary.reshape(self.value.shape)


class Between(_Bounded):
    """A parameter of `fit` that stays strictly inside an interval. `build` sees a plain array.

    Args:
        value: the start, a scalar or an array.
        low: the lower limit, one number or one for each entry.
        high: the upper limit, likewise.
    """

    low: Array
    high: Array

    def __init__(self, value: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        start = as_floats("Between's value", value)
        limits = {"low": as_floats("Between's low", low), "high": as_floats("Between's high", high)}
        for name, limit in limits.items():
            fix = "For a limit on one side only, add it to a jkf.Positive inside build."
            require_finite(f"Between's {name}", limit, fix)
            if limit.shape not in ((), start.shape):
                raise ValueError(
                    f"Between's {name} must be one number, or have the value's shape "
                    f"{start.shape}, but it has shape {limit.shape}."
                )
        x, a, b = map(readable, (start, *limits.values()))
        if (
            x is not None
            and a is not None
            and b is not None
            and (bad := ~((a < x) & (x < b))).any()
        ):
            x, a, b = (np.broadcast_to(array, bad.shape)[bad][0] for array in (x, a, b))
            raise ValueError(
                f"Between(value, low, high) needs low < value < high, but{first_index(bad)} the "
                f"value is {x:g}, low is {a:g} and high is {b:g}. Start inside the interval."
            )
        vars(self).update(value=start, **limits)

    def _limits(self) -> tuple[Array, Array]:
        return self.low.astype(self.value.dtype), self.high.astype(self.value.dtype)

    def _start(self) -> tuple[Array, Array]:
        low, high = self._limits()
        z = _angle(self.value - low, high - self.value).reshape(-1)
        return z, jnp.ones(z.shape, bool)

    def _natural(self, z: Array) -> Array:
        low, high = self._limits()
        room = 2 * jnp.finfo(z.dtype).eps  # so that rounding never reaches a limit
        low, high = low + room * jnp.abs(low), high - room * (jnp.abs(low) + jnp.abs(high))
        return low + (high - low) * jnp.square(jnp.sin(z)).reshape(self.value.shape)


class _Polynomial(_Bounded):
    """The coefficients of a lag polynomial whose roots stay outside the unit circle.

    That holds just when each partial autocorrelation is between -1 and 1.
    """

    _sign = 1  # of the coefficients, in 1 - a_1 L - a_2 L^2 - ...

    def _read(self, argument: str, value: ArrayLike) -> None:
        name = f"{type(self).__name__}'s {argument}"
        array = as_floats(name, value)
        require_finite(name, array)
        if array.ndim > 1:
            raise ValueError(
                f"{name} must be a vector of coefficients, lag 1 first, but it has shape "
                f"{array.shape}. Wrap each polynomial on its own."
            )
        if (values := readable(array)) is not None:
            size = np.abs(np.roots(np.append(1, -self._sign * values))).max(initial=0)
            if not size < 1 - negligible(array.dtype):
                raise ValueError(
                    f"{name} must start {type(self).__name__.lower()}, but its lag polynomial has "
                    f"a root of size {1 / size:.6g}, which is not outside the unit circle. Start "
                    "from zeros."
                )
        vars(self).update(value=array)

    def _start(self) -> tuple[Array, Array]:
        # The Levinson-Durbin recursion, backwards.
        coefficients = self._sign * self.value.reshape(-1)
        partial = coefficients[:0]
        for _ in range(self.value.size):
            rest, last = coefficients[:-1], coefficients[-1]
            coefficients = (rest + last * rest[::-1]) / (1 - last * last)
            partial = jnp.append(last, partial)
        partial /= 1 - negligible(partial.dtype)
        return _angle(1 + partial, 1 - partial), jnp.ones(partial.shape, bool)

    def _natural(self, z: Array) -> Array:
        coefficients = z[:0]
        for partial in -jnp.cos(2 * z) * (1 - negligible(z.dtype)):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return self._sign * coefficients.reshape(self.value.shape)


class Stable(_Polynomial):
    """Autoregressive coefficients for `fit` that stay stationary. `build` sees a plain array.

    Args:
        ar: the start, a_1 to a_p in x_k = a_1 x_{k-1} + ... + a_p x_{k-p} + w_k. Zeros will do.
    """

    def __init__(self, ar: ArrayLike) -> None:
        self._read("ar", ar)


class Invertible(_Polynomial):
    """Moving-average coefficients for `fit` that stay invertible. `build` sees a plain array.

    Args:
        ma: the start, b_1 to b_q in x_k = w_k + b_1 w_{k-1} + ... + b_q w_{k-q}. Zeros will do.
    """

    _sign = -1

    def __init__(self, ma: ArrayLike) -> None:
        self._read("ma", ma)


class Probabilities(_Bounded):
    """A parameter of `fit` whose last axis sums to 1. `build` sees a plain array.

    Args:
        p: the start, such as a transition matrix. Entries of 0 stay 0.
    """

    def __init__(self, p: ArrayLike) -> None:
        array = as_floats("Probabilities' p", p)
        if not array.ndim or not array.size:
            raise ValueError(
                f"Probabilities' p must have a last axis that sums to 1, but it has shape "
                f"{array.shape}. For one probability, use jkf.Between(p, 0, 1)."
            )
        if (values := readable(array)) is not None:
            if (bad := ~(values >= 0)).any():
                raise ValueError(
                    f"Probabilities' p must be zero or more, but it holds {values[bad][0]:g}"
                    f"{first_index(bad)}."
                )
            if (bad := ~(np.abs((sums := values.sum(-1)) - 1) < 1e-5)).any():
                raise ValueError(
                    f"Probabilities' p must sum to 1 along its last axis, but it sums to "
                    f"{sums[bad][0]:g}{first_index(bad)}. Divide each row by its sum."
                )
        vars(self).update(value=array)

    # Each coordinate gives one entry its share of what the entries before it have left.

    def _rows(self) -> np.ndarray:
        return super()._rows()[: self.value.size - self.value.size // self.value.shape[-1]]

    def _own_and_later(self) -> tuple[Array, Array]:
        return self.value[..., :-1], jnp.cumsum(self.value[..., ::-1], -1)[..., ::-1][..., 1:]

    def _start(self) -> tuple[Array, Array]:
        own, later = self._own_and_later()
        return _angle(own, later).reshape(-1), ((own > 0) & (later > 0)).reshape(-1)

    def _natural(self, z: Array) -> Array:
        own, later = self._own_and_later()
        z, free = z.reshape(own.shape), (own > 0) & (later > 0)
        taken = jnp.where(free, jnp.square(jnp.sin(z)), own > 0)
        passed = jnp.where(free, jnp.square(jnp.cos(z)), own == 0)
        one = jnp.ones_like(self.value[..., :1])
        left = jnp.concatenate([one, jnp.cumprod(passed, -1)], -1)
        return left * jnp.concatenate([taken, one], -1)

    def _labels(self) -> list[tuple[int, ...]]:
        return [index for index in super()._labels() if index[-1] < self.value.shape[-1] - 1]

    def _at_limit(self, z: Array, boundary: Array) -> Array:
        limits = jnp.round(z / (np.pi / 2)) * (np.pi / 2)
        value, eps = self._natural(jnp.where(boundary, limits, z)), jnp.finfo(z.dtype).eps
        pinned = (value < eps) | (value > 1 - eps)
        return pinned & (self.value > 0) & (self.value < 1)
