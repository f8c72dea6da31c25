"""The pandas index of the data: checks of its dates, and how results carry and continue it.

The index is an attribute of a result, but no field. So it causes no compilation, and a result that
leaves a `jit` or a `vmap` has none.
"""

import contextlib
import re
import sys
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jkf._base.warn import warn

Labels: TypeAlias = Any  # a pandas Index. pandas is optional, so its types cannot be named
Holder = TypeVar("Holder")
_JITTER = 0.01  # a step may differ from the usual one by this share, as rounded time stamps do
_YEARS = 1600, 2200  # an index of whole numbers in this range is taken for years


def index_of(value: object) -> Labels | None:
    """Return the index of a pandas table, or the one that a result carries."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame):
        return value.index
    return getattr(value, "__dict__", {}).get("_index")


def dated(holder: Holder, index: Labels | None) -> Holder:
    """Attach an index to a record that was just made, and return the record."""
    if index is not None:
        vars(holder).update(_index=index)
    return holder


def _is_time(index: Labels) -> bool:
    pandas = sys.modules["pandas"]
    return isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex | pandas.TimedeltaIndex)


def _as_time(index: Labels) -> Labels:
    """Return Python's dates, or ISO text, as a pandas index of dates, and any other as it is."""
    pandas = sys.modules["pandas"]
    if index.dtype == object and index.inferred_type == "date":
        return pandas.DatetimeIndex(index)
    if index.inferred_type == "string" and re.match(r"\d{4}-\d\d", str(index[0])):
        with contextlib.suppress(ValueError):
            return pandas.to_datetime(index, format="ISO8601")
    return index


def _are_years(index: Labels) -> bool:
    return index.dtype.kind in "iu" and index.min() >= _YEARS[0] and index.max() <= _YEARS[1]


def warn_of_bad_dates(index: Labels | None, *, steps_are_equal: bool) -> None:
    """Warn of dates out of order, and of uneven ones if the model takes all steps as equal."""
    if index is None or len(index) < 2:
        return
    pandas, given, index = sys.modules["pandas"], index, _as_time(index)
    if _are_years(index) and not index.hasnans:
        index = pandas.PeriodIndex.from_ordinals(index.to_numpy(int) - 1970, freq="Y")
    if not _is_time(index):
        return

    def at(row: int) -> str:
        return f"row {row} ({index[row]}, after {index[row - 1]})"

    if index.hasnans:
        warn(f"y's date is missing at row {index.isna().argmax()}. Fill it in, or drop that row.")
    elif (early := np.diff(index.asi8) <= 0).any():
        row = int(early.argmax()) + 1
        if index[row] == index[row - 1]:
            fix = "Drop or combine the repeats. If they are meant, pass y.to_numpy()."
            warn(f"y's dates repeat at {at(row)}. {fix}")
        else:
            fix = "The rows are filtered as given. Sort them with y.sort_index(), and u likewise."
            warn(f"y's dates run backwards at {at(row)}. {fix}")
    elif steps_are_equal and (uneven := _uneven_steps(index)).any():
        fill = "y.asfreq(frequency)"
        if isinstance(given, pandas.PeriodIndex):
            fill = "y.resample(y.index.freq).asfreq()"
        elif _are_years(given):
            fill = f"y.reindex(range({given[0]}, {given[-1] + 1}))"
        elif given is not index:
            fill = "y.set_axis(pandas.to_datetime(y.index)).asfreq(frequency)"
        warn(
            f"y's dates are unevenly spaced at {at(int(uneven.argmax()) + 1)}, but the model takes "
            f"every step to be alike. Add the missing rows as NaN with {fill}, or give the model "
            "each step's length in jkf.PerStep fields. If the rows are meant as equal steps, pass "
            "y.to_numpy()."
        )


def _frequency(index: Labels) -> Any:
    """Return the step of dates or durations, if pandas knows or can infer it."""
    return index.freq or type(index)(index, freq="infer").freq


