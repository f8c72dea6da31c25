"""What every component is, and the checks that their arguments share."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import HostOrDevice, as_array, float_type, readable, require_finite
from jkf._base.records import Record, is_traced, static
from jkf._base.types import ArrayLike, Namespace, PyTree
from jkf._linalg.bands import Bands


class Component(Record):
    """A small linear model, whose output is its share of y. `jkf.series.model` sums them."""

    name: str = static()
    F: HostOrDevice
    H: HostOrDevice  # (n,), or (T, n) if it changes with time
    variances: Mapping[str, HostOrDevice]
    loadings: Mapping[str, HostOrDevice]  # for each variance, how its noises enter the states
    unknown: int = static()  # so many states come first and start diffuse; the rest are stationary
    bands: Bands = static()
    precision: tuple[Array, ...] = ()  # the user's own numbers, which settle the model's type
    labels: tuple[str, ...] = static(default=())  # of the regressors

    def __repr__(self) -> str:
        variances = ", ".join(f"{name}={value}" for name, value in self.variances.items())
        return f"Component({self.name} with {len(self.F)} states, {variances})"


def namespace(*values: PyTree) -> Namespace:
    """Return NumPy, which compiles nothing and leaves the model readable, unless one is traced."""
    return jnp if is_traced(values) else np


def numbers(name: str, value: ArrayLike, most_axes: int = 0) -> Any:
    """Return a finite number, or with `most_axes` a vector too, on the host unless it is traced."""
    if value is None or isinstance(value, Record):
        hint = " Wrappers such as jkf.Positive go in the params of jkf.fit." * (value is not None)
        raise TypeError(f"{name} must be a plain number, not {type(value).__name__}.{hint}")
    array = as_array(name, value)
    if array.ndim > most_axes:
        wanted = "a number or a vector" if most_axes else "one number"
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}.")
    require_finite(name, array)
    values = readable(array)
    return array if values is None else values.astype(float)


def variance_of(name: str, value: ArrayLike, most_axes: int = 0) -> HostOrDevice:
    """Return a checked variance."""
    array = numbers(name, value, most_axes)
    if not is_traced(array) and (array < 0).any():
        raise ValueError(f"{name} is a variance, so it must be zero or more, not {array.min():g}.")
    return array


def precision_of(*values: PyTree) -> tuple[Any, ...]:
    """Return an empty array of the arguments' type, unless they leave that open."""
    arrays = [as_array("An argument", value) for value in values if value is not None]
    typed = [a for a in arrays if a.dtype.kind == "f" and not getattr(a, "weak_type", False)]
    typed = [array for array in typed if array.size]
    return (np.zeros(0, float_type(typed)),) if typed else ()
