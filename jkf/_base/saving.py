"""What keeps a pickle readable after jkf's files, classes and fields have changed.

A pickle refers to a class or function by its module and name. So that files can move, public ones
are saved as `jkf.X` and private ones as `jkf._saved.X`. docs/contributing.md has the rules.
"""

import copy
import dataclasses
import pickle
import sys
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

Named = TypeVar("Named", bound=Callable[..., Any])
Fields: TypeAlias = dict[str, Any]

# Changes of fields that are kept outside their class, by the class's saved name.
MIGRATIONS: dict[str, Callable[[Fields], Fields]] = {}


class _saved:
    """Holds the private classes and functions that pickles name. `jkf` exposes it for them."""


def saved_as(name: str) -> Callable[[Named], Named]:
    """Return a decorator that gives a private class or function a lasting name in pickles."""

    def register(value: Named) -> Named:
        if vars(_saved).get(name, value) is not value:
            raise TypeError(f"Two objects are saved as {name!r}. Give the new one another name.")
        setattr(_saved, name, value)
        value.__module__, value.__qualname__ = "jkf", f"_saved.{name}"
        return value

    return register


def get_state(instance: object) -> Fields:
    """Return a dataclass's attributes, with its lambdas and closures made picklable."""
    return {name: portable(value) for name, value in vars(instance).items()}


def set_state(instance: Any, state: Fields) -> None:
    """Fill a dataclass from a pickle, which an earlier release may have written.

    The class's own `_migrate(fields)` runs if it has one, and fields that are still absent take
    their defaults. A migration also sees current pickles, and must leave those unchanged.
    """
    cls = type(instance)
    state = {name: v.value if isinstance(v, ByValue) else v for name, v in state.items()}
    state = MIGRATIONS.get(cls.__qualname__.rpartition(".")[2], dict)(state)
    state = getattr(cls, "_migrate", dict)(state)
    for field in dataclasses.fields(cls):
        if field.name in state:
            continue
        if field.default is not dataclasses.MISSING:
            state[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            state[field.name] = field.default_factory()
        else:
            raise pickle.UnpicklingError(
                f"The saved {cls.__name__} has no field {field.name!r}. If a newer release of jkf "
                "saved it, upgrade jkf."
            )
    vars(instance).update(state)


def portable(value: Any) -> Any:
    """Return `value`, or a stand-in if it is a function that pickle cannot find by its name."""
    return value if not callable(value) or can_pickle(value) else ByValue(value)


def can_pickle(value: object) -> bool:
    """Say whether `pickle` can save `value`."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


class ByValue:
    """Pickles a lambda or closure with its code, if the optional cloudpickle is installed."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            import cloudpickle
        except ImportError:
            raise pickle.PicklingError(
                f"pickle cannot save {self.value!r}, as it finds functions by their names. Define "
                "the function at the top level of a module, or pip install cloudpickle, with which "
                "jkf saves its code."
            ) from None
        return _load_by_value, (cloudpickle.dumps(self.value), sys.version_info[:2])

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.value, memo)


@saved_as("load_by_value")
def _load_by_value(saved: bytes, python: tuple[int, int]) -> Any:
    if python == sys.version_info[:2]:
        return pickle.loads(saved)
    # Bytecode of another Python can crash the interpreter, so it is never loaded.
    raise pickle.UnpicklingError(
        f"This pickle holds a lambda or a nested function, saved as code of Python "
        f"{python[0]}.{python[1]}. Open it with that Python. To move between versions, define "
        "functions at the top level of a module, or save only the numbers, such as fit.params."
    )
