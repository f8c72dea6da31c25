"""What is timed, and beside which peers."""

from dataclasses import dataclass, replace
from typing import Literal

from benchmarks.problems import Spec

PEERS = ("dynamax", "statsmodels", "kalman-py", "cuthbert", "filterpy", "C")
LIBRARIES = ("jkf", *PEERS)

# Slow peers take the start of a long sequence, and are compared per step.
MOST_STEPS = {"filterpy": 1_000, "cuthbert": 2_000}

Task = Literal["likelihood", "gradient", "filter", "smooth", "online", "study", "fit"]


@dataclass(frozen=True)
class Job:
    """One row of a table."""

    name: str
    title: str
    task: Task
    spec: Spec
    peers: tuple[str, ...] = ()
    cold: tuple[str, ...] = ()  # libraries that get a new process, for cold time and peak memory
    table: str = (
        "peers"  # or "settled", "variants", "memory", or the field of Spec that a sweep varies
    )
    variant: Literal["parallel", "matmul", "jit"] | None = None
    baseline: str | None = None  # the job that a variant is compared with

    @property
    def libraries(self) -> tuple[str, ...]:
        return ("jkf", *self.peers)

    def sized_for(self, library: str) -> "Job":
        """Return the job with as many steps as `library` is given."""
        steps = min(self.spec.steps, MOST_STEPS.get(library, self.spec.steps))
        return replace(self, spec=replace(self.spec, steps=steps))

    def tiny(self) -> "Job":
        """Return the job at a size that only shows whether the answers are right."""
        runs = self.spec.runs and min(self.spec.runs, 512 if self.task == "study" else 5)
        spec = replace(self.spec, steps=min(self.spec.steps, 300), runs=runs)
        return replace(self, spec=spec, cold=())


_FOUR = Spec()
_TWELVE = Spec(states=12, channels=6, steps=5_000)
_UNICYCLE = Spec(states=3, linear=False)
_MILLION = 1_000_000

# Some jobs leave out the slower peers, to keep the whole run short.
_JAX_PEERS = ("dynamax", "kalman-py")
_MAIN_PEERS = (*_JAX_PEERS, "statsmodels", "C")


def _one_sequence() -> list[Job]:
    """With gaps or a varying R the covariance never settles, so no library has a shortcut."""
    general = [
        Job(
            f"likelihood-{spec.states}-varying",
            f"likelihood, {spec.states} states, R per step",
            "likelihood",
            replace(spec, R="varying"),
            PEERS if spec is _FOUR else _MAIN_PEERS,
        )
        for spec in (_FOUR, _TWELVE, Spec(32, 16, steps=1_000), Spec(64, 32, steps=1_000))
    ]
    gaps = replace(_FOUR, gaps=True)
    return [
        replace(general[0], cold=("jkf", "dynamax")),
        Job("likelihood-4-gaps", "likelihood, 4 states, 10% gaps", "likelihood", gaps, PEERS),
        *general[1:],
        Job("gradient-4", "gradient, 4 states", "gradient", _FOUR, PEERS, ("jkf", *_JAX_PEERS)),
        Job("gradient-12", "gradient, 12 states", "gradient", _TWELVE, _JAX_PEERS),
        Job("filter-4", "filter, 4 states", "filter", _FOUR, PEERS),
        Job("smooth-4", "smoother, 4 states", "smooth", _FOUR, PEERS),
        Job("ekf", "EKF, 3 states", "filter", _UNICYCLE, PEERS),
        Job(
            "online",
            "predict and update from Python",
            "online",
            Spec(steps=1_000),
            ("kalman-py", "filterpy"),
        ),
        Job(
            "fit",
            "fit of Q and R, 12 parameters",
            "fit",
            Spec(states=3, channels=3, steps=2_000),
            ("statsmodels", "kalman-py"),
            cold=("jkf", "statsmodels", "kalman-py"),
        ),
    ]


