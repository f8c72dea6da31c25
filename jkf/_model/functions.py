"""Checks users' functions by tracing them, and turns what JAX says into advice."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jkf._base.records import is_traced, unseal
from jkf._xla.rewrite import Rule, fusable, rewritten
from jkf.spaces import SE2, Angles


class _PastTheEnd(Exception):
    """A constant index is outside its array."""


def _has_fill(params: dict[str, Any]) -> bool:
    """Say whether the user gave a value for what lies outside; JAX's own is NaN."""
    return params.get("fill_value") is not None and not np.isnan(params["fill_value"])


def _check_indices(equation: JaxprEqn, inputs: Sequence[Any]) -> None:
    """JAX clamps or drops an index that is out of range, without a word."""
    shape, params = np.shape(inputs[0]), equation.params
    if equation.primitive.name == "dynamic_slice":
        starts = list(enumerate(inputs[1:]))
    elif is_traced(inputs[1]) or _has_fill(params):
        return
    else:
        numbers = params["dimension_numbers"]
        gathers = equation.primitive.name == "gather"
        axes = numbers.start_index_map if gathers else numbers.scatter_dims_to_operand_dims
        starts = [(axis, np.asarray(inputs[1])[..., k]) for k, axis in enumerate(axes)]
    for axis, start in starts:
        if is_traced(start):
            continue
        start = np.asarray(start)
        extent = params["slice_sizes"][axis] if "slice_sizes" in params else 1
        outside = start[(start < 0) | (start + extent > shape[axis])]
        if outside.size:
            index = outside[0] - shape[axis] if outside[0] < 0 else outside[0]
            raise _PastTheEnd(f"index {index} is out of bounds for an array of shape {shape}")


def _check_bodies(equation: JaxprEqn, inputs: Sequence[Any]) -> None:
    """Look inside branches and loops too."""
    names = ("jaxpr", "cond_jaxpr", "body_jaxpr")
    bodies = [equation.params[name] for name in names if name in equation.params]
    for body in equation.params.get("branches", bodies):
        shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in body.in_avals]
        jax.eval_shape(rewritten(jaxpr_as_fun(body), _CHECKS), *shapes)


_SCATTERS = [f"scatter{kind}" for kind in ("", "-add", "-sub", "-mul", "-min", "-max")]
_CHECKS: dict[str, Rule] = {
    **dict.fromkeys(["dynamic_slice", "gather", *_SCATTERS], _check_indices),
    **dict.fromkeys(["cond", "scan", "while"], _check_bodies),
}


class Traced(NamedTuple):
    """What tracing showed of a function."""

    output: jax.ShapeDtypeStruct
    reads: dict[str, bool]  # by argument


def trace(name: str, function: Callable[..., Any], **arguments: Any) -> Traced:
    """Trace `function` on these arguments, in order, or say what is wrong with it."""
    call = f"{name}({', '.join(arguments)})"
    _require_arguments(name, call, unseal(function), len(arguments))
    shapes = ", ".join(f"{key} {_describe(value)}" for key, value in arguments.items())
    checked = rewritten(lambda *args: _as_vector(function(*args)), _CHECKS)
    try:
        traced, output = jax.make_jaxpr(checked, return_shape=True)(*arguments.values())
    except _PastTheEnd as error:
        raise ValueError(
            f"{call} indexes past the end of an array: {error}. It gets {shapes}; "
            "indices count from 0."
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
    return Traced(output, dict(zip(arguments, reads, strict=True)))


def _as_vector(value: Any) -> Array:
    if value is None:
        raise TypeError("it returned None; end it with `return`")
    value = jnp.asarray(value)
    return value.reshape(1) if value.ndim == 0 else value


def prepared(function: Callable[..., Any], dtype: np.dtype) -> Callable[..., Array]:
    """Return a checked function as a filter calls it: traced once, fusable, giving a vector."""
    return jax.jit(fusable(lambda *args: _as_vector(function(*args)).astype(dtype)), inline=True)


def _describe(value: Any) -> str:
    return "= None" if value is None else f"of shape {jax.tree.map(np.shape, value)}"


def _require_arguments(name: str, call: str, function: Callable[..., Any], count: int) -> None:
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


class _UsersSpace(NamedTuple):
    plus: Callable[..., Array]
    minus: Callable[..., Array]


def prepared_space(space: Any, dtype: np.dtype) -> Any:
    """Return a space as a filter calls it. No space is a vector with no angles."""
    if space is None or isinstance(space, Angles | SE2):
        return Angles() if space is None else space
    return _UsersSpace(prepared(space.plus, dtype), prepared(space.minus, dtype))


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
