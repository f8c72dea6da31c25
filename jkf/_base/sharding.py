"""Shares independent runs between devices, and takes arrays that are already shared out."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jkf._base.records import is_traced, is_tracing
from jkf._base.types import PyTree


def _automatic(mesh: Mesh) -> Mesh:
    """Return the same mesh, on which the compiler and not the types decides where arrays go."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def read_mesh(mesh: Mesh | None) -> Mesh | None:
    """Check a user's mesh."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not {mesh!r:.60}. "
            'Make one with jax.make_mesh((jax.device_count(),), ("runs",)).'
        )
    return None if mesh is None else _automatic(mesh)


def sharded(
    function: Callable[[PyTree, PyTree], PyTree], mesh: Mesh | None, shared: PyTree, split: PyTree
) -> PyTree:
    """Return `function(shared, split)`, computed on equal parts of the leading axis of `split`.

    The parts' results are joined along their leading axis, and every process gets all of them.
    """
    if mesh is None:
        return function(shared, split)
    whole, parts = PartitionSpec(), PartitionSpec(mesh.axis_names)
    result = jax.shard_map(
        function, mesh=mesh, in_specs=(whole, parts), out_specs=parts, check_vma=False
    )(shared, split)
    return lax.with_sharding_constraint(result, NamedSharding(mesh, whole))


def on_any_mesh(function: Callable[..., PyTree], args: PyTree, kwargs: PyTree) -> PyTree:
    """Call `function`, which knows nothing of shardings that are part of an array's type."""
    context = jax.sharding.get_abstract_mesh()
    if context.empty and jax.device_count() == 1:
        return function(*args, **kwargs)
    leaves, structure = jax.tree.flatten((args, kwargs), _is_plain_list)
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    arrays = [leaves[k] for k in places]

    def call(*arrays: Array) -> PyTree:
        changed = dict(zip(places, arrays, strict=True))
        args, kwargs = jax.tree.unflatten(
            structure, [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
        )
        return function(*args, **kwargs)

    if context.manual_axes:
        return _inside_shard_map(call, arrays)
    typed = [a for a in arrays if jax.typeof(a).sharding.mesh.explicit_axes]
    if not typed and not context.explicit_axes:
        return function(*args, **kwargs)
    if is_traced(arrays) or is_tracing():
        mesh = jax.typeof(typed[0]).sharding.mesh if context.empty else context
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(*arrays)
    mesh = typed[0].sharding.mesh if context.empty else jax.sharding.get_mesh()
    with jax.set_mesh(_automatic(mesh)):
        result = call(*(_moved(array, _automatic(mesh)) for array in arrays))
    return jax.tree.map(lambda array: _moved(array, mesh), result)


def _is_plain_list(node: PyTree) -> bool:
    return isinstance(node, list) and bool(node) and isinstance(node[0], int | float)


def _moved(array: Array, mesh: Mesh) -> Array:
    """Return an array of one mesh as an array of another that has the same devices."""
    sharding = getattr(array, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return array
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def _tracked_axes() -> tuple[str, ...]:
    """Return the axes of an enclosing `shard_map` along which JAX tracks what may vary."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return axes if axes and getattr(jax.config, "check_vma", True) else ()


def has_sharded_types() -> bool:
    """Say whether the types of arrays here tell how they are spread over devices."""
    return bool(_tracked_axes() or jax.sharding.get_abstract_mesh().explicit_axes)


def _varying(array: Array) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def on_each_device(tree: PyTree) -> PyTree:
    """Inside a `shard_map`, mark every array as one that may differ between the devices."""
    axes = _tracked_axes()

    def marked(array: Array) -> Array:
        missing = tuple(axis for axis in axes if axis not in _varying(array))
        return lax.pcast(array, missing, to="varying") if missing else array

    return jax.tree.map(marked, tree) if axes else tree


def _inside_shard_map(call: Callable[..., PyTree], arrays: list[Array]) -> PyTree:
    """Run with everything marked as varying. The result varies only as the arguments do."""
    same = set(_tracked_axes()).difference(*map(_varying, arrays))

    def unmarked(array: Array) -> Array:
        axes = tuple(sorted(same & _varying(array)))
        if not axes:
            return array
        inexact = jnp.issubdtype(array.dtype, jnp.inexact)
        return lax.pmean(array, axes) if inexact else lax.pmax(array, axes)

    return jax.tree.map(unmarked, call(*on_each_device(arrays)))
