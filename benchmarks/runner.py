"""Starts a process for each library, times them in turns, and checks their answers."""

import json
import os
import platform
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from time import perf_counter
from typing import Any

from benchmarks.answers import disagreement
from benchmarks.jobs import LIBRARIES, Job
from benchmarks.results import Result, Run

_JKF_FLAG = "xla_cpu_small_while_loop_byte_threshold"
ROUNDS = 3


class _Worker:
    """One library's process, which waits for requests and answers each with a line of JSON."""

    def __init__(self, library: str) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.worker", library],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=Path(__file__).parent.parent,
            env=environment(library),
        )

    def ask(self, **request: Any) -> Result:
        """Prepare a `job` and call it once, or time the last one for some more `seconds`."""
        with suppress(BrokenPipeError):
            print(json.dumps(request), file=self.process.stdin, flush=True)
        if line := self.process.stdout.readline():
            return Result(**json.loads(line))
        return Result("failed", f"its process ended early, with code {self.process.wait()}")

    def close(self) -> None:
        self.process.communicate()


def run(jobs: list[Job], libraries: list[str], seconds: float) -> Run:
    """Run the jobs, timing each for about `seconds`. With 0, only answers are collected."""
    results: dict[str, dict[str, Result]] = {}
    lasting: dict[str, _Worker] = {}
    with ExitStack() as stack:
        for job in jobs:
            start, workers = perf_counter(), {}
            with ExitStack() as for_this_job:
                row = results[job.name] = {}
                for library in (name for name in libraries if name in job.libraries):
                    worker = None if library in job.cold else lasting.get(library)
                    if worker is None or worker.process.poll() is not None:
                        worker = _Worker(library)
                        (for_this_job if library in job.cold else stack).callback(worker.close)
                        if library not in job.cold:
                            lasting[library] = worker
                    workers[library] = worker
                    row[library] = worker.ask(job=asdict(job.sized_for(library)))
                # The libraries take turns, so that a change in the machine's speed hits them all.
                for _ in range(ROUNDS if seconds and job.table != "memory" else 0):
                    for library, worker in workers.items():
                        if row[library].status == "ok":
                            row[library] = worker.ask(seconds=seconds / ROUNDS)
            _check(job, row)
            _progress(job.name, start)
    return Run(_versions(), _machine(), jobs, results)


def _check(job: Job, row: dict[str, Result]) -> None:
    """Mark the results whose answers are wrong, and drop the answers that no table shows."""
    for library, result in row.items():
        sized = job.sized_for(library)
        if result.status == "ok" and (fault := disagreement(sized, library, result.answer)):
            result.status, result.note = "wrong", fault
        if job.task != "fit":
            result.answer = {}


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
