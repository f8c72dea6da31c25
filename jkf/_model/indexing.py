"""Finds a constant index that is outside its array, which JAX would clamp or drop silently."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from types import CodeType

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jkf._base.records import is_traced
from jkf._xla.rewrite import Rule, rewritten

_JAX = str(Path(jax.__file__).parent) + os.sep
# The ways into JAX of x[i] and x.at[i].
_INDEXING = ("__getitem__", "op")
_AT = "_IndexUpdateRef."


class PastTheEnd(Exception):
    """A constant index is outside its array."""


def _is_plain_indexing(equation: JaxprEqn) -> bool:
    """Say whether the user wrote this index, and gave no `mode` for one that is outside.

    The operation cannot tell: `jnp.repeat`, `segment_sum` and mode="drop" all use such indices on
    purpose, with the parameters that a slip has. So this looks at the call that made it.
    """
    traceback = equation.source_info.traceback
    codes: Sequence[CodeType] = [] if traceback is None else traceback.raw_frames()[0]
    for entry, caller in itertools.pairwise(codes):
        if entry.co_filename.startswith(_JAX) and not caller.co_filename.startswith(_JAX):
            keywords = {name for c in caller.co_consts if isinstance(c, tuple) for name in c}
            chosen = entry.co_qualname.startswith(_AT) and not keywords & {"mode", "fill_value"}
            return chosen or entry.co_name in _INDEXING
    return False


def _check_indices(equation: JaxprEqn, inputs: Sequence[Array]) -> None:
    shape, params = np.shape(inputs[0]), equation.params
    if not _is_plain_indexing(equation):
        return
    if equation.primitive.name == "dynamic_slice":
        starts: list[tuple[int, Array | np.ndarray]] = list(enumerate(inputs[1:]))
    elif is_traced(inputs[1]):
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
            raise PastTheEnd(f"index {index} is out of bounds for an array of shape {shape}")


def _check_bodies(equation: JaxprEqn, inputs: Sequence[Array]) -> None:
    """Look inside branches and loops too."""
    names = ("jaxpr", "cond_jaxpr", "body_jaxpr")
    bodies = [equation.params[name] for name in names if name in equation.params]
    for body in equation.params.get("branches", bodies):
        shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in body.in_avals]
        jax.eval_shape(rewritten(jaxpr_as_fun(body), INDEX_CHECKS), *shapes)


_SCATTERS = [f"scatter{kind}" for kind in ("", "-add", "-sub", "-mul", "-min", "-max")]
INDEX_CHECKS: dict[str, Rule] = {
    **dict.fromkeys(["dynamic_slice", "gather", *_SCATTERS], _check_indices),
    **dict.fromkeys(["cond", "scan", "while"], _check_bodies),
}
