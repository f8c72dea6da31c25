"""Starts a process for each library, then checks the answers that come back."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from time import perf_counter

from benchmarks.answers import disagreement
from benchmarks.jobs import LIBRARIES, Job
from benchmarks.results import Result, Run

_JKF_FLAG = "xla_cpu_small_while_loop_byte_threshold"


def run(jobs: list[Job], libraries: list[str], seconds: float) -> Run:
    """Run the jobs, timing each for about `seconds`. With 0, only answers are collected."""
    batches = []
    for library in libraries:
        own = [job.sized_for(library) for job in jobs if library in job.libraries]
        batches += [(library, [job]) for job in own if library in job.cold]
        if shared := [job for job in own if library not in job.cold]:
            batches.append((library, shared))

    # Nothing else runs while a library is timed, the checks included.
    if seconds:
        finished = [_in_new_process(*batch, seconds) for batch in batches]
    else:
        with ThreadPoolExecutor(2) as pool:
            finished = list(pool.map(lambda batch: _in_new_process(*batch, 0), batches))

    start = perf_counter()
    checks = [
        (job, library, result)
        for (library, batch), outcomes in zip(batches, finished, strict=True)
        for job, result in zip(batch, outcomes, strict=True)
    ]
    results: dict[str, dict[str, Result]] = {job.name: {} for job in jobs}
    # In the order of the jobs, so that each reference answer is still cached for the next library.
    for job, library, result in sorted(checks, key=lambda check: [*results].index(check[0].name)):
        if result.status == "ok" and (fault := disagreement(job, library, result.answer)):
            result.status, result.note = "wrong", fault
        if job.task != "fit":
            result.answer = {}
        results[job.name][library] = result
    _progress("checking answers", start)
    return Run(_versions(), _machine(), jobs, results)


def _in_new_process(library: str, jobs: list[Job], seconds: float) -> list[Result]:
    start = perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "results.jsonl")
        output.touch()
        request = {
            "library": library,
            "jobs": [asdict(job) for job in jobs],
            "seconds": seconds,
            "output": str(output),
        }
        process = subprocess.run(
            [sys.executable, "-m", "benchmarks.worker"],
            input=json.dumps(request),
            text=True,
            stdout=sys.stderr,
            cwd=Path(__file__).parent.parent,
            env=environment(library),
            check=False,
        )
        results = [Result(**json.loads(line)) for line in output.read_text().splitlines()]
    _progress(f"{library}: {jobs[0].name if len(jobs) == 1 else f'{len(jobs)} jobs'}", start)
    note = f"its process ended early, with code {process.returncode}"
    return results + [Result("failed", note) for _ in jobs[len(results) :]]


def environment(library: str) -> dict[str, str]:
    """Return the environment of a library's process."""
    # A compilation cache on disk would make cold times warm.
    fixed = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0", "JAX_PLATFORMS": "cpu"}
    if library != "jkf":
        flags = os.environ.get("XLA_FLAGS", "").split()
        fixed["XLA_FLAGS"] = " ".join(flag for flag in flags if _JKF_FLAG not in flag)
    return {**os.environ, **fixed}


def _progress(what: str, start: float) -> None:
    print(f"{perf_counter() - start:6.1f} s  {what}", file=sys.stderr, flush=True)


def _versions() -> dict[str, str]:
    versions = {"Python": platform.python_version()}
    for name in ("jax", "jaxlib", "numpy", *(name for name in LIBRARIES if name != "C")):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        line = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
        processor = line.partition(":")[2].strip()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}"
