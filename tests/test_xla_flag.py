"""The one environment setting that importing jkf makes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jaxlib.version
import pytest

import jkf
from jkf._xla.flag import allow_fused_loops

pytestmark = pytest.mark.core

EXTRA, OPTION = "--xla_backend_extra_options=", "xla_cpu_small_while_loop_byte_threshold"
OURS, DEVICES = f"{OPTION}=1048576", "--xla_force_host_platform_device_count=2"
NEEDED = jaxlib.version.__version__.startswith(("0.10.", "0.11."))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", EXTRA + OURS),
        (DEVICES, f"{DEVICES} {EXTRA}{OURS}"),
        (f"{EXTRA}a=1 {DEVICES}", f"{EXTRA}{OURS},a=1 {DEVICES}"),
        (f"{EXTRA}'a=1'", f"{EXTRA}'{OURS},a=1'"),
        (f"{EXTRA}{OPTION}=5", f"{EXTRA}{OPTION}=5"),
        ("flags.txt", "flags.txt"),
    ],
)
def test_the_users_own_flags_are_kept(before, after):
    environment = {"XLA_FLAGS": before}
    for _ in range(2):
        allow_fused_loops(environment, "0.10.1")
        assert environment == {"XLA_FLAGS": after}


@pytest.mark.parametrize(
    ("environment", "version"),
    [({}, "0.12.0"), ({}, "1.0.0.dev1"), ({"JKF_NO_XLA_FLAG": "1"}, "0.11.1")],
)
def test_nothing_is_set_on_a_new_jaxlib_or_after_opting_out(environment, version):
    allow_fused_loops(environment, version)
    assert "XLA_FLAGS" not in environment


SCRIPT = """
import json, os, sys
import jax
{first}
config, environment = dict(jax.config.values), dict(os.environ)
import jkf
print(json.dumps({{
    "config": [name for name, value in config.items() if jax.config.values[name] != value],
    "changed": {{k: v for k, v in os.environ.items() if environment.get(k) != v}},
    "optional": sorted({{"pandas", "matplotlib"}} & set(sys.modules)),
    "devices": jax.device_count("cpu"),
    "sum": float(jax.numpy.add(1, 2)),
}}))
"""


@pytest.mark.parametrize(
    ("first", "settings", "flags", "devices"),
    [
        ("jax.devices()", {}, EXTRA + OURS, 1),
        ("", {"XLA_FLAGS": DEVICES}, f"{DEVICES} {EXTRA}{OURS}", 2),
        ("", {"JKF_NO_XLA_FLAG": "1"}, None, 1),
    ],
    ids=["after JAX has started", "with the user's flags", "opted out"],
)
def test_importing_changes_only_the_flag(first, settings, flags, devices):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JKF_", "JAX_N"))}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(first=first)],
        env=inherited | settings,
        cwd=Path(jkf.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    changed = {"XLA_FLAGS": flags} if flags and NEEDED else {}
    expected = {"config": [], "changed": changed, "optional": [], "devices": devices, "sum": 3}
    assert json.loads(done.stdout) == expected
