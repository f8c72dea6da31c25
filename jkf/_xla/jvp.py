"""A `jvp` for custom derivative rules, which traces nothing for the arguments that do not move."""

from collections.abc import Callable

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jkf._base.types import PyTree


def sparse_jvp(
    function: Callable[..., PyTree], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """Like `jax.jvp`, but skips the arguments whose tangents are symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> PyTree:
        merged = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))
