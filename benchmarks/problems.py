"""Seeded models and data in NumPy, the same for every library."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from benchmarks import unicycle

# Larger data repeats, so that making it and checking answers on it stay cheap.
DISTINCT_STEPS = 10_000
DISTINCT_RUNS = 2_048

GAP_SHARE = 0.1


@dataclass(frozen=True)
class Spec:
    """What to generate. Fewer `steps` give the start of the same data."""

    states: int = 4
    channels: int = 2
    steps: int = 20_000
    runs: int | None = None  # None is one sequence, with no axis for runs
    gaps: bool = False
    R: Literal["full", "diagonal", "varying"] = "full"
    linear: bool = True  # otherwise the unicycle

    def __post_init__(self) -> None:
        if self.steps > DISTINCT_STEPS and self.steps % DISTINCT_STEPS:
            raise ValueError(f"steps past {DISTINCT_STEPS} must be a multiple of it")


class Model(NamedTuple):
    """The prior is on x_0. F and H are None for the unicycle; a varying R is (T, m, m)."""

    F: np.ndarray | None
    Q: np.ndarray
    H: np.ndarray | None
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    def f(self, x: np.ndarray) -> np.ndarray:
        return _unicycle_f(x.T).T if self.F is None else x @ self.F.T

    def h(self, x: np.ndarray) -> np.ndarray:
        return _unicycle_h(x.T).T if self.H is None else x @ self.H.T

    def f_jacobian(self, x: np.ndarray) -> np.ndarray:
        return unicycle.f_jacobian(x) if self.F is None else self.F

    def h_jacobian(self, x: np.ndarray) -> np.ndarray:
        return unicycle.h_jacobian(x) if self.H is None else self.H

    def with_prior_on_first_row(self) -> "Model":
        """Return the same model for a library whose prior is on x_1."""
        F = self.f_jacobian(self.mean)
        return self._replace(mean=self.f(self.mean), cov=F @ self.cov @ F.T + self.Q)

    def untuned(self) -> "Model":
        """Return the guess that fits start from."""
        return self._replace(Q=np.eye(len(self.Q)), R=np.eye(len(self.R)))


class Problem(NamedTuple):
    spec: Spec
    model: Model
    y: np.ndarray | None  # (T, m) or (N, T, m); None for a study, which makes its own


_unicycle_f, _unicycle_h = unicycle.plain(np)


def make_problem(spec: Spec) -> Problem:
    """Return the model of `spec`, with measurements drawn from it."""
    _, y = simulate(distinct_part(spec))
    y = y.take(np.arange(spec.steps), axis=-2, mode="wrap")
    if spec.runs:
        y = y.take(np.arange(spec.runs), axis=0, mode="wrap")
    return Problem(spec, make_model(spec), y)


def distinct_part(spec: Spec) -> Spec:
    """Return the spec of the data that larger data repeats."""
    runs = spec.runs and min(spec.runs, DISTINCT_RUNS)
    return replace(spec, steps=min(spec.steps, DISTINCT_STEPS), runs=runs)


def make_model(spec: Spec) -> Model:
    """Return the unicycle, or a stable linear model with no zeros for a library to exploit."""
    rng = np.random.default_rng(0)
    n, m = spec.states, spec.channels
    if spec.linear:
        F = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
        H = rng.normal(size=(m, n)) / np.sqrt(n)
        Q, R = _covariance(rng, np.full(n, 0.4)), _covariance(rng, np.full(m, 0.7))
        mean, cov = rng.normal(size=n), _covariance(rng, np.full(n, 2.0))
    else:
        F = H = None
        Q, R = (
            _covariance(rng, np.array([0.003, 0.01, 0.01])),
            _covariance(rng, np.array([0.1, 0.05])),
        )
        mean, cov = np.zeros(3), 0.01 * np.eye(3)
    if spec.R == "diagonal":
        R = np.diag(np.diag(R))
    if spec.R == "varying":
        R = R * np.resize(rng.uniform(0.5, 2.0, DISTINCT_STEPS), (spec.steps, 1, 1))
    return Model(F, Q, H, R, mean, cov)


@lru_cache(maxsize=4)
def simulate(spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """Return true states and measurements."""
    model = make_model(spec)
    start, process, sensor, gaps = np.random.default_rng(1).spawn(4)
    runs = (spec.runs,) if spec.runs else ()
    x = model.mean + _noise(start, model.cov, runs)
    states = _noise(process, model.Q, (spec.steps, *runs))
    R = model.R[:, None] if runs and spec.R == "varying" else model.R
    y = _noise(sensor, R, (spec.steps, *runs))
    for row in range(spec.steps):
        x = states[row] = model.f(x) + states[row]
    y += model.h(states)
    if spec.gaps:
        y[gaps.random(y.shape) < GAP_SHARE] = np.nan
    return np.moveaxis(states, 0, -2), np.moveaxis(y, 0, -2)


def _covariance(rng: np.random.Generator, deviations: np.ndarray) -> np.ndarray:
    """Return a full, well-conditioned covariance with about these standard deviations."""
    size = len(deviations)
    root = rng.normal(size=(size, size))
    return (root @ root.T / size + np.eye(size)) / 2 * np.outer(deviations, deviations)


def _noise(rng: np.random.Generator, cov: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    normals = rng.normal(size=(*shape, cov.shape[-1]))
    return np.einsum("...ij,...j->...i", np.linalg.cholesky(cov), normals)
