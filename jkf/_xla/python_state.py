"""Describes all that a Python function can read, to tell without running it that nothing changed.

It follows closures, defaults, globals and attributes. It gives up on whatever it does not fully
understand, and the caller must then trace the function. A description holds copies of small arrays
and no function or instance, so it keeps no closure alive.
"""

import dis
import functools
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

# Packages whose functions depend on their arguments and closures alone.
_LIBRARIES = frozenset(["jax", "jaxlib", "jkf", "math", "numpy"])
# Names that reach state which cannot be followed.
_IMPURE = frozenset(["eval", "exec", "globals", "input", "load", "loadtxt", "open", "random"])
# Members of a class that play no part in calling a method of an existing instance.
_UNUSED_MEMBERS = frozenset([
    "__annotations__", "__dataclass_fields__", "__dataclass_params__", "__delattr__", "__dict__",
    "__doc__", "__eq__", "__hash__", "__init__", "__module__", "__post_init__", "__replace__",
    "__repr__", "__setattr__", "__weakref__",
])  # fmt: skip
_CONSTANTS = frozenset([type(None), bool, int, str, bytes, slice, range, type(...)])
_JITTED = type(jax.jit(abs))
_PYTHON_CLASS = 1 << 9  # the flag of a class that was made at run time
_IMMUTABLE_CLASS = 1 << 8  # the flag that classes written in C have
_LARGEST_ARRAY = 2**12
_MOST_OBJECTS = 200


class _Unknown(Exception):
    """The function can read something that has no description."""


def state_of(function: object) -> Hashable | None:
    """Return a value that changes if anything that `function` reads does, or None if unsure."""
    try:
        state = _describe(function, {})
        hash(state)
    except (_Unknown, TypeError, ValueError, RecursionError):  # unhashable, or an empty cell
        return None
    return state


def _describe(value: object, seen: dict[int, tuple[int, object]]) -> Hashable:
    kind: Any = type(value)
    if kind in _CONSTANTS:
        return kind, value
    if kind is float or isinstance(value, np.generic | np.dtype):
        return kind, repr(value)
    if isinstance(value, types.ModuleType):
        if not _is_library(value.__name__) or value.__name__.endswith(".random"):
            raise _Unknown
        return value
    if isinstance(value, type) and (
        value.__flags__ & _IMMUTABLE_CLASS or _is_library(value.__module__)
    ):
        return value
    if id(value) in seen:  # such as a function that calls itself
        return seen[id(value)][0]
    if len(seen) > _MOST_OBJECTS:
        raise _Unknown
    seen[id(value)] = len(seen), value
    identity, parts = _contents(value)
    return identity, *(_describe(part, seen) for part in parts)


def _contents(value: object) -> tuple[Hashable, list[object]]:
    """Return what identifies an object, and the objects that can be reached through it."""
    kind: Any = type(value)
    if kind in (tuple, list):
        return kind, list(value)  # type: ignore[call-overload]
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    if isinstance(value, PyTreeDef):
        return kind, [*(value.node_data() or ()), *value.children()]
    if isinstance(value, dict) and kind is dict:
        return kind, [*value, *value.values()]
    if kind is np.ndarray or isinstance(value, jax.Array):
        array = np.asarray(value) if np.size(value) <= _LARGEST_ARRAY else None  # type: ignore[arg-type]
        if array is None or array.dtype == object:
            raise _Unknown
        weak = getattr(value, "weak_type", False)
        return (kind, weak, array.dtype, array.shape, array.tobytes()), []
    if isinstance(value, types.MethodType):
        return kind, [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return "partial", [kind, value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod):
        return kind, [value.__func__]
    if kind is property:
        return kind, [value.fget]  # type: ignore[attr-defined]
    if kind is _JITTED:  # JAX reuses its first trace, whatever has changed since
        return weakref.ref(value), []
    if isinstance(value, np.ufunc | jax.numpy.ufunc):
        return value, []
    if isinstance(value, type):
        members = {key: item for key, item in vars(value).items() if key not in _UNUSED_MEMBERS}
        return weakref.ref(value), [members, value.__bases__]
    if all(map(_keeps_state_in_dict, kind.__mro__)):
        return "instance", [kind, vars(value)]
    raise _Unknown


def _keeps_state_in_dict(kind: type) -> bool:
    in_python = kind.__flags__ & (_PYTHON_CLASS | _IMMUTABLE_CLASS) == _PYTHON_CLASS
    return kind in (object, types.SimpleNamespace) or (
        in_python and not vars(kind).get("__slots__")
    )


def _function_contents(function: types.FunctionType) -> tuple[Hashable, list[object]]:
    parts = [cell.cell_contents for cell in function.__closure__ or ()]
    scope = function.__globals__
    if _is_library(scope.get("__name__", "")):
        return function.__code__, parts
    names = _global_names(function.__code__)
    if names is None:
        raise _Unknown
    parts += [function.__defaults__, function.__kwdefaults__, vars(function)]
    return function.__code__, [*parts, {name: scope[name] for name in names if name in scope}]


@functools.lru_cache(256)
def _global_names(code: types.CodeType) -> tuple[str, ...] | None:
    """Return the globals that this code or its inner functions load, or None if it reads more."""
    steps = list(dis.get_instructions(code))
    if _IMPURE.intersection(code.co_names) or any(step.opname == "IMPORT_NAME" for step in steps):
        return None
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _global_names(constant)) is None:
                return None
            names += inner
    return tuple(dict.fromkeys(names))


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
