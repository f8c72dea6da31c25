"""Reduces a library's output to a few numbers, and checks those against the reference."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from benchmarks import reference
from benchmarks.jobs import Job
from benchmarks.problems import (
    DISTINCT_RUNS,
    DISTINCT_STEPS,
    Spec,
    distinct_part,
    make_model,
    make_problem,
    simulate,
)

Answer = dict[str, Any]

# Relative to the largest entry. statsmodels freezes P once it moves by less than 3e-10.
TOLERANCE = 1e-8
# dynamax adds 1e-9 to every matrix it solves with: 1e-6 of the least variance in R here.
DYNAMAX_TOLERANCE = 1e-5
# Libraries draw their own noise in a study, so they agree only to so many standard errors.
STANDARD_ERRORS = 5


def digest(job: Job, output: Any) -> Answer:
    """Return what is compared of a task's output, as lists that JSON can hold."""
    match job.task:
        case "likelihood":
            parts = {"log_likelihood": _some(output, 0) if job.spec.runs else output}
        case "gradient":
            value, gradients = output
            matrices = (np.diag(g) if g.ndim == 1 else g for g in map(np.asarray, gradients))
            slope = sum(map(np.vdot, matrices, _direction(job.spec)))
            parts = {"log_likelihood": value, "slope": slope}
        case "filter" | "smooth":
            mean, cov = (_some(_some(a, 1), 0) if job.spec.runs else _some(a, 0) for a in output)
            parts = {"mean": mean, "cov": cov}
        case "online":
            parts = dict(zip(("mean", "cov"), output, strict=True))
        case "study":
            means = (np.mean(np.asarray(statistic), axis=0) for statistic in output)
            parts = dict(zip(("bias", "mse", "nees", "nis"), means, strict=True))
        case "fit":
            parts = dict(zip(("log_likelihood", "Q", "R"), output, strict=True))
    return {name: np.asarray(part).tolist() for name, part in parts.items()}


def disagreement(job: Job, library: str, answer: Answer) -> str | None:
    """Say what is wrong with an answer, or return None if nothing is."""
    tolerance = DYNAMAX_TOLERANCE if library == "dynamax" else TOLERANCE
    if job.task == "study":
        expected = _expected_study(job.spec)
    else:
        exact = _expected_fit(job.spec, answer) if job.task == "fit" else _expected(job)
        expected = {name: (part, tolerance * np.abs(part).max()) for name, part in exact.items()}
    for name, (value, allowed) in expected.items():
        if np.shape(answer[name]) != np.shape(value):
            return f"{name} has shape {np.shape(answer[name])}, not {np.shape(value)}"
        error = np.abs(np.subtract(answer[name], value))
        if not np.all(error <= allowed):
            return f"{name} is off by {np.max(error / allowed):.3g} times the tolerance"
    if job.task == "fit" and answer["log_likelihood"] < _log_likelihood(job.spec):
        return "the fit is less likely than the parameters that made the data"
    return None


def _expected(job: Job) -> Answer:
    spec = job.spec
    if job.task == "likelihood":
        return digest(job, _log_likelihood(spec))
    if job.task == "gradient":
        return _value_and_slope(spec)
    filtered = _filtered(_shortened(spec))
    moments = filtered.mean, filtered.cov
    if job.task == "smooth":
        moments = reference.smooth(make_model(spec), filtered)
    if job.task == "online":
        return digest(job, [a[-1] for a in moments])
    return digest(job, [a.swapaxes(0, 1) if spec.runs else a for a in moments])


def _expected_fit(spec: Spec, answer: Answer) -> Answer:
    """The likelihood that a fit claims must be that of the parameters it returns."""
    _, model, y = make_problem(spec)
    fitted = model._replace(Q=np.array(answer["Q"]), R=np.array(answer["R"]))
    return {"log_likelihood": reference.kalman_filter(fitted, y).log_density.sum()}


@lru_cache
def _expected_study(spec: Spec) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each statistic's mean over time and runs, and how far another study may be from it."""
    own = replace(spec, runs=DISTINCT_RUNS)
    filtered = _filtered(own)
    error = filtered.mean - simulate(own)[0].swapaxes(0, 1)
    statistics = {
        "bias": error,
        "mse": error[..., :, None] * error[..., None, :],
        "nees": (error * np.linalg.solve(filtered.cov, error[..., None])[..., 0]).sum(-1),
        "nis": filtered.nis,
    }
    per_run = {name: statistic.mean(0) for name, statistic in statistics.items()}
    scale = STANDARD_ERRORS * np.sqrt(1 / own.runs + 1 / spec.runs)
    return {name: (runs.mean(0), scale * runs.std(0)) for name, runs in per_run.items()}


def _shortened(spec: Spec) -> Spec:
    """The filter forgets, so every repeat of the data after the second is like the second."""
    return replace(distinct_part(spec), steps=min(spec.steps, 2 * DISTINCT_STEPS))


@lru_cache(maxsize=16)
def _filtered(spec: Spec) -> reference.Filtered:
    _, model, y = make_problem(spec)
    return reference.kalman_filter(model, y)


def _log_likelihood(spec: Spec) -> np.ndarray:
    total = _total(spec, _filtered(_shortened(spec)).log_density)
    return np.resize(total, spec.runs) if spec.runs else total


@lru_cache
def _value_and_slope(spec: Spec) -> Answer:
    """Return the likelihood and its derivative along `_direction`, by a complex step."""
    _, model, y = make_problem(_shortened(spec))
    step, (along_Q, along_R) = 1e-20, _direction(spec)
    moved = model._replace(Q=model.Q + step * 1j * along_Q, R=model.R + step * 1j * along_R)
    total = _total(spec, reference.kalman_filter(moved, y).log_density)
    return {"log_likelihood": total.real, "slope": total.imag / step}


def _total(spec: Spec, log_density: np.ndarray) -> np.ndarray:
    repeats = spec.steps / DISTINCT_STEPS - 1
    return log_density[:DISTINCT_STEPS].sum(0) + repeats * log_density[DISTINCT_STEPS:].sum(0)


def _direction(spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric change in Q and R: libraries split a gradient across the diagonal differently."""
    rng = np.random.default_rng(2)
    Q, R = (rng.normal(size=(size, size)) for size in (spec.states, spec.channels))
    return Q + Q.T, np.diag(np.diag(R)) if spec.R == "diagonal" else R + R.T


def _some(array: Any, axis: int) -> np.ndarray:
    """Take entries at growing distances from both ends, where shortened data has the same ones."""
    array = np.asarray(array)
    reach = min(array.shape[axis], DISTINCT_STEPS // 2)
    offsets = np.geomspace(1, reach, 8).round().astype(int)
    return array.take(np.concatenate([offsets - 1, -offsets]), axis)
