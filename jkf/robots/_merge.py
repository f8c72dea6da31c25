"""Puts logs that have their own clocks onto the rows of one filter."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jkf._base import options
from jkf._base.arrays import as_array, readable, require_finite
from jkf._base.types import ArrayLike
from jkf._base.warn import warn

# What the user gives: a dict of arrays or a data frame, or a list of those.
Logs: TypeAlias = Any
# One log after its checks, in order of time.
Log: TypeAlias = dict[str, np.ndarray]


class Rows(NamedTuple):
    """Merged logs, as NumPy arrays."""

    time: np.ndarray
    y: np.ndarray
    u: dict[str, np.ndarray]


def merge(
    *,
    inputs: Logs = (),
    sensors: Logs,
    start: ArrayLike | None = None,
    drop_repeats: bool | Sequence[bool] = False,
) -> Rows:
    """Merge logs that have their own clocks into the rows of `y` and `u`.

    A log is a dict of equally long arrays, one of them "time". Each sensor reading gets a row, in
    order of time, and so does each other moment at which an input is read. An input holds
    from its reading until the next, so a row gets the value that was in force on the way to it.

    All of this is NumPy on the host. Time steps are taken before any cast, so epoch times are safe
    when the filter runs in float32.

    Args:
        inputs: a log or a list of logs, such as odometry. Each column goes into `u`.
        sensors: a log or a list of logs, whose readings are in the column "y". Any other column,
            such as a landmark's number, goes into `u`, with 0 on the rows of other logs.
        start: the time of the prior; by default that of the first reading. Earlier sensor readings
            are left out.
        drop_repeats: whether to leave out a reading whose "y" equals that sensor's last one. Phones
            log the last GPS fix until the next arrives, and a filter would count each copy as new
            evidence. Give a list, with a flag for each sensor, to spare one that can truly read
            the same twice, such as a wheel at rest.

    Returns:
        A named tuple (time, y, u). `y` has the sensors' channels side by side, with NaN where a
        sensor said nothing. u["dt"] is the time since the row before, in the logs' own unit.

    Examples:
        >>> odometry = {"time": [0.0, 1.0], "v": [3.0, 4.0]}
        >>> time, y, u = jkf.robots.merge(inputs=odometry, sensors={"time": [1.5], "y": [5.2]})
        >>> u["dt"].tolist(), u["v"].tolist(), y.tolist()
        ([1.0, 0.5], [3.0, 4.0], [[nan], [5.2]])
    """
    held, sensed = _logs("inputs", inputs), _logs("sensors", sensors)
    if not sensed:
        raise ValueError('sensors is empty. Pass at least one log, {"time": ..., "y": ...}.')
    begin = _start(start, held, sensed)
    for (name, log), drop in zip(sensed.items(), _flags(drop_repeats, len(sensed)), strict=True):
        readings = _readings(name, log)
        wanted = log["time"] >= begin
        sensed[name] = _take(log, wanted & ~_is_repeat(readings) if drop else wanted)
    sensed_at = np.concatenate([log["time"] for log in sensed.values()])
    changes = np.concatenate([sensed_at[:0], *(log["time"] for log in held.values())])
    time = np.concatenate([sensed_at, np.setdiff1d(changes[changes > begin], sensed_at)])
    if not time.size:
        raise ValueError(f"start is {begin}, and no reading follows it. Use the logs' own clock.")
    order = np.argsort(time, kind="stable")
    before = np.concatenate([[begin], time[order][:-1]])
    u = {"dt": (time[order] - before).astype(np.float64)}

    def add(name: str, key: str, column: np.ndarray) -> None:
        if key in u:
            raise ValueError(f"{name} has a column {key!r}, which u already has. Rename it.")
        u[key] = column

    for name, log in held.items():
        _warn_if_held_too_long(name, log["time"], time.max())
        in_force = np.searchsorted(log.pop("time"), before, side="right") - 1
        for key, column in log.items():
            add(name, key, column[in_force])
    channels, first = [], 0
    for name, log in sensed.items():
        own = slice(first, first := first + len(log.pop("time")))
        channels.append(_scatter(log.pop("y"), own, order, np.nan))
        for key, column in log.items():
            add(name, key, _scatter(column, own, order, 0))
    return Rows(time[order], np.column_stack(channels), u)


def _warn_if_held_too_long(name: str, times: np.ndarray, end: np.number) -> None:
    """Warn if a regularly sampled input has one hold that is 500 times its usual step."""
    holds = np.diff(np.append(times[times < end], end))
    if len(holds) > 100 and holds.max() > 500 * np.quantile(holds, 0.99) > 0:
        warn(
            f"jkf.robots.merge: {name} has no reading for {holds.max():g} after the one at "
            f"{times[holds.argmax()]}, which is held all that time. Check that the logs share "
            "one clock. If the input dropped out, split the log there."
        )


def _logs(name: str, logs: Logs) -> dict[str, Log]:
    if isinstance(logs, list | tuple):
        return {f"{name}[{k}]": _log(f"{name}[{k}]", log) for k, log in enumerate(logs)}
    return {name: _log(name, logs)}


def _host(name: str, value: ArrayLike) -> np.ndarray:
    array = readable(as_array(name, value))
    if array is None:
        raise TypeError(f"{name} is traced, but the rows depend on its values. Merge outside jit.")
    return array


def _log(name: str, log: Logs) -> Log:
    """Return a checked log in order of time."""
    if not (isinstance(log, Mapping) or hasattr(log, "columns")):
        raise TypeError(
            f'{name} must be a dict of arrays, as in {{"time": ..., "y": ...}}, not a '
            f"{type(log).__name__}."
        )
    columns = {key: _host(f"{name}[{key!r}]", column) for key, column in log.items()}
    if "time" not in columns:
        raise ValueError(f"{name} has no 'time', only {list(columns)}. Add the readings' times.")
    time = columns["time"] = _clock(f"{name}['time']", columns["time"])
    for key, column in columns.items():
        if column.shape[:1] != time.shape:
            raise ValueError(
                f"{name}[{key!r}] must have one row per time, {len(time)}, but it has shape "
                f"{column.shape}."
            )
    return _take(columns, np.argsort(time, kind="stable"))


def _clock(name: str, time: np.ndarray) -> np.ndarray:
    if time.ndim != 1:
        raise ValueError(f"{name} must be a vector, but it has shape {time.shape}. Flatten it.")
    require_finite(name, time, "Drop the readings that have no time.")
    if time.dtype.kind != "f" or not time.size:
        return time.astype(np.int64)  # nanoseconds since 1970 have more digits than a float64
    if time.dtype.itemsize < 8:
        tick, gaps = np.spacing(np.abs(time).max()), np.diff(np.unique(time))
        if len(time) > 1 and tick > (np.median(gaps) / 10 if gaps.size else 1):
            raise ValueError(
                f"{name} is {time.dtype}, which rounds these times to {tick:g}: too coarse for "
                "the steps between them. Read the times as NumPy float64, not as a JAX array."
            )
    return time.astype(np.float64)


def _start(start: ArrayLike | None, held: dict[str, Log], sensed: dict[str, Log]) -> np.number:
    """Return the time of the prior, at which every input must already have a value."""
    for name, log in held.items():
        if not len(log["time"]):
            raise ValueError(f"{name} has no readings, so there is no value to hold. Leave it out.")
    if start is None:
        firsts = [log["time"][0] for log in (held | sensed).values() if len(log["time"])]
        if not firsts:
            raise ValueError("sensors has no readings, and there are no inputs: nothing to merge.")
        start = min(firsts)
    given = _host("start", start)
    if given.ndim or not np.isfinite(given):
        raise ValueError(f"start must be one finite time, not {given}.")
    time = _clock("start", given[None])[0]
    for name, log in held.items():
        if log["time"][0] > time:
            raise ValueError(
                f"{name} begins at {log['time'][0]}, so its value from the start, {time}, is "
                f"unknown. Add an earlier reading, or pass start={log['time'][0]}."
            )
    return time


def _take(log: Log, rows: np.ndarray) -> Log:
    return {key: column[rows] for key, column in log.items()}


def _readings(name: str, log: Log) -> np.ndarray:
    if "y" not in log or log["y"].ndim > 2:
        raise ValueError(f"{name} must hold its readings in a column 'y', of shape (N,) or (N, m).")
    return log["y"]


def _flags(drop_repeats: bool | Sequence[bool], sensors: int) -> list[bool]:
    """Return one flag for each sensor."""
    flags = drop_repeats if isinstance(drop_repeats, Sequence) else [drop_repeats] * sensors
    flags = [options.flag("drop_repeats", flag) for flag in flags]
    if len(flags) != sensors:
        raise ValueError(
            f"drop_repeats has {len(flags)} flag(s) for {sensors} sensor log(s). Give True, False, "
            "or one of them for each log."
        )
    return flags


def _is_repeat(readings: np.ndarray) -> np.ndarray:
    """Mark each reading that equals the one before it. Rows that are all NaN are passed over."""
    table = readings[:, None] if readings.ndim == 1 else readings
    rows = np.flatnonzero(~np.isnan(table).all(1))
    earlier, later = table[rows[:-1]], table[rows[1:]]
    repeats = np.zeros(len(table), bool)
    repeats[rows[1:]] = ((earlier == later) | (np.isnan(earlier) & np.isnan(later))).all(1)
    return repeats


def _scatter(column: np.ndarray, own: slice, order: np.ndarray, fill: float) -> np.ndarray:
    """Put one sensor's column on its own rows, and `fill` on the rest."""
    rows = np.full((len(order), *column.shape[1:]), fill, np.result_type(column, fill))
    rows[own] = column
    return rows[order]
