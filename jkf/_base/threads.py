"""Calls one compiled function on several cores. XLA runs each small loop on a single core."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jkf._base.types import PyTree

Result = TypeVar("Result")
Calls = Sequence[tuple[PyTree, ...]]

_ALIGNMENT = 64  # bytes; XLA:CPU takes over an array at such an address without a copy
# These act on each call, and may be set for the caller's thread alone.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


def cores() -> int:
    """Return how many calls the default device can run at once."""
    if jax.default_backend() != "cpu" or any(getattr(jax.config, name) for name in _DEBUGGING):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[..., Result], calls: Calls, threads: int) -> list[Result]:
    """Call a jitted `function` on each tuple of concrete arguments. All have the same shapes."""
    return _each(function, _on_device(calls), threads, lambda _, result: result)


def joined_from_threads(
    function: Callable[..., Result], calls: Calls, places: Sequence[slice], threads: int
) -> Result:
    """Like `in_threads`, but join the results along their first axis.

    Each call's last rows fill its place. Its own thread copies them there, and then frees them.
    """
    calls = _on_device(calls)
    shapes, structure = jax.tree.flatten(_traced(function, calls[0]).out_info)
    wholes = [_aligned((places[-1].stop, *one.shape[1:]), one.dtype) for one in shapes]

    def store(k: int, result: Result) -> None:
        for whole, part in zip(wholes, jax.tree.leaves(result), strict=True):
            whole[places[k]] = np.asarray(part)[places[k].start - places[k].stop :]

    _each(function, calls, threads, store)
    # As after one call, the result goes where an argument that is tied to a device is.
    tied = (a.sharding for a in jax.tree.leaves(calls[0]) if getattr(a, "committed", False))
    return jax.tree.unflatten(structure, jax.device_put(wholes, next(tied, None), may_alias=True))


def _each(
    function: Callable[..., Result],
    calls: Calls,
    threads: int,
    then: Callable[[int, Result], PyTree],
) -> list[PyTree]:
    """Return `then(k, result)` for each call.

    JAX's settings may hold in the caller's thread alone, so the function is compiled there.
    """
    if min(threads, len(calls)) <= 1:
        return [then(k, jax.block_until_ready(function(*call))) for k, call in enumerate(calls)]
    compiled = _traced(function, calls[0]).lower().compile()
    x64 = jax.config.read("jax_enable_x64")

    def run(k: int) -> PyTree:
        with jax.enable_x64(x64):
            return then(k, jax.block_until_ready(compiled(*calls[k])))

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, range(len(calls))))


def _traced(function: PyTree, arguments: tuple[PyTree, ...]) -> jax.stages.Traced:
    """Trace a jitted function, or a `partial` that gives one its static keywords."""
    if isinstance(function, functools.partial):
        return function.func.trace(*arguments, **function.keywords)  # type: ignore[attr-defined]
    return function.trace(*arguments)


def _on_device(calls: Calls) -> Calls:
    """Move NumPy's arrays to the device, each only once however many calls have it."""
    leaves, structure = jax.tree.flatten(calls)
    arrays = {id(leaf): leaf for leaf in leaves if isinstance(leaf, np.ndarray)}
    moved = jax.device_put(arrays)
    return jax.tree.unflatten(structure, [moved.get(id(leaf), leaf) for leaf in leaves])


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)
