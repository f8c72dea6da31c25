"""Refuses a result that cannot fit, before anything is compiled or allocated."""

import contextlib
import math
import numbers
import os
from pathlib import Path

import jax


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for a result larger than the memory limit."""


def memory_limit() -> float:
    """Return `JKF_MEMORY_LIMIT` in bytes, or else the memory of the device, container or host."""
    if setting := os.environ.get("JKF_MEMORY_LIMIT"):
        try:
            return float(setting)
        except ValueError:
            raise ValueError(
                f"JKF_MEMORY_LIMIT must be a number of bytes, such as 8e9, not {setting!r}."
            ) from None
    if device := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return device
    limit = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(limit, cgroup_limit())


def cgroup_limit(root: Path = Path("/")) -> float:
    """Return the least memory limit of this process's control group and the groups above it.

    Slurm and systemd put a job in a nested group. In a container the group's own path may not be
    mounted, and the limit is then at the top.
    """
    groups = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    limit, mount = math.inf, root / "sys/fs/cgroup"
    for _, controllers, path in (line.split(":", 2) for line in groups if line.count(":") >= 2):
        if controllers and "memory" not in controllers.split(","):
            continue
        version_1 = mount / controllers, "memory.limit_in_bytes"
        top, name = version_1 if controllers else (mount, "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(ValueError, OSError):  # "max" means no limit
                limit = min(limit, int((top / folder / name).read_text()))
    return limit


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"


def require_room(what: str, size: float, lighter: str) -> None:
    """Raise if `what`, of `size` bytes, is past the limit; `lighter` says what to do instead."""
    limit = memory_limit()
    if isinstance(size, numbers.Real) and size > limit:  # an exported size may be a symbol
        raise TooLargeError(
            f"{what} would need {_gigabytes(size)} of memory, and the limit is "
            f"{_gigabytes(limit)} (JKF_MEMORY_LIMIT sets it, in bytes). {lighter}"
        )
