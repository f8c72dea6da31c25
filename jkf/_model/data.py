"""Checks measurements and inputs. Every verb reads its data through here."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import (
    HostOrDevice,
    as_array,
    cast,
    first_index,
    float_type,
    is_float,
    readable,
    require_finite,
)
from jkf._base.records import Record, evolve, is_traced, static
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._model.dates import dated, index_of, warn_of_bad_dates
from jkf._model.declare import matrix_shape
from jkf._model.gaps import require_numbers
from jkf._model.models import LinearModel, Model, per_step_fields, require_model
from jkf._model.precision import warn_if_digits_are_lost
from jkf._model.regressors import require_match
from jkf._model.runs import one_run, own_fields, require_runs
from jkf._model.structural import StructuralModel
from jkf._model.wrappers import PerRun, map_inputs


class Data(Record):
    """Checked data, in the run's type."""

    y: Array  # (T, m) or (N, T, m)
    u: InputsLike
    per_run: bool = static()  # whether u has the batch's axis too
    same_gaps: bool | None = static()  # in every sequence; None if y could not be seen

    warned = False  # about lost digits. Not a field, so it causes no new compilation

    @property
    def steps(self) -> int:
        return self.y.shape[-2]

    @property
    def runs(self) -> int:
        return self.y.shape[0] if self.y.ndim == 3 else 1

    def take(self, chosen: PyTree) -> "Data":
        """Return the batch of the chosen sequences."""
        u = jax.tree.map(lambda a: jnp.asarray(a)[chosen], self.u) if self.per_run else self.u
        return evolve(self, y=jnp.asarray(self.y)[chosen], u=u)

    @property
    def one_u(self) -> Any:
        """One sequence's inputs."""
        return jax.tree.map(lambda a: a[0], self.u) if self.per_run else self.u


def read_data(model: Model, y: ArrayLike, u: InputsLike, *, trust_r: bool = True) -> Data:
    """Check `y` and `u` against each other. `trust_r` is false while R is only a first guess."""
    require_model(first := one_run(model))
    index, y = index_of(y), read_measurements(y)
    if y.ndim not in (1, 2, 3):
        raise ValueError(
            f"y must have shape (T, m), (T,) or (N, T, m), but it has {y.shape}. "
            "For a single row, use jkf.update."
        )
    if isinstance(model, LinearModel):  # before u, so that a transposed y is called one
        width = matrix_shape(model.H)[0]
        if y.ndim == 1 and width > 1:
            raise ValueError(
                f"y must have {width} channels, as H has that many rows, but it has shape "
                f"{y.shape}. Give it shape (T, {width}); for a single row, use jkf.update."
            )
        require_width(y.shape if y.ndim > 1 else (1,), width, "H has that many rows")
    y = y[:, None] if y.ndim == 1 else y
    require_runs(model, y.shape[:-2], "y")
    require_match(model, y, index)
    require_numbers(model, y)
    per_run = isinstance(u, PerRun)
    if per_run and y.ndim != 3:
        raise ValueError(
            f"u is a PerRun, so y must be a batch, (N, T, m), but it has shape {y.shape}."
        )
    u = read_inputs(u, y.shape[:-1] if per_run else y.shape[-2:-1], "y")
    dtype = float_type(model, y, u)
    warned = warn_if_digits_are_lost(model if trust_r else None, y, u, dtype)
    values = readable(y) if y.ndim == 3 else None
    same_gaps = None if values is None else bool((np.isnan(values) == np.isnan(values[:1])).all())
    same_gaps = False if own_fields(model) else same_gaps  # no covariance is shared
    data = Data(cast("y", y, dtype), typed_inputs(model, u, dtype), per_run, same_gaps)  # type: ignore[arg-type]
    vars(data).update(warned=warned)
    if index is not None:
        warn_of_bad_dates(index, steps_are_equal=_steps_are_equal(first, u))
    return dated(data, index)


def _steps_are_equal(model: Model, u: PyTree) -> bool:
    """Say whether the model has no way to allow for steps of different lengths."""
    if isinstance(model, StructuralModel):
        return not all(part.is_regression for part in model._parts)
    return not per_step_fields(model) and (u is None or isinstance(model, LinearModel))


def read_measurements(y: ArrayLike, name: str = "y") -> HostOrDevice:
    """Return measurements as an array with no infinity."""
    if y is None or isinstance(y, Record):
        raise TypeError(f"{name} must be an array, not {type(y).__name__}. Pass the plain array.")
    y = as_array(name, y)
    if not y.size:
        raise ValueError(f"{name} is empty: it has shape {y.shape}. It needs at least one row.")
    values = readable(y)
    if values is not None and np.isinf(values).any():
        raise ValueError(
            f"{name} holds infinity{first_index(np.isinf(values))}. Mark a missing value with NaN."
        )
    return y


