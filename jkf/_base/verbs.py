"""What every verb does before its own work: it adapts to the JAX settings of its caller."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jkf._base.progress import is_watched, progress_bar
from jkf._base.records import over_leading_axes
from jkf._base.sharding import on_any_mesh
from jkf._base.types import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def quick_verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let `function` run under strict type promotion, and on sharded arrays."""

    @functools.wraps(function)
    def adapted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if jax.config.jax_numpy_dtype_promotion == "standard":  # type: ignore[attr-defined]
            return on_any_mesh(function, args, kwargs)
        with jax.numpy_dtype_promotion("standard"):
            return on_any_mesh(function, args, kwargs)

    return adapted


def verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `quick_verb`, and on a terminal also show that a long call is still at work."""
    quick = quick_verb(function)

    @functools.wraps(function)
    def shown(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not is_watched():
            return quick(*args, **kwargs)
        with progress_bar(f"jkf.{function.__name__}", None, None, "is compiling or running"):
            return quick(*args, **kwargs)

    return shown


def compiled_per_run(function: Callable[[PyTree], Result]) -> Callable[[PyTree], Result]:
    """Compile a function of one run's result so that it also takes a stack of results."""

    @jax.jit
    @functools.wraps(function)
    def mapped(result: PyTree) -> Result:
        return over_leading_axes(function, result.log_likelihood.ndim)(result)

    return quick_verb(mapped)
