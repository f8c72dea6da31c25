"""What a space must provide, and what the rest of jkf may ask of any space.

Only `plus` and `minus` are required. A built-in space also has private members that save work or
improve a message: `_push`, `_pull`, `_plain_to_error`, `_usable`, `_require_value` and `_width`.
The functions here use such a member where it exists, and otherwise fall back on `plus` and `minus`.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import as_floats, float_type
from jkf._base.types import ArrayLike


class Space(Protocol):
    """What a space provides. Both functions take single vectors, and are smooth at zero error.

    References:
        Hertzberg, Wagner, Frese and Schröder, "Integrating generic sensor fusion algorithms with
        sound state representations through encapsulation of manifolds", Information Fusion 14(1),
        2013.
    """

    def plus(self, x: Array, dx: Array, /) -> Array:
        """Return the value `x` moved by the error `dx`."""

    def minus(self, a: Array, b: Array, /) -> Array:
        """Return the error `dx` for which `plus(b, dx)` is `a`."""


def is_space(space: object) -> bool:
    """Say whether this is an instance, not a class, with the two functions."""
    functions = (getattr(space, name, None) for name in ("plus", "minus"))
    return not isinstance(space, type) and all(map(callable, functions))


def is_built_in(space: object) -> bool:
    """Say whether this is one of jkf's spaces. A subclass is not: it may redefine `plus`."""
    return type(space).__module__.startswith("jkf.spaces")


def _member(space: Space, name: str) -> Callable[..., Array] | None:
    return getattr(space, name, None) if type(space).__module__.startswith("jkf.") else None


def error_size(space: Space, width: int) -> int:
    """Return the number of components in the error of a value that has `width` numbers."""
    value = jax.ShapeDtypeStruct((width,), float_type())
    return jax.eval_shape(lambda x: jnp.asarray(space.minus(x, x)), value).size


def push(space: Space, x: Array, dx: Array) -> Array:
    """Return how the value `x` changes with a small error: d plus(x, t dx) / dt at t = 0."""
    if closed_form := _member(space, "_push"):
        return closed_form(x, dx)
    return _slope(lambda error: space.plus(x, error), jnp.zeros_like(dx), dx)


def pull(space: Space, x: Array, change: Array) -> Array:
    """Return the error of a small change in the value: d minus(x + t change, x) / dt at t = 0."""
    if closed_form := _member(space, "_pull"):
        return closed_form(x, change)
    return _slope(lambda value: space.minus(value, x), x, change)


def _slope(function: Callable[[Array], Array], at: Array, direction: Array) -> Array:
    def as_vector(a: Array) -> Array:
        return jnp.atleast_1d(jnp.asarray(function(a), a.dtype))

    return jax.jvp(as_vector, [at], [direction])[1]


def plain_to_error(space: Space, x: Array, change: Array) -> Array:
    """Like `pull`, but a change in a quaternion is given as three angles about the body's axes.

    `change` therefore has the size of the error. A user's space whose error is smaller than its
    value has no such coordinates, so there `change` is taken to be the error itself.
    """
    if closed_form := _member(space, "_plain_to_error"):
        return closed_form(x, change)
    return pull(space, x, change) if x.shape == change.shape else change


def usable(space: Space, given: Array) -> Array:
    """Return which of a value's given numbers mean something. Part of a quaternion does not."""
    if closed_form := _member(space, "_usable"):
        return closed_form(given)
    return given


def require_value(name: str, space: Space, value: np.ndarray) -> None:
    """Refuse a vector that is not in a built-in space, such as a quaternion of zeros."""
    if check := _member(space, "_require_value"):
        check(name, value)


def operands(space: str, *arguments: tuple[ArrayLike, int, str]) -> list[Array]:
    """Return a function's arguments as arrays with one type and the same leading axes.

    Args:
        space: the space's name, for the message.
        arguments: for each one its value, the length of its last axis, and what it holds.
    """
    arrays = [as_floats(f"An argument of {space}", value) for value, _, _ in arguments]
    for array, (_, length, meaning) in zip(arrays, arguments, strict=True):
        if array.shape[-1:] != (length,):
            raise ValueError(
                f"{space} takes {meaning}, of shape (..., {length}), but it got {array.shape}."
            )
    return aligned(*arrays)


def aligned(*arrays: Array) -> list[Array]:
    """Give arrays one type, and broadcast all their axes but the last."""
    dtype = float_type(arrays)
    leading = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return [jnp.broadcast_to(array.astype(dtype), (*leading, array.shape[-1])) for array in arrays]
