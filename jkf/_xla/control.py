"""JAX's loops and branches, in a form that also works inside a user's `shard_map`.

There an array's type says whether it may differ between the devices, and a loop's carry or a
branch's result must keep one type. So these mark all of it as varying. Elsewhere they do nothing.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jkf._base.sharding import on_each_device
from jkf._base.types import Index, PyTree

Carry = TypeVar("Carry")


def _marking(function: Callable[..., Carry]) -> Callable[..., Carry]:
    return lambda *args: on_each_device(function(*args))


def scan(
    body: Callable[..., PyTree], carry: Carry, rows: PyTree = None, **options: PyTree
) -> tuple[Carry, PyTree]:
    """Like `lax.scan`."""
    return lax.scan(_marking(body), on_each_device(carry), rows, **options)


def fori_loop(first: Index, end: Index, body: Callable[..., Carry], carry: Carry) -> Carry:
    """Like `lax.fori_loop`."""
    return lax.fori_loop(first, end, _marking(body), on_each_device(carry))


def while_loop(
    go_on: Callable[[Carry], PyTree], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Like `lax.while_loop`."""
    return lax.while_loop(go_on, _marking(body), on_each_device(carry))


def cond(
    condition: Array | bool,
    if_true: Callable[..., Carry],
    if_false: Callable[..., Carry],
    *operands: PyTree,
) -> Carry:
    """Like `lax.cond`."""
    return lax.cond(condition, _marking(if_true), _marking(if_false), *operands)
