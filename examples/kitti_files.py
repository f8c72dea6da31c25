"""Reads the KITTI drive that comes with GTSAM's examples, for `kitti.py`."""

import codecs
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

SOURCE = "examples/Data at https://github.com/borglab/gtsam"
IMU_FILE, GPS_FILE = "KittiEquivBiasedImu.txt", "KittiGps_converted.txt"


class Drive(NamedTuple):
    """Two logs, as `jkf.robots.merge` takes them."""

    imu: dict[str, np.ndarray]  # time, omega, accel
    gps: dict[str, np.ndarray]  # time, y


def read(folder: Path) -> Drive:
    """Read the two files in a folder."""
    channels = [f"{sensor}{axis}" for sensor in ("omega", "accel") for axis in "XYZ"]
    imu = read_columns(folder / IMU_FILE, *channels)
    gps = read_columns(folder / GPS_FILE, "X", "Y", "Z")
    # A reading describes the step that ends at its time, but `merge` holds an input from its time
    # onwards. So each reading is given the time of the one before it.
    return Drive(
        imu={"time": imu[:-1, 0], "omega": imu[1:, 1:4], "accel": imu[1:, 4:]},
        gps={"time": gps[:, 0], "y": gps[:, 1:]},
    )


def read_columns(path: Path, *names: str) -> np.ndarray:
    """Return the column Time and then the named ones, in order of time."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. Fetch it from {SOURCE}")
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").rstrip("\x1a")
    lines = enumerate(map(_fields, text.splitlines()), 1)
    wanted = [name.lower() for name in ("Time", *names)]
    header = next((fields for _, fields in lines if set(wanted) <= set(fields)), None)
    if header is None or any(header.count(name) > 1 for name in wanted):
        raise ValueError(
            f"{path} needs a header that names each of Time, {', '.join(names)} once. "
            f"Fetch it again from {SOURCE}"
        )
    places, rows = [header.index(name) for name in wanted], []
    for number, fields in lines:
        if not any(fields):
            continue
        row = [_number(fields[k]) for k in places] if len(fields) == len(header) else [math.nan]
        if not all(map(math.isfinite, row)):
            raise ValueError(
                f"{path}, line {number}: expected {len(header)} finite numbers with decimal "
                f"points, but found {' '.join(fields)[:80]!r}. Correct or remove the line."
            )
        rows.append(row)
    if len(rows) < 2:
        raise ValueError(f"{path} has fewer than two rows of data. Fetch it again from {SOURCE}")
    return np.array(sorted(rows, key=lambda row: row[0]))


def _fields(line: str) -> list[str]:
    """Split at commas, semicolons or white space."""
    return re.split(r"\s*[,;]\s*|\s+", line.replace('"', "").strip().lower())


def _number(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        return math.nan
