"""Warns when casting data to float32 loses digits that matter."""

import jax
import numpy as np

from jkf._base.arrays import float64_advice, readable
from jkf._base.types import ArrayLike, PyTree
from jkf._base.warn import warn
from jkf._model.declare import row_shape
from jkf._model.models import Model
from jkf._model.wrappers import Blocks


def warn_if_digits_are_lost(
    model: Model | None, y: ArrayLike | None, u: PyTree, dtype: np.dtype
) -> bool:
    """Warn once, and say whether it did. `y` is judged beside the model's R, if there is one."""
    if dtype != np.float32:
        return False
    for name, array in [("y", y), *(("u", leaf) for leaf in jax.tree.leaves(u))]:
        if not isinstance(array, np.ndarray) or np.can_cast(array.dtype, dtype):
            continue
        if name == "u" and array.dtype.kind != "f" and np.abs(array).max() < 2**31:
            continue
        columns = array.astype(float).reshape(-1, array.shape[-1] if array.ndim > 1 else 1)
        with np.errstate(over="ignore"):
            rounding = np.fmax.reduce(np.abs(columns - columns.astype(dtype)), axis=0, initial=0)
        deviations = _deviations(model if name == "y" else None, len(rounding))
        for column in np.flatnonzero(np.isfinite(rounding) & (rounding > deviations / 10)):
            if deviations[column] or _hides_changes(columns[:, column], rounding[column]):
                beside = "its noise, R" if deviations[column] else "its changes from row to row"
                warn(
                    f"{name} loses digits in float32 that matter beside {beside}. Subtract an "
                    f"origin (a map reference, the first time), or {float64_advice()}."
                )
                return True
    return False


def _deviations(model: Model | None, width: int) -> np.ndarray:
    """Return each channel's least standard deviation of noise, or 0 where it is not known."""
    unknown = np.zeros(width)
    if model is None or getattr(model, "noise_in_h", False):
        return unknown
    cov, shape = readable(jax.tree.leaves(model.R)[0]), row_shape(model.R)
    if cov is None or shape[:1] not in ((), (width,)):
        return unknown
    variances = np.diagonal(cov, axis1=-2, axis2=-1) if len(shape) == 2 else cov
    if isinstance(model.R, Blocks):
        variances = np.tile(variances, model.R.count)
    return unknown + np.sqrt(np.fmin.reduce(variances.reshape(-1, width if shape else 1), 0))


def _hides_changes(column: np.ndarray, rounding: float) -> bool:
    values = column[~np.isnan(column)]
    changes = np.abs(np.diff(values))
    changes = changes[changes > 0]
    # The second test asks for a large offset: any smooth signal has small steps if finely sampled.
    return bool(
        changes.size and rounding > np.median(changes) / 100 and rounding > np.ptp(values) / 1e5
    )
