"""The suite runs in float64 with strict rank promotion; `float32` gives JAX's default back."""

import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jkf  # noqa: F401  (sets its XLA flag before the back end starts)

# Compiling is most of the suite's time, and on JAX 0.10 the older emitters take a quarter less.
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = (
        f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    )

gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects, and few of them are garbage
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _quick_compiles(request):
    """Skip LLVM's optimisations, except in core and slow tests, which run what users get."""
    optimised = any(request.node.get_closest_marker(name) for name in ("core", "slow"))
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real logs; cases.json lies in it or beside it."""
    if not os.environ.get("JKF_DATA"):
        pytest.skip("set JKF_DATA to the folder that holds the real logs")
    return Path(os.environ["JKF_DATA"])


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Each executable holds memory maps, and a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()
