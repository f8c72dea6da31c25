"""Names for the kinds of value that recur in signatures."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np


class SupportsArray(Protocol):
    """Anything that NumPy can read as an array, such as a pandas Series."""

    def __array__(self) -> np.ndarray: ...


# Numbers as a user may give them: a scalar, nested lists, or a NumPy, JAX or pandas array.
ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence[Any] | SupportsArray
# Arrays nested in tuples, dicts and records. Python's types cannot describe the nesting.
PyTree: TypeAlias = Any
# The inputs `u`: None, an array-like, a dict or named tuple of those, or a `PerRun` of any of them.
InputsLike: TypeAlias = Any
# A loop's counter, which is a Python integer if the loop is unrolled.
Index: TypeAlias = int | jax.Array
# A model's field, or what it is made from: an array-like, a `PerStep` or `Blocks` of one, or None.
FieldLike: TypeAlias = Any
# The module `numpy` or `jax.numpy`, for code that runs both in Python and traced.
Namespace: TypeAlias = Any
