"""Converts covariances between a space's error and the coordinates that people think in."""

import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.arrays import float_type, readable
from jkf._base.records import over_leading_axes, seal
from jkf._gaussian.covariance import full
from jkf._gaussian.gaussian import Gaussian, belief
from jkf._linalg.products import sandwich
from jkf.spaces._space import (
    Space,
    error_size,
    is_built_in,
    is_space,
    plain_to_error,
    pull,
    push,
    require_value,
)


class Moments(Protocol):
    """A `Gaussian`, or a result with a row per step."""

    @property
    def mean(self) -> Array: ...

    @property
    def cov(self) -> Array: ...


def to_plain(space: Space, gaussian: Moments) -> Gaussian:
    """Convert a covariance from a space's error coordinates to the value's own, to first order.

        cov -> J cov J',    J = d plus(mean, dx) / d dx at dx = 0

    The new covariance has a row for each number of the mean, four of them for a quaternion. So a
    position's error bars are at the same indices as the position.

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
    mean, cov = _checked(space, gaussian)
    size = error_size(space, mean.shape[-1])
    if cov.ndim and cov.shape[-1] != size:
        raise ValueError(
            f"gaussian.cov must have {size} components, as the error has, but it has "
            f"{cov.shape[-1]}."
        )
    return _convert(seal(space), mean, cov, push, size)


def from_plain(space: Space, gaussian: Moments) -> Gaussian:
    """Convert a covariance from the value's own coordinates to a space's error, to first order.

        cov -> J cov J',    J = d minus(mean + dx, mean) / d dx at dx = 0

    In jkf's spaces, give a quaternion's uncertainty as three angles about the body's axes, in
    radians: for `SE23`, nine variances of attitude, velocity and position. A single variance is
    read that way too. A covariance with four rows for the quaternion, as `to_plain` returns, is
    also accepted.

    Args:
        space: where the mean lives.
        gaussian: anything with `.mean` and `.cov`: one belief, or a result with a row per step.

    Returns:
        A `Gaussian` with the same mean, as the prior of a model in that space needs it.

    Examples:
        >>> pose = jkf.Gaussian([0, 0, 0, 1, 10, 0, 0], [0, 0, 1, 0, 0, 0])  # an unsure heading
        >>> jkf.spaces.from_plain(jkf.spaces.SE3(), pose).cov.diagonal().tolist()
        [0.0, 0.0, 1.0, 0.0, 100.0, 0.0]
    """
    mean, cov = _checked(space, gaussian)
    width = mean.shape[-1]
    size = error_size(space, width) if is_built_in(space) else width
    given = cov.shape[-1] if cov.ndim else size
    if given not in (size, width):
        angles = f"or {size}, with three angles for a quaternion, " if size != width else ""
        raise ValueError(
            f"gaussian.cov must have {width} components, as the value has, {angles}but it has "
            f"{given}."
        )
    if mean.ndim == 1 and (value := readable(mean)) is not None:
        require_value("gaussian.mean", space, value)
    return _convert(seal(space), mean, cov, pull if given == width else plain_to_error, given)


def _checked(space: Space, gaussian: Moments) -> tuple[Array, Array]:
    if not is_space(space):
        raise TypeError(
            f"space must be an instance with plus and minus, such as SE2(), not {space!r:.60}."
        )
    if not isinstance(getattr(gaussian, "cov", None), jax.Array):
        raise TypeError(f"gaussian must have a .mean and a .cov, but it is {gaussian!r:.60}.")
    return gaussian.mean, gaussian.cov


@functools.partial(jax.jit, static_argnames=("linear_map", "size"))
def _convert(
    space: Space,
    mean: Array,
    cov: Array,
    linear_map: Callable[[Space, Array, Array], Array],
    size: int,
) -> Gaussian:
    def one(x: Array, cov: Array) -> Gaussian:
        columns = jax.vmap(lambda axis: linear_map(space, x, axis), out_axes=1)
        return belief(x, sandwich(columns(jnp.eye(size, dtype=x.dtype)), full(cov, size)))

    dtype = float_type(mean, cov)
    return over_leading_axes(one, mean.ndim - 1)(mean.astype(dtype), cov.astype(dtype))
