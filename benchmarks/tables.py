"""Turns a run into Markdown."""

import textwrap
from collections.abc import Callable

import numpy as np

from benchmarks.jobs import LIBRARIES, PEERS, Job
from benchmarks.markdown import duration, megabytes, table
from benchmarks.results import Result, Run, ratio


def answers(run: Run) -> str:
    """Return the table of whose answers were right."""
    rows = [
        [name, *(_cell(row.get(library), lambda _: "ok") for library in LIBRARIES)]
        for name, row in run.results.items()
    ]
    return "\n\n".join([table(["job", *LIBRARIES], rows), *run.faults])


def timings(run: Run) -> str:
    """Return every section that the run has rows for."""
    sections = {
        "Once compiled": (
            "Each peer's time over jkf's: above 1, jkf is faster. jkf's own time is for one row of "
            "one run. A dash marks a job that the peer cannot do, or was not given.",
            _warm(run, "peers"),
        ),
        "When the covariance settles": (
            "With constant matrices and no gaps, jkf's likelihood and statsmodels stop updating "
            "the covariance. The others do not, so this is jkf's best case.",
            _warm(run, "settled"),
        ),
        "The first call": (
            "In a new process, with building the model and compiling, but not the imports.",
            _cold(run),
        ),
        "Where jkf is slower": (
            "Every job above in which a peer won. [Speed](speed.md#limits) gives the causes.",
            _losses(run),
        ),
        "The fit": (
            "The log-likelihood that each library reaches from Q = R = I.",
            _fits(run),
        ),
        "Other ways to call jkf": ("The time for one row.", _variants(run)),
        "Scaling": (
            "jkf's time for one row of a likelihood, with 4 states and 2 channels unless they "
            "vary. Single sequences have 1,000 rows and 10% gaps, and the runs of a batch 50 rows.",
            "\n\n".join(filter(None, (_sweep(run, a) for a in ("states", "channels", "runs")))),
        ),
        "Memory": (
            "The peak resident size of a new process, with JAX, its compiler and the data.",
            _memory(run),
        ),
    }
    setup = f"Measured on {run.machine}, with {', '.join(map(' '.join, run.versions.items()))}."
    parts = [
        f"## {title}\n\n{textwrap.fill(note, 100)}\n\n{body}"
        for title, (note, body) in sections.items()
        if body
    ]
    return "\n\n".join([textwrap.fill(setup, 100), *parts, *(f"**{f}**" for f in run.faults)])


def _rows(run: Run, chosen: Callable[[Job], object]) -> list[tuple[Job, dict[str, Result]]]:
    return [(job, run.results[job.name]) for job in run.jobs if chosen(job)]


def _table(header: list[str], rows: list[list[str]]) -> str:
    """Return a table without the columns that hold only dashes, or nothing if it has no rows."""
    used = [k for k in range(len(header)) if any(row[k] != "-" for row in rows)]
    return table([header[k] for k in used], [[r[k] for k in used] for r in rows]) if rows else ""


def _warm(run: Run, name: str) -> str:
    rows = [
        [job.title, _per_step(row.get("jkf")), *(_ratio(row.get(p), row.get("jkf")) for p in PEERS)]
        for job, row in _rows(run, lambda job: job.table == name)
    ]
    return _table(["job", "jkf", *PEERS], rows)


def _first_calls(job: Job, row: dict[str, Result]) -> dict[str, float]:
    return {name: r.first for name, r in row.items() if name in job.cold and r.status == "ok"}


def _cold(run: Run) -> str:
    rows = []
    for job, row in _rows(run, lambda job: job.peers and job.cold):
        times = _first_calls(job, row)
        rows.append([job.title, *(duration(times[n]) if n in times else "-" for n in LIBRARIES)])
    return _table(["job", *LIBRARIES], rows)


def _losses(run: Run) -> str:
    warm, cold = [], []
    for job, row in _rows(run, lambda job: job.peers):
        found = {peer: ratio(row.get("jkf"), row.get(peer)) for peer in PEERS}
        warm.append((job.title, {peer: r.median for peer, r in found.items() if r}))
        times = _first_calls(job, row)
        ours = times.pop("jkf", 0)
        cold.append((f"first call of the {job.title}", {p: ours / t for p, t in times.items()}))
    lines = []
    for title, slowdowns in warm + cold:
        if lost := [f"{_rounded(r)} times {peer}'s" for peer, r in slowdowns.items() if r > 1]:
            line = f"- {title[0].upper()}{title[1:]}: jkf's time is {', '.join(lost)}."
            lines.append(textwrap.fill(line, 100, subsequent_indent="  "))
    return "\n".join(lines)


def _fits(run: Run) -> str:
    rows = [
        [_cell(row.get(name), lambda r: f"{r.answer['log_likelihood']:,.4f}") for name in LIBRARIES]
        for _, row in _rows(run, lambda job: job.task == "fit")
    ]
    return _table([*LIBRARIES], rows)


def _variants(run: Run) -> str:
    rows = [
        [job.title, _per_step(run.results[job.baseline].get("jkf")), _per_step(row.get("jkf"))]
        for job, row in _rows(run, lambda job: job.baseline)
    ]
    return _table(["job", "plain", "this way"], rows)


def _memory(run: Run) -> str:
    rows = [
        [
            job.title,
            f"{job.spec.steps:,}",
            f"{job.spec.runs or 1:,}",
            _cell(row.get("jkf"), lambda r: duration(r.first)),
            _cell(row.get("jkf"), lambda r: megabytes(r.peak_bytes)),
        ]
        for job, row in _rows(run, lambda job: job.table == "memory")
    ]
    return _table(["job", "rows", "runs", "first call", "peak"], rows)


def _sweep(run: Run, axis: str) -> str:
    cells: dict[str, dict[int, str]] = {}
    for job, row in _rows(run, lambda job: job.table == axis):
        cells.setdefault(job.title, {})[getattr(job.spec, axis)] = _per_step(row.get("jkf"))
    sizes = sorted({size for row in cells.values() for size in row})
    rows = [[title, *(row.get(size, "-") for size in sizes)] for title, row in cells.items()]
    return _table([axis, *(f"{size:,}" for size in sizes)], rows)


def _cell(result: Result | None, show: Callable[[Result], str]) -> str:
    if result is None or result.status == "unsupported":
        return "-"
    return show(result) if result.status == "ok" else result.status


def _per_step(result: Result | None) -> str:
    return _cell(result, lambda r: duration(np.median(r.per_step)) if r.warm else "-")


def _rounded(value: float) -> str:
    """Keep two significant digits: a ratio does not repeat to more."""
    return f"{float(f'{value:.2g}'):,g}"


def _ratio(result: Result | None, base: Result | None) -> str:
    """Without a base to divide by, give the time itself."""
    found = ratio(result, base)
    return _rounded(found.median) if found else _per_step(result)
