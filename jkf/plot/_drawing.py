"""What the pictures share: checks of their arguments, colours, bands and legends."""

from typing import Any, TypeAlias

import numpy as np

from jkf._base import options
from jkf._base.arrays import as_array
from jkf._model.dates import index_of, places

Axes: TypeAlias = Any  # matplotlib is optional, so its types cannot be named
MAIN, ALARM, QUIET = "tab:blue", "tab:red", "0.45"
_HEADROOM = 0.15  # of the data's range, so that the legend covers none of it


def axes(ax: Axes) -> Axes:
    return stacked_axes(1)[0] if ax is None else ax


def stacked_axes(count: int) -> Axes:
    """Return the axes of a new figure, one above the other."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jkf.plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(count, sharex=True, squeeze=False, layout="constrained")[1][:, 0]


def require(name: str, value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(f"jkf.{kind.__name__}" for kind in kinds)
        raise TypeError(f"{name} must be a {wanted}, not a {type(value).__name__}.")
    if hasattr(value, "mean"):
        single = value.mean.ndim == 2
    else:
        single = not np.ndim(getattr(value, "consistent", getattr(value, "log_likelihood", 0)))
    if not single:
        raise ValueError(
            f"{name} must be one run with a row per step. "
            f"Pick one from a batch with jax.tree.map(lambda a: a[k], {name})."
        )


def column(name: str, index: int, array: Any) -> int:
    if options.count(name, index, least=0) >= array.shape[1]:
        raise ValueError(f"{name} must be from 0 to {array.shape[1] - 1}, not {index}.")
    return index


def read_rows(name: str, value: Any, count: int) -> np.ndarray:
    array = np.asarray(as_array(name, value))
    if array.shape[:1] != (count,) or array.ndim > 2:
        raise ValueError(f"{name} must have {count} rows, one per step, not shape {array.shape}.")
    return array.reshape(count, -1)


def read_times(times: Any, count: int, result: object = None) -> np.ndarray:
    """Return the rows' places: `times`, or else the index that the `result` carries."""
    if times is None and (index := index_of(result)) is not None:
        times = places(index)
    elif type(times).__name__ == "PeriodIndex":
        times = places(times)
    if times is not None and len(times) != count:
        raise ValueError(f"times must have {count} entries, one per row, not {len(times)}.")
    return np.arange(count) if times is None else np.asarray(times)


def shade(ax: Axes, times: np.ndarray, low: Any, high: Any, label: str, colour: str = MAIN) -> None:
    low, high = (np.where(np.isfinite(limit), limit, np.nan) for limit in (low, high))
    ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0, label=label)


def frame(ax: Axes, values: np.ndarray, widths: np.ndarray) -> None:
    """Keep the band of a wide prior from flattening the rest of the picture."""
    if np.isfinite(widths).any() and np.isfinite(values).any():
        usual = np.quantile(widths[np.isfinite(widths)], 0.9)
        low, high = np.nanmin(values) - usual, np.nanmax(values) + usual
        if high > low and np.nanmax(widths) > 3 * usual:
            ax.set_ylim(low, high + _HEADROOM * (high - low))


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.margins(y=_HEADROOM)
    ax.legend(loc="upper right", fontsize="small", ncols=4, framealpha=0.8)
    return ax
