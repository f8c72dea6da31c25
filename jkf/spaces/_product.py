"""Several spaces side by side."""

import itertools
import numbers
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.arrays import as_floats
from jkf._base.records import Record, over_leading_axes, seal, static, unseal
from jkf._base.types import ArrayLike
from jkf.spaces._angles import Angles
from jkf.spaces._space import (
    Space,
    aligned,
    error_size,
    is_built_in,
    is_space,
    plain_to_error,
    pull,
    push,
    require_value,
    usable,
)

Part: TypeAlias = int | Space | tuple[Space, int]


class Product(Record):
    """Several spaces side by side. Their values are joined end to end, and so are their errors.

    Args:
        parts: each is a space, or an integer for that many plain numbers. `Angles` and a space of
            your own do not say how many numbers their value has. One such part takes whatever the
            others leave; give any further one as a pair, such as `(Angles(0), 2)`.

    Examples:
        >>> attitude_and_bias = jkf.spaces.Product(jkf.spaces.SO3(), 3)
        >>> attitude_and_bias.minus([0, 0, 0, 1, 5, 6, 7], [0, 0, 0, 1, 4, 4, 4]).tolist()
        [0.0, 0.0, 0.0, 1.0, 2.0, 3.0]
    """

    _spaces: tuple[Space, ...]
    _widths: tuple[int | None, ...] = static()  # of the values; None takes what is left

    def __init__(self, *parts: Part) -> None:
        if not parts:
            raise ValueError("Product needs at least one part, as in Product(SO3(), 3).")
        spaces, widths = zip(*map(_read_part, parts), strict=True)
        if widths.count(None) > 1:
            unsized = [part for part, width in zip(parts, widths, strict=True) if width is None]
            raise ValueError(
                f"Product cannot tell how many numbers belong to each of {unsized!r:.200}. Give "
                "all but one of them as a pair (space, length of its value), as in (Angles(0), 2)."
            )
        vars(self).update(_spaces=spaces, _widths=widths)

    def plus(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """Move each part of `x` by its own part of `dx`."""
        return self._each(lambda space, x, dx: space.plus(x, dx), x, dx, second_is_error=True)

    def minus(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return the parts' errors."""
        return self._each(lambda space, a, b: space.minus(a, b), a, b, second_is_error=False)

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self._parts()))})"

    def __reduce__(self) -> tuple[type, tuple[Part, ...]]:
        return type(self), self._parts()

    @property
    def _width(self) -> int | None:
        return None if None in self._widths else sum(filter(None, self._widths))

    def _push(self, x: Array, dx: Array) -> Array:
        return self._each(push, x, dx, second_is_error=True)

    def _pull(self, x: Array, change: Array) -> Array:
        return self._each(pull, x, change, second_is_error=False)

    def _plain_to_error(self, x: Array, change: Array) -> Array:
        return self._each(plain_to_error, x, change, second_is_error=True)

    def _usable(self, given: Array) -> Array:
        pieces = jnp.split(given, _cuts(self._value_widths(len(given))))
        return jnp.concatenate(list(map(usable, self._spaces, pieces)))

    def _require_value(self, name: str, x: np.ndarray) -> None:
        values = np.split(x, _cuts(self._value_widths(len(x))))
        for space, value in zip(self._spaces, values, strict=True):
            require_value(name, space, value)

    def _parts(self) -> tuple[Part, ...]:
        """Return the parts as a user would write them."""

        def written(space: Space, width: int | None) -> Part:
            if width is None or width == _own_width(space):
                return space
            return width if type(space) is Angles and not space.indices else (space, width)

        return tuple(map(written, map(unseal, self._spaces), self._widths))

    def _value_widths(self, total: int) -> list[int]:
        known = sum(filter(None, self._widths))
        if total <= known if self._width is None else total != known:
            wanted = f"more than {known}" if self._width is None else known
            raise ValueError(
                f"{self!r:.200} takes values of {wanted} numbers, but it got {total}. "
                "A quaternion counts as 4."
            )
        return [width or total - known for width in self._widths]

    def _each(
        self,
        function: Callable[[Space, Array, Array], Array],
        first: ArrayLike,
        second: ArrayLike,
        *,
        second_is_error: bool,
    ) -> Array:
        """Split a value and a second vector by parts, apply `function` to each, and join them."""
        arrays = (jnp.atleast_1d(as_floats("An argument of Product", a)) for a in (first, second))
        x, other = aligned(*arrays)
        widths = self._value_widths(x.shape[-1])
        sizes = list(map(error_size, self._spaces, widths)) if second_is_error else widths
        if other.shape[-1] != sum(sizes):
            raise ValueError(
                f"{self!r:.200} takes {'errors' if second_is_error else 'values'} of {sum(sizes)} "
                f"numbers, but it got {other.shape[-1]}."
            )

        def one(x: Array, other: Array) -> Array:
            pieces = self._spaces, jnp.split(x, _cuts(widths)), jnp.split(other, _cuts(sizes))
            results = map(function, *pieces)
            return jnp.concatenate([jnp.atleast_1d(jnp.asarray(a, x.dtype)) for a in results])

        return over_leading_axes(one, x.ndim - 1)(x, other)


def _cuts(lengths: list[int]) -> list[int]:
    return list(itertools.accumulate(lengths[:-1]))


def _own_width(space: object) -> int | None:
    return getattr(space, "_width", None) if is_built_in(space) else None


def _read_part(part: object) -> tuple[Space, int | None]:
    if isinstance(part, numbers.Integral):
        return Angles(), options.count("A part of Product", part)
    if is_space(part):
        return seal(part), _own_width(part)
    if isinstance(part, tuple) and len(part) == 2 and is_space(part[0]):
        width = options.count("The length of a part of Product", part[1])
        if _own_width(part[0]) not in (None, width):
            raise ValueError(f"{part[0]} has {_own_width(part[0])} numbers, not {width}.")
        return seal(part[0]), width
    fix = " Unpack a list with *." if isinstance(part, list | tuple) else ""
    fix = f" Write {part.__name__}(), not the class." if isinstance(part, type) else fix
    raise TypeError(
        "A part of Product must be a space with plus and minus, an integer, or a pair "
        f"(space, length), not {part!r:.60}.{fix}"
    )