def _clocks(index: Labels) -> dict[str, np.ndarray]:
    """Return each row's time in every unit in which its steps might be equal."""
    clocks = {"elapsed": index.asi8}
    if isinstance(index, sys.modules["pandas"].DatetimeIndex):
        local = index.tz_localize(None)
        days = local.to_numpy().astype("datetime64[D]")
        gaps = np.diff(days).astype(int)
        if gaps.min() >= 1:
            clocks["local"] = local.asi8  # across daylight saving, the days differ in length
            if np.is_busday(days).all():
                clocks["weekdays"] = np.busday_count(days[0], days)
        if gaps.min() >= 28:
            clocks = {"months": days.astype("datetime64[M]").astype(int)} | clocks
    return clocks


def _usual(steps: np.ndarray) -> Any:
    """Return the commonest step, and of several the earliest."""
    _, first, counts = np.unique(steps, return_index=True, return_counts=True)
    return steps[first[counts == counts.max()].min()]


def _differing(times: np.ndarray) -> np.ndarray:
    steps = np.diff(times)
    return ~(np.abs(steps - _usual(steps)) <= _JITTER * _usual(steps))


def _uneven_steps(index: Labels) -> np.ndarray:
    """Mark the steps that differ from the usual one, in the unit that fits best."""
    if isinstance(index, sys.modules["pandas"].PeriodIndex):
        return _differing(index.asi8)
    if _frequency(index) is not None:
        return np.zeros(len(index) - 1, bool)
    return min(map(_differing, _clocks(index).values()), key=np.count_nonzero)


def continued(index: Labels | None, steps: int) -> Labels | None:
    """Return the labels of the rows after `index`, or None if it has no steady step."""
    if index is None:
        return None
    pandas, index, ahead = sys.modules["pandas"], _as_time(index), np.arange(1, steps + 1)
    if isinstance(index, pandas.RangeIndex):
        first = index[-1] + index.step
        return pandas.RangeIndex(first, first + steps * index.step, index.step, name=index.name)
    if isinstance(index, pandas.PeriodIndex):
        stride = _usual(np.diff(index.asi8)) if len(index) > 1 else index.freq.n
        ordinals = index.asi8[-1] + stride * ahead
        future = pandas.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
        return future if stride > 0 else None
    if _is_time(index):
        step = _frequency(index) or _calendar_step(index)
        if step is None or not index.is_monotonic_increasing:
            return None
        if type(step) is pandas.DateOffset:  # added from the last date, so that no day drifts
            return type(index)([index[-1] + step * int(k) for k in ahead], name=index.name)
        span = (
            pandas.date_range if isinstance(index, pandas.DatetimeIndex) else pandas.timedelta_range
        )
        return span(index[-1], periods=steps + 1, freq=step, name=index.name)[1:]
    if index.dtype.kind in "iuf" and len(index) > 1 and not index.hasnans:
        values = index.to_numpy(int if index.dtype.kind in "iu" else float)
        if not _differing(values).any() and values[-1] > values[0]:
            stride = (values[-1] - values[0]) / (len(values) - 1)
            stride = _usual(np.diff(values)) if values.dtype.kind == "i" else stride
            return pandas.Index(values[-1] + stride * ahead, name=index.name)
    return None


def _calendar_step(index: Labels) -> Any:
    """Return the step that most rows take, where pandas infers none."""
    if len(index) < 2 or index.hasnans or not index.is_monotonic_increasing:
        return None
    pandas, clocks = sys.modules["pandas"], _clocks(index)
    unit = min(clocks, key=lambda name: np.count_nonzero(_differing(clocks[name])))
    step = int(_usual(np.diff(clocks[unit])))
    if step <= 0 or _differing(clocks[unit]).mean() >= 0.5:
        return None
    if unit == "months":
        ends = index.is_month_end.all()
        return pandas.offsets.MonthEnd(step) if ends else pandas.DateOffset(months=step)
    if unit == "weekdays":
        return pandas.offsets.BusinessDay(step)
    length = pandas.Timedelta(step, unit=index.unit)
    return (
        pandas.DateOffset(days=round(length / pandas.Timedelta(days=1)))
        if unit == "local"
        else length
    )


def places(index: Labels) -> np.ndarray | None:
    """Return an index as points on a plot's axis, or None if it holds neither times nor numbers."""
    pandas, index = sys.modules["pandas"], _as_time(index)
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp().to_numpy()
    if isinstance(index, pandas.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pandas.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    return index.to_numpy(float) if index.dtype.kind in "iuf" else None
