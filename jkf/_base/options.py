"""Checks of the arguments that are not data: names, counts, probabilities and keys."""

import difflib
import numbers
import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jkf._base.types import PyTree


def choice(name: str, value: Any, allowed: Collection[str], *, error: type = ValueError) -> str:
    """Return `value` if it is allowed, and otherwise name the nearest that is."""
    if isinstance(value, str) and value in allowed:
        return value
    lowered = {option.lower(): option for option in allowed}
    nearest = difflib.get_close_matches(str(value).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    raise error(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.{hint}")


def with_changes(
    owner: object, fields: dict[str, PyTree], changes: dict[str, PyTree]
) -> dict[str, PyTree]:
    """Return `fields` with the changes that a `replace` was given, which must all be among them."""
    for name in changes:
        choice(f"A field of {type(owner).__name__}", name, fields, error=TypeError)
    return fields | changes


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return a whole number that is known before tracing."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (static under jit), not {value!r}."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def flag(name: str, value: Any) -> bool:
    """Return a true or false option."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def probability(name: str, value: Any, example: float) -> Any:
    """Return a number strictly between 0 and 1; a traced one passes unseen."""
    if isinstance(value, jax.core.Tracer):
        return value
    if not isinstance(value, numbers.Real | jax.Array) or isinstance(value, bool):
        raise TypeError(f"{name} must be a probability, such as {example}, not {value!r}.")
    if not 0 < float(value) < 1:
        raise ValueError(
            f"{name} must be a probability strictly between 0 and 1, such as {example}, "
            f"not {value!r}."
        )
    return float(value)


def random_key(key: Any) -> jax.Array:
    """Return one typed random key, from a typed or a raw one."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape:
            raise ValueError(
                f"key must be one random key, but it has shape {key.shape}. Use jax.vmap for many."
            )
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    seed = key if isinstance(key, numbers.Integral) else "seed"
    raise TypeError(
        f"key must be a JAX random key, not {key!r:.60}. Pass jax.random.key({seed}) first."
    )
