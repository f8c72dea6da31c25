"""Where states and measurements live.

A space is any object with two functions: `plus(x, dx)` moves a value by an error, and
`minus(a, b)` is the error that moves `b` to `a`. Covariances are in those error coordinates.
"""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import as_floats, float_type
from jkf._base.records import Record, over_leading_axes, seal, static
from jkf._gaussian.covariance import full
from jkf._gaussian.gaussian import Gaussian, belief, components
from jkf._linalg.products import sandwich
from jkf._xla import kernels

__all__ = ["SE2", "Angles", "Space", "from_plain", "to_plain"]


def __dir__() -> list[str]:
    return __all__


class Space(Protocol):
    """What a space provides. Both functions take single vectors, and are smooth at zero error."""

    def plus(self, x: Array, dx: Array, /) -> Array:
        """Return the value `x` moved by the error `dx`."""

    def minus(self, a: Array, b: Array, /) -> Array:
        """Return the error `dx` for which `plus(b, dx)` is `a`."""


def _wrap(angle: Array) -> Array:
    # Rounding has no derivative, costs no sine, and leaves an angle that is in range untouched.
    return angle - 2 * np.pi * jnp.floor(angle / (2 * np.pi) + 0.5)


def _pair(a: Any, b: Any) -> list[Array]:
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

    def plus(self, x: Any, dx: Any) -> Array:
        """Add, and wrap the angles."""
        return self._wrapped(jnp.add(*_pair(x, dx)))

    def minus(self, a: Any, b: Any) -> Array:
        """Subtract, and wrap the angles."""
        return self._wrapped(jnp.subtract(*_pair(a, b)))

    def _wrapped(self, vector: Array) -> Array:
        if not self.indices:
            return vector
        size = vector.shape[-1]
        is_angle = np.isin(np.arange(size), components("Angles", self.indices, size))
        return jnp.where(np.broadcast_to(is_angle, vector.shape), _wrap(vector), vector)


def _sinc(angle: Array) -> Array:
    """Return sin(angle) / angle, by its series near zero, where the quotient has no derivatives."""
    near = jnp.abs(angle) < 0.1
    far, square = jnp.where(near, 1, angle), angle * angle
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return jnp.where(near, series, kernels.sin(far) / far)


def _turn(angle: Array, x: Array, y: Array) -> tuple[Array, Array]:
    cos, sin = kernels.cos(angle), kernels.sin(angle)
    return cos * x - sin * y, sin * x + cos * y


def _poses(a: Any, b: Any) -> list[Array]:
    a, b = _pair(a, b)
    if a.shape[-1:] != (3,):
        raise ValueError(f"SE2 holds poses (theta, x, y), but a value has shape {a.shape}.")
    return [pose[..., index] for pose in (a, b) for index in range(3)]


class SE2(Record):
    """A planar pose (theta, x, y) with the right-invariant error: the truth is exp(dx) estimate.

    As a `state_space` it makes the EKF the right-invariant EKF. The error's rotation is about the
    world's origin, so declare a prior with `from_plain` and read results with `to_plain`.
    """

    def plus(self, x: Any, dx: Any) -> Array:
        """Return exp(dx) x."""
        heading, east, north, turn, d_east, d_north = _poses(x, dx)
        east, north = _turn(turn, east, north)
        d_east, d_north = _turn(turn / 2, d_east, d_north)
        chord = _sinc(turn / 2)
        return jnp.stack(
            [_wrap(heading + turn), east + chord * d_east, north + chord * d_north], -1
        )

    def minus(self, a: Any, b: Any) -> Array:
        """Return log(a b^-1)."""
        heading, east, north, from_heading, from_east, from_north = _poses(a, b)
        turn = _wrap(heading - from_heading)
        from_east, from_north = _turn(turn, from_east, from_north)
        d_east, d_north = _turn(-turn / 2, east - from_east, north - from_north)
        chord = _sinc(turn / 2)
        return jnp.stack([turn, d_east / chord, d_north / chord], -1)


def to_plain(space: Space, gaussian: Any) -> Gaussian:
    """Carry a covariance from a space's error coordinates to the value's own, to first order.

        cov -> J cov J',    J = d plus(mean, dx) / d dx at dx = 0

    Args:
        space: where the mean lives.
        gaussian: anything with `.mean` and `.cov`: one belief, or a result with a row per step.

    Returns:
        A `Gaussian` with the same mean, as plots and error bars need it.

    Examples:
        >>> turning = jkf.Gaussian([0.0, 3.0, 0.0], [1.0, 0.0, 0.0])
        >>> jkf.spaces.to_plain(jkf.spaces.SE2(), turning).cov.diagonal().tolist()
        [1.0, 0.0, 9.0]
    """
    return _carry(*_checked(space, gaussian), to_plain=True)


def from_plain(space: Space, gaussian: Any) -> Gaussian:
    """Carry a covariance from the value's own coordinates to a space's error, to first order.

        cov -> J cov J',    J = d minus(mean + dx, mean) / d dx at dx = 0

    Args:
        space: where the mean lives.
        gaussian: anything with `.mean` and `.cov`: one belief, or a result with a row per step.

    Returns:
        A `Gaussian` with the same mean, as the prior of a model in that space needs it.
    """
    return _carry(*_checked(space, gaussian), to_plain=False)


def _checked(space: Any, gaussian: Any) -> tuple[Any, Array, Array]:
    functions = (getattr(space, name, None) for name in ("plus", "minus"))
    if isinstance(space, type) or not all(map(callable, functions)):
        raise TypeError(
            f"space must be an instance with plus and minus, such as SE2(), not {space!r:.60}."
        )
    if not isinstance(getattr(gaussian, "cov", None), jax.Array):
        raise TypeError(f"gaussian must have a .mean and a .cov, but it is {gaussian!r:.60}.")
    return seal(space), gaussian.mean, gaussian.cov


@functools.partial(jax.jit, static_argnames="to_plain")
def _carry(space: Space, mean: Array, cov: Array, *, to_plain: bool) -> Gaussian:
    def one(x: Array, cov: Array) -> Gaussian:
        def moved(dx: Array) -> Array:
            return jnp.asarray(space.plus(x, dx) if to_plain else space.minus(x + dx, x))

        size = jnp.asarray(space.minus(x, x)).size if to_plain else len(x)
        if cov.ndim and len(cov) != size:
            raise ValueError(
                f"gaussian.cov must have {size} components, as the "
                f"{'error' if to_plain else 'value'} has, but it has {len(cov)}."
            )
        jacobian = jax.jacfwd(moved)(jnp.zeros(size, x.dtype)).reshape(-1, size)
        return belief(x, sandwich(jacobian, full(cov, size)))

    dtype = float_type(mean, cov)
    return over_leading_axes(one, mean.ndim - 1)(mean.astype(dtype), cov.astype(dtype))
