"""Checks users' functions by tracing them, and turns what JAX says into advice."""

import functools
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.records import unseal
from jkf._base.types import PyTree
from jkf._model.indexing import INDEX_CHECKS, PastTheEnd
from jkf._xla.rewrite import fusable, primitives_in, rewritten
from jkf.spaces import Angles, Space
from jkf.spaces._space import is_built_in, pull, push, usable


class Traced(NamedTuple):
    """What tracing showed of a function."""

    output: jax.ShapeDtypeStruct
    reads: dict[str, bool]  # by argument
    reverse_only: bool  # whether it has a custom_vjp, which rules out forward mode


def trace(name: str, function: Callable[..., PyTree], **arguments: PyTree) -> Traced:
    """Trace `function` on these arguments, in order, or say what is wrong with it."""
    call = f"{name}({', '.join(arguments)})"
    _require_arguments(name, call, unseal(function), len(arguments))
    shapes = ", ".join(f"{key} {_describe(value)}" for key, value in arguments.items())
    checked = rewritten(lambda *args: _as_vector(function(*args)), INDEX_CHECKS)
    try:
        traced, output = jax.make_jaxpr(checked, return_shape=True)(*arguments.values())
    except PastTheEnd as error:
        raise ValueError(
            f"{call} indexes past the end of an array: {error}. It gets {shapes}; "
            "indices count from 0. To ignore or clip such an index, pass mode= to .at[]."
        ) from None
    except Exception as error:
        raise explained(call, shapes, error) from error
    if output.ndim != 1 or not output.size or output.dtype.kind == "c":
        raise ValueError(
            f"{call} must return one real vector, but it returned {output.dtype} of shape "
            f"{output.shape}. Build it with jnp.array([...]), or flatten it."
        )
    used = [*traced.jaxpr.outvars, *(v for equation in traced.jaxpr.eqns for v in equation.invars)]
    used_ids = set(map(id, used))
    variables = jax.tree.unflatten(jax.tree.structure([*arguments.values()]), traced.jaxpr.invars)
    reads = (any(id(v) in used_ids for v in jax.tree.leaves(tree)) for tree in variables)
    reverse_only = any(name.startswith("custom_vjp") for name in primitives_in(traced.jaxpr))
    return Traced(output, dict(zip(arguments, reads, strict=True)), reverse_only)


def _as_vector(value: Any) -> Array:
    if value is None:
        raise TypeError("it returned None; end it with `return`")
    value = jnp.asarray(value)
    return value.reshape(1) if value.ndim == 0 else value


def prepared(function: Callable[..., PyTree], dtype: np.dtype) -> Callable[..., Array]:
    """Return a checked function as a filter calls it: traced once, fusable, giving a vector."""
    return jax.jit(fusable(lambda *args: _as_vector(function(*args)).astype(dtype)), inline=True)


def _describe(value: Any) -> str:
    return "= None" if value is None else f"of shape {jax.tree.map(np.shape, value)}"


def _require_arguments(name: str, call: str, function: Callable[..., PyTree], count: int) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        fix = "Add or remove arguments to match."
        if name in ("f", "h"):
            fix = (
                f"It takes (x, u), even when u is None, or (x, u, noise) with noise_in_{name}=True."
            )
        raise TypeError(
            f"{name} is called with {count} arguments, as {call}, but it takes {signature}. {fix}"
        ) from None


def explained(call: str, shapes: str, error: Exception) -> Exception:
    """Return the error to raise for a user's function that failed under tracing."""
    causes = (error, error.__cause__)
    if any(isinstance(cause, jax.errors.TracerBoolConversionError) for cause in causes):
        return TypeError(
            f"{call} uses a Python `if`, `while`, `min` or `max` on a traced value, which JAX "
            "cannot follow. Use jnp.where(condition, a, b) or jax.lax.cond."
        )
    converted = (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    )
    if any(isinstance(cause, converted) for cause in causes):
        return TypeError(
            f"{call} hands a traced value to NumPy, `math` or Python, which JAX cannot follow. "
            "Write it with jax.numpy (jnp), and make the arrays that it indexes jnp arrays."
        )
    fix = " If it needs inputs, pass u." if "u = None" in shapes else ""
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(f"{call} failed on {shapes}: {type(error).__name__}: {error}.{fix}")


class PreparedSpace(NamedTuple):
    """A space whose functions are traced once. `jkf.spaces._space` explains the tangent maps."""

    plus: Callable[..., Array]
    minus: Callable[..., Array]
    push: Callable[..., Array]
    pull: Callable[..., Array]
    usable: Callable[[Array], Array]
    built_in: bool

    # The names under which `jkf.spaces` looks for them.
    def _push(self, x: Array, dx: Array) -> Array:
        return self.push(x, dx)

    def _pull(self, x: Array, change: Array) -> Array:
        return self.pull(x, change)

    def _usable(self, given: Array) -> Array:
        return self.usable(given)


def prepared_space(space: Space | None, dtype: np.dtype) -> Space:
    """Return a space as a filter calls it. No space is a vector with no angles."""
    if space is None or isinstance(space, Angles):
        return Angles() if space is None else space
    plus, minus = prepared(space.plus, dtype), prepared(space.minus, dtype)
    plain = space if is_built_in(space) else SimpleNamespace(plus=plus, minus=minus)
    maps = (jax.jit(functools.partial(tangent, plain), inline=True) for tangent in (push, pull))
    given = functools.partial(usable, space)
    return PreparedSpace(plus, minus, next(maps), next(maps), given, is_built_in(space))


def error_size(name: str, space: Any, value: Any) -> int:
    """Check a space against a value, and return the number of components in its error."""
    if space is None:
        return value.size
    value = jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype))
    error = trace(f"{name}.minus", space.minus, a=value, b=value).output
    moved = trace(f"{name}.plus", space.plus, x=value, dx=error).output
    if moved.shape != value.shape:
        raise ValueError(
            f"{name}.plus(x, dx) must return a value like x, of shape {value.shape}, but it "
            f"returned {moved.shape}."
        )
    return error.size
