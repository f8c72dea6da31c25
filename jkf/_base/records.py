"""Frozen pytrees, and the way functions and other Python objects travel inside them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jkf._base.saving import get_state, saved_as, set_state

Value = TypeVar("Value")
AnyRecord = TypeVar("AnyRecord", bound="Record")


def static(**options: Any) -> Any:
    """Declare a field that belongs to a record's structure rather than to its numbers."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Record:
    """A frozen dataclass and pytree. JAX rebuilds it without `__init__`, so checks run once."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(
            cls
        )
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if field.name not in fixed)
        keys = tuple(map(jax.tree_util.GetAttrKey, traced))

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            read = record.__dict__.__getitem__
            return list(map(read, traced)), tuple(map(read, fixed))

        def flatten_with_keys(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(record)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Record:
            record = object.__new__(cls)
            record.__dict__.update(zip(traced + fixed, (*children, *structure), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    __getstate__ = get_state
    __setstate__ = set_state

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in fields_of(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def fields_of(record: Record) -> dict[str, Any]:
    """Return a record's fields by name."""
    return {name: vars(record)[name] for name in vars(type(record))["__dataclass_fields__"]}


def assemble(cls: type[AnyRecord], **fields: Any) -> AnyRecord:
    """Make a record from fields that need no checking."""
    record = object.__new__(cls)
    vars(record).update(fields)
    return record


def evolve(record: AnyRecord, **changes: Any) -> AnyRecord:
    """Copy a record with changes that need no checking."""
    return assemble(type(record), **(fields_of(record) | changes))


def is_traced(tree: Any) -> bool:
    """Say whether any leaf is under a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Say whether this code runs under `jit`, where even a function of constants is traced."""
    return isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


def select(condition: jax.Array, a: Value, b: Value) -> Value:
    """Return `a` if the traced scalar is true and else `b`. They are pytrees of one structure."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def over_leading_axes(function: Callable[..., Value], count: int) -> Callable[..., Value]:
    """Map `function` over the axes that batches and `vmap` put in front of its arguments."""
    for _ in range(count):
        function = jax.vmap(function)
    return function


class lazy(Generic[Value]):
    """A property computed when first read. A traced value is not kept: it would outlive its jit."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, record: Any, owner: type | None = None) -> Value:
        if record is None:
            return self  # type: ignore[return-value]
        value = self.compute(record)
        if not is_traced(value):
            vars(record)[self.compute.__name__] = value
        return value


class _ByIdentity:
    """Makes an unhashable object usable as part of a pytree's structure."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class Sealed(Record):
    """Carries any object through `jit`: its numbers are traced, and the rest is structure."""

    _numbers: tuple[Any, ...]
    _rest: tuple[Any, ...] = static()
    _structure: Any = static()

    def _open(self) -> Any:
        rest = (leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in self._rest)
        leaves = [a if b is None else b for a, b in zip(self._numbers, rest, strict=True)]
        return jax.tree.unflatten(self._structure, leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        # Save the object itself. JAX's description of its structure would pin records' fields.
        return _reseal, (self._open(),)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._open()(*args, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._open(), name)

    def __repr__(self) -> str:
        return repr(self._open())


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


def seal(value: Any) -> Any:
    """Return `value` in a shape that can be an argument of a jitted function."""
    leaves, structure = jax.tree.flatten(value)
    if all(map(_is_number, leaves)):
        return value
    numbers = tuple(leaf if _is_number(leaf) else None for leaf in leaves)
    rest = tuple(None if _is_number(leaf) else _hashable(leaf) for leaf in leaves)
    return Sealed(numbers, rest, structure)


@saved_as("seal")
def _reseal(value: Any) -> Any:
    return seal(value)


def unseal(value: Any) -> Any:
    """Return the object that `seal` was given."""
    return value._open() if isinstance(value, Sealed) else value
