"""A pytree of parameters as one vector of coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import as_floats, cast, on_device, require_finite
from jkf._base.records import evolve, seal, unseal
from jkf._base.types import PyTree
from jkf._tuning.constraints import PLAIN, Constraint, Fixed, constraints_of, is_constraint


def constrained(params: PyTree) -> PyTree:
    """Wrap each leaf that has no constraint. What is not a number, such as a function, is fixed."""

    def wrap(path: PyTree, leaf: PyTree) -> Constraint:
        if is_constraint(leaf):
            return leaf
        if callable(leaf):
            return Fixed(seal(leaf))
        name = f"params{jax.tree_util.keystr(path)}"
        value = as_floats(name, leaf)
        require_finite(name, value)
        return Constraint(value)

    return jax.tree_util.tree_map_with_path(wrap, params, is_leaf=is_constraint)


def with_type(params: PyTree, dtype: np.dtype) -> PyTree:
    """Give every parameter that moves the run's type."""

    def typed(leaf: Constraint) -> Constraint:
        if isinstance(leaf, Fixed):
            return leaf
        return evolve(leaf, value=on_device(cast("params", leaf.value, dtype)))

    return jax.tree.map(typed, params, is_leaf=is_constraint)


def starting_values(params: PyTree) -> PyTree:
    """Return the parameters as `build` first sees them."""
    return jax.tree.map(
        lambda leaf: unseal(leaf.value),
        params,
        is_leaf=is_constraint,
    )


def each_part(function: Callable[[Constraint, Any], Any], params: PyTree, z: Any) -> PyTree:
    """Return a pytree like `params`, of `function(parameter, its coordinates)`."""
    leaves, structure = jax.tree.flatten(params, is_constraint)
    ends = np.cumsum([len(leaf._rows()) for leaf in leaves], dtype=int).tolist()
    parts = (z[start:end] for start, end in zip([0, *ends], ends, strict=False))
    return jax.tree.unflatten(structure, map(function, leaves, parts))


def natural(params: PyTree, z: Array) -> PyTree:
    """Return the parameters in their own units."""
    return each_part(lambda leaf, part: leaf._natural(part), params, z)


@jax.jit
def start(params: PyTree) -> tuple[Array, Array]:
    """Return the starting coordinates, and which of them may move."""
    coordinates, free = zip(*(leaf._start() for leaf in constraints_of(params)), strict=True)
    return jnp.concatenate(coordinates), jnp.concatenate(free)


class Kinds(NamedTuple):
    """What each coordinate is, which the parameters' shapes decide."""

    row: np.ndarray  # shared by the coordinates whose squares add up to one variance
    is_root: np.ndarray
    is_pivot: np.ndarray
    is_angle: np.ndarray


def kinds(params: PyTree) -> Kinds:
    """Classify the coordinates."""
    rows, pivots, angles = [np.zeros(0, int)], [np.zeros(0, bool)], [np.zeros(0, bool)]
    for leaf in constraints_of(params):
        own = leaf._rows()
        rows.append(np.where(own == PLAIN, PLAIN, own + sum(map(len, rows))))
        pivots.append(leaf._pivots())
        angles.append(np.full(len(own), leaf._angular))
    row = np.concatenate(rows)
    return Kinds(row, row != PLAIN, np.concatenate(pivots), np.concatenate(angles))


def remarks(params: PyTree, z: np.ndarray) -> list[str]:
    """Return what a report should add about each coordinate."""
    return jax.tree.leaves(
        each_part(lambda leaf, part: leaf._remarks(part), constraints_of(params), z)
    )


def entries(params: PyTree) -> list[tuple[str, int, tuple[int, ...]]]:
    """Return, for each coordinate, a name, its parameter's number and the entry it stands for."""
    found = []
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(params, is_constraint)):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        for index in leaf._labels():
            entry = tuple(map(int, index))
            found.append((f"{name}{list(entry) or ''}", number, entry))
    return found
