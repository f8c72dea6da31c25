"""The process in which one library runs: requests come in on stdin, and results go to stdout."""

import json
import os
import resource
import sys
import traceback
from dataclasses import asdict
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from time import perf_counter
from types import ModuleType

from benchmarks.answers import digest
from benchmarks.jobs import Job
from benchmarks.libraries import Call, NotInstalledError, UnsupportedError
from benchmarks.problems import Problem, make_model, make_problem
from benchmarks.results import Result, load_job

MOST_CALLS = 70  # in one round


def main() -> None:
    library = sys.argv[1]
    package = library.lower().replace("-", "_")
    # Whatever a library prints goes to stderr, so that it cannot be taken for a result.
    output = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    installed = library == "C" or find_spec(package) is not None
    start = perf_counter()
    adapter = import_module(f"benchmarks.libraries.use_{package}") if installed else None
    importing = perf_counter() - start
    if library != "jkf" and "jkf" in sys.modules:
        raise RuntimeError(f"jkf was imported beside {library}, which would get its XLA flag")

    for request in map(json.loads, sys.stdin):
        try:
            if "job" in request:
                call, result = _first_call(adapter, load_job(request["job"]))
            else:
                result.warm.append(_warm_time(call, request["seconds"]))
        except UnsupportedError as error:
            result = Result("unsupported", str(error))
        except NotInstalledError as error:
            result = Result("not installed", str(error))
        except Exception as error:
            traceback.print_exc()
            result = Result("failed", f"{type(error).__name__}: {error}".splitlines()[0])
        result.importing = importing
        print(json.dumps(asdict(result)), file=output)


def _first_call(adapter: ModuleType | None, job: Job) -> tuple[Call, Result]:
    if adapter is None:
        raise NotInstalledError
    spec = job.spec
    problem = Problem(spec, make_model(spec), None) if job.task == "study" else make_problem(spec)
    start = perf_counter()
    call = adapter.prepare(job, problem)
    output = call()
    first = perf_counter() - start
    result = Result(
        "ok", steps=spec.steps * (spec.runs or 1), first=first, peak_bytes=_peak_bytes()
    )
    result.answer = digest(job, output)
    return call, result


def _warm_time(call: Call, seconds: float) -> float:
    """Repeat for `seconds`, and return the median time of a call."""
    times: list[float] = []
    while sum(times) < seconds and len(times) < MOST_CALLS:
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
    return median(times)


def _peak_bytes() -> int:
    # On Linux getrusage starts from the parent's peak, while VmHWM is this process's own.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    main()
