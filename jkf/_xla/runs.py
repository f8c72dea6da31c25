"""Maps a function of one run over many runs, in whichever way a CPU does that fastest.

The function is traced once, and what its loops hold decides. Blocks of runs must stay small enough
for those loops to fuse. Values are computed with the runs on the last axis, if enough fit in a
block. Derivatives gain nothing from that layout, so they come from `vmap`, or a run at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jkf._base.sharding import has_sharded_types
from jkf._base.types import PyTree
from jkf._xla import limits
from jkf._xla.jvp import sparse_jvp
from jkf._xla.loops import in_blocks, over_blocks
from jkf._xla.runs_last import runs_last
from jkf._xla.sharing import Sharing

# A loop that holds one of these does not fuse, however few its runs.
_LIBRARY_CALLS = {"dot_general", "cholesky", "triangular_solve", "lu", "qr", "geqrf", "eigh", "svd"}


def over_runs(function: Callable[[PyTree], PyTree], items: PyTree, rows: int) -> PyTree:
    """Return what `jax.vmap(function)(items)` does, to within rounding.

    `rows` is how many rows the compiled code will go through in all, which says whether a longer
    compilation is worthwhile.
    """
    leaves, structure = jax.tree.flatten(items)
    runs = leaves[0].shape[0]
    if jax.default_backend() != "cpu":
        return in_blocks(function, items, limits.block_size())
    if jax.export.is_symbolic_dim(rows) or has_sharded_types() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return in_blocks(function, items, limits.MAPPED_RUNS)

    one = [_one_run(leaf) for leaf in leaves]
    traced, shapes = jax.make_jaxpr(
        lambda *arrays: function(jax.tree.unflatten(structure, arrays)), return_shape=True
    )(*one)
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    sizes = _block_sizes(jaxpr)

    def mapped(constants: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        return in_blocks(lambda a: jax.core.eval_jaxpr(jaxpr, constants, *a), inputs, sizes.mapped)

    def laid_out(constants: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        return over_blocks(functools.partial(runs_last, jaxpr, constants), inputs, sizes.laid_out)

    worthwhile = min(runs, sizes.laid_out) >= limits.NARROWEST_BLOCK
    worthwhile &= rows >= limits.FEWEST_ROWS_LAID_OUT
    evaluate = _with_derivative_of(laid_out, mapped) if worthwhile else mapped
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(traced.consts, leaves))


def _one_run(array: Array) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)


class _Sizes(NamedTuple):
    """The most runs in a block."""

    mapped: int  # by `vmap`
    laid_out: int  # with the runs last; 0 if that layout is not to be used


def _block_sizes(jaxpr: Jaxpr) -> _Sizes:
    plain = _Sizes(limits.MAPPED_RUNS, 0)
    own_work, shared_work, widest = 0, 0, 1
    for equation, per_run in Sharing().in_loops(jaxpr, (True,) * len(jaxpr.invars)):
        name = equation.primitive.name
        size = max((getattr(atom.aval, "size", 0) for atom in equation.invars), default=0)
        if name in _LIBRARY_CALLS or jax.export.is_symbolic_dim(size):
            return plain
        own_work, shared_work = own_work + per_run * size, shared_work + (not per_run) * size
        if per_run and name.startswith("reduce_"):
            widest = max(widest, size)
    if jaxpr.effects or not own_work:
        return plain
    fitting = limits.FUSED_WORK // widest
    most = max(1, min(limits.block_size(), fitting, limits.FUSED_NUMBERS // own_work))
    laid_out = 2 ** (most.bit_length() - 1)  # which divides the blocks of pieces and studies
    if 2 * shared_work > own_work:  # a linear model's covariances, which a block computes once
        narrow = laid_out < limits.NARROWEST_BLOCK
        return plain if narrow else _Sizes(min(plain.mapped, fitting), laid_out)
    return _Sizes(plain.mapped if widest <= limits.TINY_PRODUCT else 1, laid_out)


def _with_derivative_of(
    value: Callable[..., list[Array]], plain: Callable[..., list[Array]]
) -> Callable[..., list[Array]]:
    """Return `value`, with `plain` in its place wherever it is differentiated."""
    function = jax.custom_jvp(value)
    function.defjvp(lambda *pair: sparse_jvp(plain, *pair), symbolic_zeros=True)
    return function
