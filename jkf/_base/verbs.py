"""What every verb does first: adapt to its caller's JAX settings, and to the kind of model."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

import jax

from jkf._base.progress import is_watched, progress_bar
from jkf._base.records import over_leading_axes
from jkf._base.sharding import on_any_mesh
from jkf._base.types import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OWN_VERBS: dict[type, Mapping[str, Callable[..., PyTree]]] = {}


def give_own_verbs(kind: type, verbs: Mapping[str, Callable[..., PyTree]]) -> None:
    """Send each named verb to another function whenever its `model` is of this kind."""
    _OWN_VERBS[kind] = verbs


def _own_verb(model: object, function: Callable[..., Result]) -> Callable[..., Result]:
    for kind, verbs in _OWN_VERBS.items():
        if isinstance(model, kind):
            return verbs.get(function.__name__, function)
    return function


def quick_verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let `function` run under strict type promotion, on sharded arrays, and on any model."""
    names = [*inspect.signature(function).parameters, "model"]
    place = names.index("model")

    @functools.wraps(function)
    def adapted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chosen = _own_verb(args[place] if place < len(args) else kwargs.get("model"), function)
        if jax.config.jax_numpy_dtype_promotion == "standard":  # type: ignore[attr-defined]
            return on_any_mesh(chosen, args, kwargs)
        with jax.numpy_dtype_promotion("standard"):
            return on_any_mesh(chosen, args, kwargs)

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
