"""Results as pandas tables."""

from collections.abc import Collection, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.types import ArrayLike
from jkf._model.system import is_flat
from jkf.spaces import Space, to_plain

DataFrame: TypeAlias = Any  # pandas is optional, so its types cannot be named
Labels: TypeAlias = Collection[object]


def deviations_of(cov: Array) -> np.ndarray:
    """Return the standard deviations of a stack of covariances."""
    return np.sqrt(np.maximum(np.diagonal(np.asarray(cov), axis1=-2, axis2=-1), 0))


def to_frame(
    means: Array,
    cov: Array,
    index: Labels | None,
    names: Sequence[str] | None,
    more: Mapping[str, ArrayLike],
    space: Space | None,
) -> DataFrame:
    """Return a DataFrame with each state, its standard deviation, and the columns in `more`.

    A state's standard deviation is in that state's own units. If the space's error has another
    size than the state, as for a quaternion, the error's standard deviations are given too.
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas") from None
    mean, errors = np.asarray(means), deviations_of(cov)
    deviations = errors
    if space is not None and not is_flat(space):
        moments = SimpleNamespace(mean=jnp.asarray(means), cov=jnp.asarray(cov))
        deviations = deviations_of(to_plain(space, moments).cov)
    *batch, steps, n = mean.shape
    names = [f"x{k}" for k in range(n)] if names is None else names
    names = [names] if isinstance(names, str) else list(names)
    if len(set(names)) != n or len(names) != n:
        raise ValueError(f"names must give {n} distinct names, one per state, not {names}.")
    index = pandas.RangeIndex(steps) if index is None else index
    if len(index) != steps:
        raise ValueError(f"index must have {steps} labels, one per row, but it has {len(index)}.")
    if batch:
        labels = index if isinstance(index, pandas.Index) else pandas.Index(index)
        index = pandas.MultiIndex.from_product([*map(range, batch), labels.to_flat_index()])
    columns = [(name, mean[..., k]) for k, name in enumerate(names)]
    if deviations.shape[-1] == n:
        columns += [(f"{name}_std", deviations[..., k]) for k, name in enumerate(names)]
    if errors.shape[-1] != n:
        columns += [(f"error{k}_std", errors[..., k]) for k in range(errors.shape[-1])]
    for name, value in more.items():
        value = np.asarray(value)
        if value.ndim < mean.ndim:
            columns.append((name, value))
        else:
            stem, bar, suffix = name.partition("_")
            columns += [(f"{stem}{k}{bar}{suffix}", value[..., k]) for k in range(value.shape[-1])]
    if len(dict(columns)) < len(columns):
        raise ValueError(f"names clash with the other columns: {[name for name, _ in columns]}.")
    return pandas.DataFrame({name: value.ravel() for name, value in columns}, index=index)
