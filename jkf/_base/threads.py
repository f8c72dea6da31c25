"""Calls one compiled function on several cores. XLA runs each small loop on a single core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jkf._base.types import PyTree

Result = TypeVar("Result")


def cores() -> int:
    """Return how many calls the default device can run at once."""
    if jax.default_backend() != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[..., Result], calls: Sequence[tuple[PyTree, ...]], threads: int
) -> list[Result]:
    """Call a jitted `function` on each tuple of concrete arguments. All have the same shapes.

    JAX's settings may hold in the caller's thread alone. So the function is compiled there, and the
    arguments are put on the device there.
    """
    if min(threads, len(calls)) <= 1:
        return [jax.block_until_ready(function(*arguments)) for arguments in calls]
    calls = jax.device_put(calls)
    compiled = function.lower(*calls[0]).compile()  # type: ignore[attr-defined]
    x64 = jax.config.read("jax_enable_x64")

    def call(arguments: tuple[PyTree, ...]) -> Result:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(*arguments))

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, calls))
