"""Builds a model's fields from ingredients, any of which may be a `PerStep` or a `PerRun`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jkf._base.arrays import (
    cast,
    first_index,
    float_type,
    readable,
    require_finite,
)
from jkf._base.records import assemble
from jkf._base.types import FieldLike, PyTree
from jkf._gaussian.covariance import check_covariance
from jkf._model.declare import row_shape
from jkf._model.runs import own_fields, run_count
from jkf._model.wrappers import PerRun, PerStep, rewrapped, step_counts, unwrapped


def _read(name: str, value: Any, check: Callable[[Any, int], Any]) -> Any:
    if value is None:
        raise TypeError(f"{name} must be an array or a scalar, not None.")
    return rewrapped(value, check(*unwrapped(name, value)))


def read_dt(dt: Any) -> Any:
    """Return a time step, or a PerStep of them, checked."""

    def check(array: Any, rows: int) -> Any:
        if array.ndim != rows:
            raise ValueError(
                f"dt must be one number{' a row' * bool(rows)}, but it has shape {array.shape}. "
                "For steps of different lengths, pass jkf.PerStep(dt) with dt of shape (T,), or "
                "for a batch jkf.PerRun(jkf.PerStep(dt)) with (N, T), as jkf.pad(dts, fill=0) "
                "gives."
            )
        require_finite("dt", array)
        values = readable(array)
        if values is not None and (values < 0).any():
            raise ValueError(
                f"dt must be zero or more, but it holds {values[values < 0][0]:g}"
                f"{first_index(values < 0)}. Sort the rows by time."
            )
        return array

    return _read("dt", dt, check)


def read_matrix(name: str, matrix: FieldLike) -> Any:
    """Return a matrix or a scalar, or a PerStep of them, checked."""

    def check(array: Any, rows: int) -> Any:
        if array.ndim - rows not in (0, 2) or not array.size:
            raise ValueError(
                f"{name} must be a matrix or a scalar, not of shape {array.shape[rows:]}. Write "
                "one column as [[a], [b]]."
                + ("" if rows else f" If it changes with time, use jkf.PerStep({name}).")
            )
        require_finite(name, array)
        return array

    return _read(name, matrix, check)


def read_covariance(name: str, cov: FieldLike, size: int, why: str) -> Any:
    """Return a covariance of `size` components, or a PerStep of them, checked."""
    cov = _read(name, cov, lambda array, rows: check_covariance(name, array, rows=rows))
    if row_shape(cov)[:1] not in ((), (size,)):
        raise ValueError(
            f"{name} must be a scalar or have {size} component(s), as {why}, but it has shape "
            f"{row_shape(cov)}"
            + (
                " at each step."
                if isinstance(cov, PerStep)
                else f". If it changes with time, wrap it: jkf.PerStep({name})."
            )
        )
    return cov


def in_one_type(**fields: PyTree) -> dict[str, PyTree]:
    """Return ingredients in their promoted type, once their lengths are seen to agree."""
    run_count(fields)
    lengths = step_counts(fields)
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"Every PerStep must have one row per step, but their lengths differ: {lengths}."
        )
    dtype: np.dtype = float_type(fields)
    return {
        name: jax.tree.map(lambda array, name=name: cast(name, array, dtype), field)
        for name, field in fields.items()
    }


def each_row(
    function: Callable[..., PyTree],
    fields: dict[str, PyTree],
    mapper: Callable[[Callable[[PyTree], PyTree], Any], Any] = lambda f, rows: jax.vmap(f)(rows),
) -> Any:
    """Return `function(**fields)`. If a field is a PerStep, so is each array of the result.

    The same holds for a PerRun.
    """
    if own := own_fields(fields):
        runs = jax.vmap(lambda run: each_row(function, fields | run, mapper))(own)
        return jax.tree.map(
            lambda field: assemble(PerRun, u=field), runs, is_leaf=lambda f: isinstance(f, PerStep)
        )
    varying = {name: f.array for name, f in fields.items() if isinstance(f, PerStep)}
    if not varying:
        return function(**fields)
    rows = mapper(lambda row: function(**(fields | row)), varying)
    return jax.tree.map(lambda array: assemble(PerStep, array=array), rows)
