"""`monte_carlo`: simulate, filter and average."""

from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jkf._base import options
from jkf._base.memory import require_room
from jkf._base.progress import progress_bar
from jkf._base.records import evolve, is_traced, is_tracing, seal
from jkf._base.sharding import read_mesh
from jkf._base.threads import cores, in_threads
from jkf._base.types import InputsLike, PyTree
from jkf._base.verbs import quick_verb
from jkf._base.warn import warn
from jkf._consistency.bound import posterior_bound, require_defined, scatters
from jkf._consistency.ensemble import DOUBTS, Job, systems, totals
from jkf._consistency.study import Study, conclude
from jkf._engine.pieces import piece_count
from jkf._engine.status import computed_with, status_of
from jkf._linalg.sums import Sum
from jkf._model.models import LinearModel
from jkf._model.staged import staged_call
from jkf._model.system import is_curved
from jkf._model.wrappers import PerRun
from jkf._step.method import Method
from jkf._switching.either import (
    AnyModel,
    inputs_for,
    plan_for,
    require_model,
    require_numbers,
    staged,
)
from jkf._switching.model import SwitchingModel
from jkf._xla.limits import block_size as default_block_size
from jkf._xla.limits import is_small
from jkf._xla.staging import holds_unstaged

_BLOCK_BYTES = 2**27
_NUMBERS_PER_CALL = 2**25  # a few tenths of a second, so that Ctrl-C works between calls


