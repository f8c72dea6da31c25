"""The one place where users' numbers, however they are held, become arrays."""

import decimal
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jkf._base.records import is_traced
from jkf._base.types import PyTree

HostOrDevice = np.ndarray | jax.Array


class _Scalar(np.ndarray):
    """A Python float: as in JAX, it takes the precision of whatever it meets."""

    weak_type = True


def as_array(name: str, value: Any) -> HostOrDevice:
    """Return `value` as a real array, with NaN for whatever it marks as missing.

    Host data stays on the host, in its own precision, so that it can still be inspected.
    """
    if type(value) is float:
        return np.array(value).view(_Scalar)
    if isinstance(value, jax.Array | _Scalar):
        array: HostOrDevice = value
    elif isinstance(value, list | tuple):
        array = _from_sequence(name, value)
    elif isinstance(value, np.ma.MaskedArray):
        array = as_array(name, value.data)
        if np.ma.is_masked(value):
            array = np.where(value.mask, np.nan, array)
    elif _is_pandas(value):
        array = _from_pandas(name, value)
    else:
        array = np.asarray(value)
    if array.dtype == object:
        array = _from_objects(name, np.asarray(array))
    _require_real(name, array)
    return array


def _require_real(name: str, array: HostOrDevice) -> None:
    kind = getattr(array.dtype, "kind", "V")
    if kind in "fiub" or jnp.issubdtype(array.dtype, jnp.floating):
        return
    what, fix = {
        "c": ("complex numbers", "Give the real and imaginary parts as separate components."),
        "M": ("dates", "Convert them to seconds since the first row."),
        "m": ("durations", "Convert them to seconds."),
        **dict.fromkeys("UST", ("text", "Convert it to numbers, with NaN for missing values.")),
    }.get(kind, (f"values of type {array.dtype}", "Pass a numeric array."))
    raise TypeError(f"{name} must hold real numbers, but it holds {what}. {fix}")


def _from_sequence(name: str, items: list[Any] | tuple[Any, ...]) -> HostOrDevice:
    if set(map(type, items)) <= {float, int}:
        return np.asarray(items)
    rows = [as_array(name, item) for item in items]
    shapes = sorted({row.shape for row in rows})
    if len(shapes) > 1:
        raise ValueError(
            f"{name} is ragged: its items must have one shape, but they have {shapes[0]} and "
            f"{shapes[-1]}. For sequences of unequal length use jkf.pad."
        )
    if is_traced(rows):
        return jnp.asarray([row.item() if isinstance(row, _Scalar) else row for row in rows])
    return np.array(rows)


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(
        value, (pandas.DataFrame, pandas.Series, pandas.Index, pandas.api.extensions.ExtensionArray)
    )


def _from_pandas(name: str, table: Any) -> np.ndarray:
    if table.ndim == 2:
        columns = [as_array(f"{name}[{label!r}]", column) for label, column in table.items()]
        return np.stack(columns, axis=1) if columns else np.empty(table.shape)
    stored = getattr(table.dtype, "numpy_dtype", None)  # nullable and Arrow columns have one
    if stored is None or stored.kind not in "fiub":
        return table.to_numpy()
    if stored.kind != "f" and not table.isna().any():
        return table.to_numpy(dtype=stored)
    return table.to_numpy(dtype=stored if stored.kind == "f" else float, na_value=np.nan)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    absent = getattr(sys.modules.get("pandas"), "NA", None)

    def number(item: Any) -> float:
        if item is None or item is absent:
            return np.nan
        if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
            return float(item)
        what = "text" if isinstance(item, str | bytes) else f"a {type(item).__name__}"
        raise TypeError(
            f"{name} must hold real numbers, but it holds {what}: {item!r:.60}. "
            "Pass an array of numbers, with NaN for missing values."
        )

    return np.array([number(item) for item in array.flat], float).reshape(array.shape)


def is_float(array: Any) -> bool:
    """Say whether an array holds floating-point numbers."""
    return array.dtype.kind == "f" or array.dtype == jnp.bfloat16


def float_type(*trees: PyTree) -> np.dtype:
    """Return the leaves' promoted type: at least float32, and JAX's default if none is set."""
    widths = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if widths and max(widths) < 8 else np.float64)


def cast(name: str, array: HostOrDevice, dtype: np.dtype) -> HostOrDevice:
    """Give `array` exactly this type, on the host if it is concrete: that compiles nothing."""
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    if isinstance(array, jax.core.Tracer):
        return jax.lax.convert_element_type(array, dtype)
    try:
        with np.errstate(over="raise"):
            return np.asarray(array).astype(dtype)
    except FloatingPointError:
        raise ValueError(
            f"{name} holds numbers too large for {dtype}. Change its units"
            + (f", or {float64_advice()}." if dtype == np.float32 else ".")
        ) from None


def float64_advice() -> str:
    """Say how to move a computation that ran in float32 to float64."""
    if jax.config.read("jax_enable_x64"):
        return "give the model and the data as float64 arrays"
    return 'enable float64 with jax.config.update("jax_enable_x64", True) at the start'


def on_device(array: HostOrDevice) -> jax.Array:
    """Return a JAX array that stays concrete, and so can be checked, even inside `jit`."""
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        # The CPU back end may share the buffer, and the user may write to theirs later.
        return jax.device_put(np.array(array))


def as_floats(name: str, value: Any) -> jax.Array:
    """Return a JAX array of floats. Integers and Python scalars do not settle its precision."""
    array = as_array(name, value)
    flexible = not is_float(array) or getattr(array, "weak_type", False)
    if not flexible or float_type() == np.float32:
        return on_device(cast(name, array, float_type(array)))
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array.item() if isinstance(array, _Scalar) else array) * 1.0


def readable(array: HostOrDevice) -> np.ndarray | None:
    """Return the values on the host, or None if they are traced or live on other machines."""
    if isinstance(array, jax.core.Tracer):
        return None
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        return None
    return np.asarray(array)


def first_index(mask: np.ndarray) -> str:
    """Name the first true entry of `mask`, as in ' at [3, 1]'."""
    return f" at {np.argwhere(mask)[0].tolist()}" if mask.ndim else ""


def require_finite(name: str, array: HostOrDevice, fix: str = "Replace it by a number.") -> None:
    """Refuse NaN and infinity, where the values can be seen."""
    values = readable(array)
    if values is not None and not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        what = "NaN" if np.isnan(values[bad][0]) else "infinity"
        raise ValueError(f"{name} must be finite, but it holds {what}{first_index(bad)}. {fix}")
