"""What depends on XLA's version, and the one environment setting that importing jkf makes."""

import os
from collections.abc import MutableMapping

import jaxlib.version

_EXTRA = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# Large enough for a small filter and its gradient; far larger values slow other people's loops.
_BYTES = 1 << 20


def is_recent(version: str = jaxlib.version.__version__) -> bool:
    """Say whether this is jaxlib 0.12 or later, which compiles small loops differently."""
    return tuple(int(part) for part in version.split(".")[:2]) >= (0, 12)


def allow_fused_loops(
    environment: MutableMapping[str, str] = os.environ, version: str = jaxlib.version.__version__
) -> None:
    """Let XLA:CPU compile a filter's loop into one kernel, as jaxlib 0.12 does unasked.

    XLA reads the flag when its back end starts, so after that this changes nothing.
    """
    if is_recent(version):
        return
    flags = environment.get("XLA_FLAGS", "").strip()
    if environment.get("JKF_NO_XLA_FLAG", "0") not in ("", "0") or _OPTION in flags:
        return
    if flags and not flags.startswith("-"):  # the name of a file of flags
        return
    setting = f"{_OPTION}={_BYTES}"
    if _EXTRA not in flags:
        environment["XLA_FLAGS"] = f"{flags} {_EXTRA}{setting}".strip()
        return
    # A second copy of the flag could displace the user's, so join their comma-separated list.
    before, _, after = flags.rpartition(_EXTRA)
    quote = after[:1] if after[:1] in ("'", '"') else ""
    environment["XLA_FLAGS"] = f"{before}{_EXTRA}{quote}{setting},{after[len(quote) :]}"