@quick_verb
def monte_carlo(
    key: Array,
    model: AnyModel,
    *,
    steps: int,
    runs: int,
    u: InputsLike = None,
    source: AnyModel | Callable[[Array], tuple[Any, Any]] | None = None,
    method: Method | None = None,
    alpha: float = 0.05,
    bound: bool = False,
    mesh: Mesh | None = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Filter many simulated runs, and compare the errors with what the filter claims.

    Runs go in blocks, so memory does not grow with their number. Run i is drawn with the key
    `jax.random.fold_in(key, i)`, so blocks and devices change the result only by rounding.

    Args:
        key: a JAX random key.
        model: what the filter believes.
        steps: rows in each run.
        runs: how many runs.
        u: inputs with `steps` rows, or a `PerRun` of them.
        source: what makes the data: another model, or a function of a key that returns states,
            (T, n), and measurements, (T, m). By default the model itself.
        method: a `Method`.
        alpha: the false-alarm rate of the verdict.
        bound: whether to add the posterior Cramér-Rao bound of the model that makes the data.
        mesh: devices, on one machine or many, to share the runs between.
        block_size: runs vectorised together on a device; by default chosen for it.
        progress: whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        A `Study`. Outside `jit`, it warns if any run failed.
    """
    key, alpha = options.random_key(key), options.probability("alpha", alpha, 0.05)
    steps, runs = options.count("steps", steps), options.count("runs", runs)
    require_model(model)
    if runs > 2**30:
        raise ValueError(f"runs must be at most {2**30:,}, not {runs:,}. Make several studies.")
    if not (source is None or isinstance(source, AnyModel) or callable(source)):
        raise TypeError(f"source must be a model or a function of a key, not {source!r:.60}.")
    if isinstance(source, AnyModel):
        require_model(source, "source")
    truth, truth_name = (model, "model") if source is None else (source, "source")
    if options.flag("bound", bound):
        require_defined(truth, truth_name)
    per_run, source, mesh = isinstance(u, PerRun), seal(source), read_mesh(mesh)
    u, dtype = inputs_for(model, u, (runs, steps) if per_run else (steps,), source)
    leading = 2 if per_run else 1
    if isinstance(source, AnyModel):
        require_numbers(source, None)
        source = staged(source, dtype, u, leading)
    elif source is not None:
        source = staged_call("source(key)", source, key)
    ready, count = staged(model, dtype, u, leading), cast(Array, np.int32(runs))
    job = Job(
        key, ready, source, u, count, plan_for(None, model, 1), per_run, steps, dtype, 0, mesh
    )
    n, m = map(len, _sizes.eval_shape(job))
    numbers = steps * (2 * n * n + 6 * n + 4 * m)  # held for each run of a block
    devices = 1 if mesh is None else mesh.size
    if block_size is None:
        block_size = max(1, min(default_block_size(), _BLOCK_BYTES // (numbers * dtype.itemsize)))
    blocks = -(-runs // (devices * options.count("block_size", block_size)))
    block = -(-runs // (devices * blocks))
    require_room(
        f"jkf.monte_carlo with {steps:,} steps, {n} states and blocks of {block:,} runs",
        (block + 3) * numbers * dtype.itemsize,
        "Use fewer steps or a smaller block_size; the number of runs costs no memory.",
    )
    job = evolve(job, plan=plan_for(method, model, m), block=block)
    more: dict[str, PyTree] = {
        "_curved": is_curved(getattr(model, "state_space", None)),
        "_switching": isinstance(model, SwitchingModel),
    }
    linear = isinstance(truth, LinearModel)  # its bound then needs no runs
    if is_traced(job) or is_tracing() or holds_unstaged(job):
        job = evolve(job, blocks=blocks, traced=True)
        if bound:
            scatter = None if linear else scatters(job, np.int32(0))
            more["bound"] = posterior_bound(job, scatter, truth_name)
        return evolve(conclude(totals(job, np.int32(0)), job.runs, alpha), **more)
    room = max(1, 4 * _BLOCK_BYTES // (block * numbers * dtype.itemsize))
    # A large model's libraries have threads of their own.
    threads = min(cores(), blocks, room) if mesh is None and is_small(max(n, m)) else 1
    # The calls do not depend on the threads, so neither does the order of the sums.
    longest = max(1, _NUMBERS_PER_CALL // (block * numbers))  # in blocks
    each = min(longest, -(-blocks // (piece_count(runs * steps, blocks) if mesh is None else 1)))
    layout = job, each, devices, threads, threads * (longest // each), progress
    if bound:  # first, as it may be refused
        scatter = None if linear else _watched(scatters, "monte_carlo's bound", *layout)
        more["bound"] = posterior_bound(job, scatter, truth_name)
    sums = _watched(totals, "monte_carlo", *layout)
    study = evolve(conclude(sums, job.runs, alpha), **more)
    if not is_traced(study.failed) and study.failed:
        warn(f"jkf.monte_carlo: {study.failed:,} of {runs:,} runs failed, and are left out.")
    for cause, count in zip(DOUBTS, np.asarray(sums.doubted), strict=True):
        if count:
            status = computed_with(
                status_of(int(cause), 0), dtype, method is not None and method.form == "sqrt"
            )
            reason = str(status).split(" row 0: ")[-1]
            warn(f"jkf.monte_carlo: {count:,} of {runs:,} runs are in doubt: {reason}")
    return study


@jax.jit
def _sizes(job: Job) -> tuple[Array, Array]:
    checked, _ = systems(job)
    return jax.numpy.zeros(checked.motion.size), jax.numpy.zeros(checked.sensor.size)


@jax.jit
def _add(total: Sum | None, part: PyTree) -> Sum:
    return (Sum.zeros_like(part) if total is None else total).add(part)


def _watched(
    summed: Callable[[Job, Array], PyTree],
    title: str,
    job: Job,
    blocks: int,
    devices: int,
    threads: int,
    together: int,
    progress: bool | None,
) -> PyTree:
    """Make the runs in several calls of one compiled function, reporting after `together` calls."""
    runs, stride, total = int(job.runs), blocks * job.block * devices, None
    job = evolve(job, blocks=blocks)
    with progress_bar(title, runs, progress) as report:
        for first in range(0, runs, together * stride):
            end = min(first + together * stride, runs)
            calls = [(job, np.int32(start)) for start in range(first, end, stride)]
            for part in in_threads(summed, calls, threads):
                total = jax.block_until_ready(_add(total, part))
            report(end, "runs")
    assert total is not None
    return total.value