def require_width(shape: tuple[int, ...], width: int, why: str) -> None:
    """Refuse measurements that do not have `width` channels."""
    if shape[-1] == width:
        return
    fix = "Give one column per channel, and a batch as (N, T, m)."
    if len(shape) > 1 and shape[-2] == width:
        fix = "It looks transposed: time goes down the rows, so swap its last two axes (y.T)."
    raise ValueError(f"y must have {width} channel(s), as {why}, but it has shape {shape}. {fix}")


def read_inputs(u: InputsLike, leading: tuple[int, ...], like: str) -> Any:
    """Return finite inputs whose arrays all start with these axes."""

    def read(name: str, value: Any) -> HostOrDevice:
        array = as_array(name, value)
        if array.shape[: len(leading)] != leading or not array.size:
            fix = "Give it one row per step; inputs that differ between sequences go in jkf.PerRun."
            if array.ndim == 2 and array.shape[1:] == leading:
                fix = "It looks transposed: time goes down the rows."
            wanted = ", ".join(map(str, leading))
            raise ValueError(
                f"{name} must have shape ({wanted}, ...) to match {like}, but it has "
                f"{array.shape}. {fix}"
            )
        require_finite(name, array, "Inputs cannot be missing: fill them, and pad with any number.")
        return array

    return map_inputs(read, u.u if isinstance(u, PerRun) else u)


def typed_inputs(model: Model, u: InputsLike, dtype: np.dtype) -> Any:
    """Give inputs the run's type. Integers stay integers for f and h, which may index with them."""

    def typed(name: str, array: HostOrDevice) -> HostOrDevice:
        floats = isinstance(model, LinearModel) or is_float(array)
        if not floats and isinstance(array, np.ndarray) and array.dtype != bool:
            narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")))
            floats, array = (False, narrowed) if (narrowed == array).all() else (True, array)
        return cast(name, array, dtype) if floats else array

    return map_inputs(typed, u)


def inputs_for(
    model: Model, u: InputsLike, leading: tuple[int, ...], *others: PyTree
) -> tuple[Any, np.dtype]:
    """Return the inputs of a verb that takes no measurements, and the run's type."""
    u = read_inputs(u, leading, "steps" if len(leading) == 1 else "runs and steps")
    dtype = float_type(model, u, others)
    require_numbers(model, None)
    warn_if_digits_are_lost(None, None, u, dtype)
    return typed_inputs(model, u, dtype), dtype


def pad(sequences: Iterable[Any], *, fill: float | None = None) -> Any:
    """Stack sequences of unequal length into one batch, by extending the short ones.

    Args:
        sequences: arrays whose first axis is time, or dicts or named tuples of such arrays.
        fill: by default the sequences are measurements: they are padded with NaN, and the result
            has shape (N, T, m) even if they are (T,). For inputs give a finite number, such as 0;
            each then keeps the shape of its rows, ready for `PerRun`.

    Examples:
        >>> jkf.pad([[1.0, 2.0, 3.0], [4.0]]).shape
        (2, 3, 1)
    """
    if isinstance(sequences, str | dict) or not isinstance(sequences, Iterable):
        raise TypeError(f"sequences must be a list of arrays, not a {type(sequences).__name__}.")
    trees = [map_inputs(as_array, item, f"sequences[{k}]") for k, item in enumerate(sequences)]
    if not trees:
        raise ValueError("sequences is empty. Pass at least one.")
    if len(set(map(jax.tree.structure, trees))) > 1:
        raise ValueError("sequences must all have the same keys, or all be plain arrays.")

    def stack(*arrays: HostOrDevice) -> HostOrDevice:
        if fill is None:
            arrays = tuple(array[:, None] if array.ndim == 1 else array for array in arrays)
        if len({array.shape[1:] for array in arrays}) > 1 or not all(a.ndim for a in arrays):
            raise ValueError(
                "sequences may differ only in length, their first axis, but they have shapes "
                f"{sorted({array.shape for array in arrays})}."
            )
        numpy: Any = jnp if is_traced(arrays) else np
        value, longest = np.nan if fill is None else fill, max(map(len, arrays))
        dtype = numpy.result_type(*(array.dtype for array in arrays), value)
        tails = (numpy.full((longest - len(a), *a.shape[1:]), value, dtype) for a in arrays)
        return numpy.stack([numpy.concatenate(pair) for pair in zip(arrays, tails, strict=True)])

    return jax.tree.map(stack, *trees)
