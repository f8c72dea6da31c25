"""Replaces the Python functions in a model by their traces, before the model enters `jit`.

A model's functions are traced when that model object is first used, and again only for other
shapes or types. `jkf._xla.staging` explains why. A staged model is for compiled code alone: it
cannot be pickled, so a result must hold the user's own space and model.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jkf._base.records import evolve, is_traced, seal
from jkf._base.types import ArrayLike, PyTree
from jkf._model import functions
from jkf._model.data import Data
from jkf._model.declare import row_shape
from jkf._model.models import LinearModel, Model, NonlinearModel
from jkf._model.runs import one_run
from jkf._xla.staging import Staged, Unstaged, stage, stage_unless_unchanged
from jkf.spaces import Space
from jkf.spaces._space import is_built_in

_staged: weakref.WeakKeyDictionary[Model, dict[Hashable, Model]] = weakref.WeakKeyDictionary()


class StagedSpace(NamedTuple):
    """A user's space, traced for values of one shape."""

    plus: Callable[..., Array]
    minus: Callable[..., Array]


def staged_for(model: Model, data: Data) -> Model:
    """Return `model`, staged for filtering `data`."""
    return staged(model, data.y.dtype, data.u, 2 if data.per_run else 1)


def staged(model: Model, dtype: np.dtype, u: PyTree, leading: int, uses: str = "fh") -> Model:
    """Return `model` with its functions and spaces traced.

    Args:
        model: any model. A linear one has nothing to trace.
        dtype: the run's type.
        u: the checked inputs.
        leading: how many axes of `u` come before those of one row.
        uses: the functions that will be called: "f", "h" or both. The other becomes None.
    """
    if isinstance(model, LinearModel):
        return model
    leaves, structure = jax.tree.flatten(u)
    rows = tuple((leaf.shape[leading:], leaf.dtype) for leaf in leaves)
    key = uses, dtype, structure, rows, jax.config.read("jax_enable_x64")
    known = _staged.get(model, {})
    if key in known:
        return known[key]
    if isinstance(model.h if model.f is None else model.f, Staged | Unstaged):
        return model
    row = jax.tree.unflatten(structure, [ShapeDtypeStruct(*shape) for shape in rows])
    result = _trace_model(model, dtype, row, uses)
    # A captured tracer must not outlive its transformation. The model's own tracers go with it.
    if is_traced(model) or not is_traced(result):
        _staged[model] = known | {key: result}
    return result


def staged_call(call: str, function: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """Return any function of the user's, traced now for arguments like `args`.

    A function that returns a model should pass it through `staged_for`. `call` is how a message
    shows the function, such as "build(params)".
    """
    try:
        return stage(function, *args)
    except (jax.errors.JAXTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise functions.explained(call, "traced arguments", error) from error


def _trace_model(model: NonlinearModel, dtype: np.dtype, u: PyTree, uses: str) -> NonlinearModel:
    online = uses != "fh"
    x = ShapeDtypeStruct(one_run(model).prior.mean.shape, dtype)
    parts: dict[str, PyTree] = dict.fromkeys(["f", "h", "measurement_space"])
    parts["state_space"] = staged_space(model.state_space, x, "state_space", online)
    for name, noise, cov in (("f", "w", model.Q), ("h", "v", model.R)):
        if name in uses:
            arguments = {"x": x, "u": u}
            if getattr(model, f"noise_in_{name}"):
                arguments[noise] = ShapeDtypeStruct(row_shape(cov)[:1], dtype)
            parts[name], size = _trace(name, getattr(model, name), arguments, online)
    if "h" in uses:
        y, name = ShapeDtypeStruct((size,), dtype), "measurement_space"
        parts[name] = staged_space(model.measurement_space, y, name, online)
    return evolve(model, **parts)


def staged_space(
    space: Space | None, value: ShapeDtypeStruct, name: str = "space", online: bool = False
) -> PyTree:
    """Return `space` traced for values like `value`, unless it holds no code of the user's."""
    if space is None or not _holds_users_code(space):
        return space
    minus, size = _trace(f"{name}.minus", space.minus, {"a": value, "b": value}, online)
    arguments = {"x": value, "dx": ShapeDtypeStruct((size,), value.dtype)}
    return StagedSpace(_trace(f"{name}.plus", space.plus, arguments, online)[0], minus)


def _holds_users_code(space: Space) -> bool:
    """Say whether a space, or any space inside it, is of a class that is not jkf's."""
    if not is_built_in(space):
        return not isinstance(space, StagedSpace)
    parts = jax.tree.leaves(space, lambda part: part is not space and hasattr(part, "plus"))
    return any(_holds_users_code(part) for part in parts if hasattr(part, "plus"))


def _vector(function: Callable[..., ArrayLike], *args: PyTree) -> Array:
    value = jnp.asarray(function(*args))
    if value.ndim > 1 or not value.size or value.dtype.kind == "c":
        raise ValueError("The function must return one real vector.")
    return value


def _trace(
    name: str, function: Callable[..., ArrayLike], arguments: dict[str, PyTree], online: bool
) -> tuple[Callable[..., Array], int]:
    """Return a function that gives a vector, staged, and the vector's length."""
    vector = jax.tree_util.Partial(_vector, seal(function))
    try:
        result = (stage_unless_unchanged if online else stage)(vector, *arguments.values())
    except Exception as error:
        failure = error
    else:
        if isinstance(result, Staged):
            return result, result.program.jaxpr.outvars[0].aval.size  # type: ignore[attr-defined]
        return result, jax.eval_shape(result, *arguments.values()).size
    functions.trace(name, function, **arguments)  # raises the same failure, with advice
    raise failure