def _ensembles() -> list[Job]:
    def many(spec: Spec, runs: int) -> Spec:
        return replace(spec, steps=200, runs=runs)

    cases: list[tuple[str, str, Task, Spec]] = [
        ("ekf-likelihoods", "EKF likelihoods", "likelihood", many(_UNICYCLE, 4_096)),
        ("ekf-ensemble", "EKF means and covariances", "filter", many(_UNICYCLE, 2_048)),
        ("linear-ensemble", "linear likelihoods", "likelihood", many(_FOUR, 4_096)),
        ("ekf-study", "EKF study", "study", many(_UNICYCLE, 8_192)),
        ("linear-study", "linear study", "study", many(_FOUR, 8_192)),
    ]
    return [
        Job(
            name,
            f"{words}, {spec.runs:,} runs",
            task,
            spec,
            ("dynamax",) if task == "study" else (*_JAX_PEERS, "C"),
        )
        for name, words, task, spec in cases
    ]


def _settled() -> list[Job]:
    return [
        Job(
            f"likelihood-{spec.states}",
            f"settled likelihood, {spec.states} states",
            "likelihood",
            spec,
            _MAIN_PEERS,
            ("jkf", *_MAIN_PEERS) if spec is _FOUR else (),
            "settled",
        )
        for spec in (_FOUR, _TWELVE, Spec(64, 32, steps=1_000))
    ]


def _variants(jobs: list[Job]) -> list[Job]:
    named = {job.name: job for job in jobs}
    return [
        Job(
            f"{baseline}-{variant}",
            f"{named[baseline].title}: {words}",
            named[baseline].task,
            named[baseline].spec,
            table="variants",
            variant=variant,
            baseline=baseline,
        )
        for baseline, variant, words in (
            ("filter-4", "parallel", "`Method(parallel=True)`"),
            ("ekf", "matmul", "f and h with `@` and `.at[].set`"),
            ("online", "jit", "both under one `jit`"),
        )
    ]


def _sweep(axis: str, sizes: tuple[int, ...], label: str, base: Spec) -> list[Job]:
    return [
        Job(
            f"{axis}-{size}-{label.lower().replace(' ', '-')}",
            label,
            "likelihood",
            replace(base, **{axis: size}),
            table=axis,
        )
        for size in sizes
    ]


def _sweeps() -> list[Job]:
    gaps, batch = Spec(steps=1_000, gaps=True), Spec(steps=50)
    return [
        *_sweep("states", (1, 4, 8, 16, 32, 64), "full R", gaps),
        *_sweep("channels", (1, 10, 100), "full R", gaps),
        *_sweep("channels", (1, 10, 100), "diagonal R", replace(gaps, R="diagonal")),
        *_sweep("runs", (100, 10_000, 100_000), "no gaps", batch),
        *_sweep("runs", (100, 10_000, 100_000), "own gaps", replace(batch, gaps=True)),
    ]


def _memory() -> list[Job]:
    # With gaps, so that the whole filter runs at every step.
    cases: list[tuple[str, Task, Spec]] = [
        ("likelihood-10000", "likelihood", Spec(steps=10_000, gaps=True)),
        ("likelihood-1000000", "likelihood", Spec(steps=_MILLION, gaps=True)),
        ("gradient", "gradient", Spec(steps=_MILLION, gaps=True)),
        ("study", "study", Spec(steps=200, runs=_MILLION)),
    ]
    return [
        Job(f"memory-{name}", task, task, spec, cold=("jkf",), table="memory")
        for name, task, spec in cases
    ]


_COMPARED = [*_one_sequence(), *_ensembles(), *_settled()]
JOBS = {job.name: job for job in (*_COMPARED, *_variants(_COMPARED), *_sweeps(), *_memory())}

# Between them, these reach every task of every library.
QUICK = (
    "likelihood-4",
    "likelihood-4-gaps",
    "likelihood-4-varying",
    "channels-10-diagonal-r",
    "gradient-4",
    "filter-4",
    "smooth-4",
    "ekf",
    "ekf-likelihoods",
    "linear-ensemble",
    "linear-study",
    "ekf-study",
    "online",
    "fit",
)
