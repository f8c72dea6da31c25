"""Replaces the Python functions in a model by their traces, before the model enters `jit`.

A model's functions are traced when that model object is first used, and again only for other
shapes or types. `jkf._xla.staging` explains why. A staged model is for compiled code alone: it
cannot be pickled, so a result must hold the user's own space and model.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jkf._base.records import evolve, is_traced, seal
from jkf._base.types import PyTree
from jkf._model import functions
from jkf._model.data import Data
from jkf._model.declare import row_shape
from jkf._model.models import LinearModel, Model, NonlinearModel
from jkf._xla.staging import Staged, stage
from jkf.spaces import Space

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
    if isinstance(model, LinearModel) or isinstance(
        model.h if model.f is None else model.f, Staged
    ):
        return model
    leaves, structure = jax.tree.flatten(u)
    rows = tuple((leaf.shape[leading:], leaf.dtype) for leaf in leaves)
    key = uses, dtype, structure, rows, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    known = _staged.get(model, {})
    if key in known:
        return known[key]
    row = jax.tree.unflatten(structure, [ShapeDtypeStruct(*shape) for shape in rows])
    result = _trace_model(model, dtype, row, uses)
    # A captured tracer must not outlive its transformation. The model's own tracers go with it.
    if is_traced(model) or not is_traced(result):
        _staged[model] = known | {key: result}
    return result


def _trace_model(model: NonlinearModel, dtype: np.dtype, u: PyTree, uses: str) -> NonlinearModel:
    x = ShapeDtypeStruct(model.prior.mean.shape, dtype)
    parts: dict[str, Any] = dict.fromkeys(["f", "h", "measurement_space"])
    parts["state_space"] = staged_space(model.state_space, x, "state_space")
    for name, noise, cov in (("f", "w", model.Q), ("h", "v", model.R)):
        if name in uses:
            arguments = {"x": x, "u": u}
            if getattr(model, f"noise_in_{name}"):
                arguments[noise] = ShapeDtypeStruct(row_shape(cov)[:1], dtype)
            parts[name], value = _trace(name, getattr(model, name), arguments)
    if "h" in uses:
        y = ShapeDtypeStruct(value, dtype)
        parts["measurement_space"] = staged_space(model.measurement_space, y, "measurement_space")
    return evolve(model, **parts)


def staged_space(space: Space | None, value: ShapeDtypeStruct, name: str = "space") -> Any:
    """Return `space` traced for values like `value`, unless it holds no code of the user's."""
    if _is_ours(space):
        return space
    assert space is not None
    minus, error = _trace(f"{name}.minus", space.minus, {"a": value, "b": value})
    arguments = {"x": value, "dx": ShapeDtypeStruct(error, value.dtype)}
    return StagedSpace(_trace(f"{name}.plus", space.plus, arguments)[0], minus)


def _is_ours(space: Any) -> bool:
    """Say whether a space, and every space inside it, is one of jkf's own classes."""
    if space is None or isinstance(space, StagedSpace):
        return True
    if not type(space).__module__.startswith("jkf.spaces"):
        return False
    parts = jax.tree.leaves(space, lambda part: part is not space and hasattr(part, "plus"))
    return all(_is_ours(part) for part in parts if hasattr(part, "plus"))


def _trace(
    name: str, function: Callable[..., Any], arguments: dict[str, Any]
) -> tuple[Callable[..., Array], tuple[int, ...]]:
    """Return a function that gives a vector, staged, and the vector's shape."""
    shapes = []

    def vector(function: Callable[..., Any], *args: Any) -> Array:
        value = jnp.asarray(function(*args))
        if value.ndim > 1 or not value.size or value.dtype.kind == "c":
            raise ValueError(f"{name} must return one real vector.")
        shapes.append((value.size,))
        return value

    try:
        return stage(jax.tree_util.Partial(vector, seal(function)), *arguments.values()), shapes[0]
    except Exception as error:
        failure = error
    functions.trace(name, function, **arguments)  # raises the same failure, with advice
    raise failure
