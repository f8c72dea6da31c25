"""What a run of the benchmark records, and its JSON form."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from benchmarks.jobs import Job
from benchmarks.problems import Spec


@dataclass
class Result:
    """One library on one job. Times are in seconds, and count only if the status is "ok"."""

    status: Literal["ok", "wrong", "failed", "unsupported", "not installed"]
    note: str = ""
    steps: int = 0  # in one call, over all runs
    importing: float = 0.0
    first: float = 0.0  # building the model, compiling, and one call
    warm: list[float] = field(default_factory=list)  # the median time of a call, in each round
    peak_bytes: int = 0  # of the whole process, by the end of the first call
    answer: dict[str, Any] = field(default_factory=dict)

    @property
    def per_step(self) -> np.ndarray:
        """The warm time per step, in each round."""
        return np.divide(self.warm, self.steps)


class Ratio(NamedTuple):
    """The least, the median and the greatest of the rounds' ratios."""

    low: float
    median: float
    high: float


def ratio(numerator: Result | None, denominator: Result | None) -> Ratio | None:
    """Return the ratio of two warm times per step, if both count."""
    if all(result and result.status == "ok" and result.warm for result in (numerator, denominator)):
        return Ratio(*np.quantile(numerator.per_step / denominator.per_step, [0, 0.5, 1]))
    return None


@dataclass
class Run:
    """Everything measured with one interpreter. `results` is by job name, then by library."""

    versions: dict[str, str]
    machine: str
    jobs: list[Job]
    results: dict[str, dict[str, Result]]

    @property
    def faults(self) -> list[str]:
        """Wrong answers and crashes, in words. A peer may be absent, but jkf may not."""
        return [
            f"{library} on {name}: {result.status}. {result.note}"
            for name, row in self.results.items()
            for library, result in row.items()
            if result.status in ("wrong", "failed") or (library == "jkf" and result.status != "ok")
        ]

    def save(self, path: Path) -> None:
        path.write_text(json.dumps(asdict(self)))

    @classmethod
    def load(cls, path: Path) -> "Run":
        saved = json.loads(path.read_text())
        results = {
            name: {library: Result(**fields) for library, fields in row.items()}
            for name, row in saved["results"].items()
        }
        return cls(saved["versions"], saved["machine"], [*map(load_job, saved["jobs"])], results)


def load_job(fields: dict[str, Any]) -> Job:
    """Undo `asdict` and a trip through JSON."""
    tuples = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
    return Job(**{**fields, **tuples, "spec": Spec(**fields["spec"])})
