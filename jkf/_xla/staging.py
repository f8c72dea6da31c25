"""Traces a user's function into a value that `jit` can safely cache on.

`jit` recognises a function by its identity. So it misses a change in an attribute, a global or an
array that the function reads, compiles again for a new lambda with the same code, and keeps every
closure alive. `stage` runs the function once and returns what it did: a `Program`, which is the
same object whenever the operations are the same, and the arrays that it captured, as arguments.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Var
from jax.tree_util import PyTreeDef

from jkf._base.arrays import HostOrDevice, on_device
from jkf._base.records import Record, evolve, is_traced, seal, static
from jkf._base.types import PyTree
from jkf._xla.fingerprint import HiddenTracer, fingerprint, value_key
from jkf._xla.python_state import state_of

# Integer and boolean arrays up to this size stay constants of the program. They are mostly
# indices, which can be checked and fused only if their values are known while compiling.
_LARGEST_CONSTANT = 2**14
_MOST_RECENT = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The operations of a traced function. Equal programs are one object, so they compare fast."""

    jaxpr: Jaxpr
    constants: tuple[np.ndarray | None, ...]  # None where the value is passed as an argument
    outputs: PyTreeDef


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


class Staged(Record):
    """A function as it was when traced. It takes arguments of the shapes it was traced with."""

    captured: tuple[Array, ...]  # arrays that the function closed over
    own: tuple[Array, ...]  # its leaves, if it is a pytree such as a `Partial`
    program: Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr, captured = self.program.jaxpr, iter(self.captured)
        constants = [next(captured) if c is None else c for c in self.program.constants]
        leaves = zip([*self.own, *jax.tree.leaves(args)], jaxpr.invars, strict=True)
        inputs = [_conformed(leaf, variable.aval) for leaf, variable in leaves]
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *inputs)
        return jax.tree.unflatten(self.program.outputs, outputs)


_recent: dict[Hashable, Staged] = {}


def _conformed(value: Array, expected: PyTree) -> Array:
    if np.shape(value) != expected.shape:
        raise TypeError(f"It was traced for the shape {expected.shape}, not {np.shape(value)}")
    same = jax.typeof(value).dtype == expected.dtype
    return value if same else jax.lax.convert_element_type(value, expected.dtype)


class Unstaged(Record):
    """A function that hides a tracer from `jit`, and so must be traced again at each use."""

    own: tuple[Array, ...]
    # A new object each time, which keeps jit from reusing the code of another call.
    call: Callable[[Sequence[Array], PyTree], PyTree] = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.call(self.own, args)


def stage(function: Callable[..., PyTree], *args: PyTree) -> Staged | Unstaged:
    """Trace `function` now, and return a callable pytree that repeats what it did.

    Only the shapes and types of `args` matter, so their leaves may be `ShapeDtypeStruct`s. A
    `Staged` holds no reference to `function`. The result cannot be pickled.
    """
    own, structure = jax.tree.flatten(seal(function))

    def call(own: Sequence[Array], args: PyTree) -> PyTree:  # new each time: JAX cannot cache it
        return jax.tree.unflatten(structure, own)(*args)

    traced, shapes = jax.make_jaxpr(call, return_shape=True)(*jax.tree.map(_shape, (own, args)))
    try:
        operations = fingerprint(traced.jaxpr)
    except HiddenTracer:
        return Unstaged(tuple(own), call)
    if holds_unstaged(shapes):
        return Unstaged(tuple(own), call)  # the result holds a tracer of the trace that just ended
    values = list(map(_snapshot, traced.consts, traced.jaxpr.constvars))
    constants = tuple(np.asarray(value) if _stays_constant(value) else None for value in values)
    captured = (on_device(v) for v, c in zip(values, constants, strict=True) if c is None)
    outputs = jax.tree.structure(shapes)
    key = operations, tuple(None if c is None else value_key(c) for c in constants), outputs
    program = _programs.setdefault(key, Program(traced.jaxpr, constants, outputs))
    return Staged(tuple(captured), tuple(own), program)


def stage_unless_unchanged(function: Callable[..., PyTree], *args: PyTree) -> Staged | Unstaged:
    """Like `stage`, but reuse a recent trace if nothing that `function` can read has changed.

    Tracing takes milliseconds, which is too long for a loop that makes a new model at each row.
    """
    own, structure = jax.tree.flatten(seal(function))
    state = state_of(structure)
    if state is None:
        return stage(function, *args)
    leaves, arguments = jax.tree.flatten((own, args))
    key = state, arguments, tuple(map(_type, leaves)), jax.config.read("jax_enable_x64")
    if (known := _recent.get(key)) is not None:
        return evolve(known, own=tuple(own))
    staged = stage(function, *args)
    if isinstance(staged, Staged) and not is_traced(staged.captured):
        if len(_recent) >= _MOST_RECENT:
            _recent.clear()
        _recent[key] = evolve(staged, own=())
    return staged


def holds_unstaged(tree: PyTree) -> bool:
    """Say whether `tree` holds a function that hides a tracer."""
    return any(map(_is_unstaged, jax.tree.leaves(tree, _is_unstaged)))


def _is_unstaged(node: PyTree) -> bool:
    return isinstance(node, Unstaged)


def _type(leaf: PyTree) -> tuple[tuple[int, ...], np.dtype, bool]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _shape(leaf: PyTree) -> jax.ShapeDtypeStruct:
    """Describe a leaf without its sharding, so that a program does not depend on the devices."""
    shape, dtype, weak_type = _type(leaf)
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type)


def _snapshot(value: HostOrDevice, variable: Var) -> HostOrDevice:
    """Copy a NumPy array, which its owner may write to later."""
    return value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)  # type: ignore[attr-defined]


def _stays_constant(value: HostOrDevice) -> bool:
    discrete = jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool
    return discrete and value.size <= _LARGEST_CONSTANT and not is_traced(value)
