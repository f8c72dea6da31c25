"""Loops, in the shapes that compile quickly, run quickly and need little memory."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.records import select
from jkf._base.types import Index, PyTree
from jkf._xla import control
from jkf._xla.limits import UNROLLED_PIVOTS

Carry = TypeVar("Carry")


def repeat(step: Callable[[Index, Carry], Carry], count: int, carry: Carry) -> Carry:
    """Apply `step(k, carry)` for k from 0 to `count` - 1. A short loop is unrolled."""
    if count > UNROLLED_PIVOTS:
        return control.fori_loop(0, count, step, carry)
    for k in range(count):
        carry = step(k, carry)
    return carry


def fold(step: Callable[[Carry, PyTree], Carry], carry: Carry, rows: PyTree, unroll: int) -> Carry:
    """Apply `step(carry, row)` to each of `rows`. A loop of up to `unroll` rows is unrolled."""
    count = len(jax.tree.leaves(rows)[0])
    if count > unroll:
        return control.scan(lambda carry, row: (step(carry, row), None), carry, rows)[0]
    for k in range(count):
        carry = step(carry, jax.tree.map(lambda array, k=k: array[k], rows))
    return carry


def in_one_kernel(test: Callable[[PyTree], Array], arrays: PyTree) -> Array:
    """Return `test(arrays)`, an int32 of 0 or more, from a loop that runs once.

    XLA:CPU compiles a small loop as one kernel. Outside a loop it dispatches each fused operation
    alone, which for a few numbers costs more than the arithmetic.
    """
    arrays = lax.stop_gradient(arrays)
    return control.while_loop(lambda found: found < 0, lambda _: test(arrays), jnp.int32(-1))


def row_of(array: Array, k: Index) -> Array:
    """Return `array[k]` as a slice. Plain indexing by a traced k would be a gather."""
    if isinstance(k, int):
        return lax.index_in_dim(array, k, keepdims=False)
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def checkpointed_scan(
    body: Callable[..., PyTree], carry: Carry, rows: PyTree
) -> tuple[Carry, None]:
    """Like `lax.scan` without outputs, but a gradient stores only O(sqrt T) of the T rows."""
    steps = len(jax.tree.leaves(rows)[0])
    length = math.isqrt(steps)
    pieces = -(-steps // length)
    # A second loop for the rows left over would double the code to compile. Instead the first
    # piece is filled up with repeats of the first row, whose results are dropped.
    spare = pieces * length - steps

    def step(carry: Carry, item: tuple[Array, PyTree]) -> tuple[Carry, None]:
        moved = body(carry, item[1])[0]
        return (select(item[0] >= 0, moved, carry) if spare else moved), None

    def piece(carry: Carry, first: Array) -> tuple[Carry, None]:
        indices = first + jnp.arange(length)
        some = jax.tree.map(
            lambda a: jnp.take(a, jnp.maximum(indices, 0), axis=0, mode="clip"), rows
        )
        return control.scan(step, carry, (indices, some))

    return control.scan(jax.checkpoint(piece), carry, jnp.arange(pieces) * length - spare)


def in_blocks(function: Callable[[PyTree], PyTree], items: PyTree, most: int) -> PyTree:
    """Map over the leading axis, at most `most` items at once."""
    if most == 1:
        return lax.map(function, items)
    return over_blocks(jax.vmap(function), items, most)


def over_blocks(function: Callable[[PyTree], PyTree], items: PyTree, most: int) -> PyTree:
    """Apply a function of a block to at most `most` items at once. Equal blocks compile once."""
    count = jax.tree.leaves(items)[0].shape[0]
    blocks = 1 if jax.export.is_symbolic_dim(count) else -(-count // most)
    if blocks == 1:
        return function(items)
    size = min(most, 8 * -(-count // (8 * blocks)))  # whole vectors, if possible

    def split(array: jax.Array) -> jax.Array:
        if spare := blocks * size - count:
            array = jnp.concatenate([array, array[:spare]])
        return array.reshape(blocks, size, *array.shape[1:])

    results = lax.map(function, jax.tree.map(split, items))
    return jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:])[:count], results)


@jax.custom_batching.custom_vmap
def in_any_run(flag: Array) -> Array:
    """Return `flag`; or under `vmap`, whether it is true in any of the runs mapped together.

    `vmap` turns a `lax.cond` whose condition differs between runs into code that computes both
    branches. With this as its condition, it stays a real branch. The branch for true must then
    also be right for the runs whose flag is false.
    """
    return flag


in_any_run.def_vmap(lambda size, mapped, flag: (in_any_run(flag.any()), False))
