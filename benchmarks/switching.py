"""Time the IMM beside filterpy's: `python -m benchmarks.switching`.

The target has four states and two channels. Both libraries keep each row's mean, covariance and
mode probabilities. Each runs in a new process, in float64, and they alternate for three rounds.
"""

import argparse
import json
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.rounds import alternate, comparison

F, H = np.kron(np.eye(2), [[1.0, 1], [0, 1]]), np.kron(np.eye(2), [[1.0, 0]])
UNIT_Q, R, PRIOR_COV = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]]), np.eye(2), np.eye(4)
Job = Callable[[], list[Any]]


def problem(count: int, steps: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return each mode's Q, the transition matrix, and the readings of one run."""
    rng, noises = np.random.default_rng(0), [q * UNIT_Q for q in np.geomspace(0.01, 4, count)]
    transition, state, mode, rows = 0.9 * np.eye(count) + 0.1 / count, np.zeros(4), 0, []
    factors = np.linalg.cholesky(noises)
    for _ in range(steps):
        mode = rng.choice(count, p=transition[mode])
        state = F @ state + factors[mode] @ rng.normal(size=4)
        rows.append(H @ state + rng.normal(size=2))
    return noises, transition, np.array(rows)


def with_jkf(noises: list[np.ndarray], transition: np.ndarray, y: np.ndarray) -> Job:
    import jkf

    prior = jkf.Gaussian(np.zeros(4), PRIOR_COV)
    modes = [jkf.LinearModel(F=F, Q=Q, H=H, R=R, prior=prior) for Q in noises]
    model = jkf.SwitchingModel(modes, transition=transition)

    def job() -> list[Any]:
        run = jkf.filter(model, y)
        return [np.asarray(rows) for rows in (run.mean, run.cov, run.modes)]

    return job


def with_filterpy(noises: list[np.ndarray], transition: np.ndarray, y: np.ndarray) -> Job:
    from filterpy.kalman import IMMEstimator, KalmanFilter

    def job() -> list[Any]:
        filters = [KalmanFilter(4, 2) for _ in noises]
        for one, Q in zip(filters, noises, strict=True):
            one.F, one.Q, one.H, one.R, one.x, one.P = F, Q, H, R, np.zeros(4), PRIOR_COV.copy()
        imm, rows = IMMEstimator(filters, np.ones(len(noises)), transition), []
        for reading in y:
            imm.predict()
            imm.update(reading)
            rows.append((imm.x_post, imm.P_post, imm.mu))
        return [np.array(column) for column in zip(*rows, strict=True)]

    return job


def measure(library: str, count: int, steps: int) -> dict[str, Any]:
    """Time a first call and later ones. filterpy compiles nothing, so one call serves for both."""
    job = {"jkf": with_jkf, "filterpy": with_filterpy}[library](*problem(count, steps))
    times = []
    for _ in range(8 if library == "jkf" else 1):
        start = perf_counter()
        answer = job()
        times.append(perf_counter() - start)
    sample = np.concatenate([rows[::100].ravel() for rows in answer]).tolist()
    return {"first call": times[0], "warm": float(np.median(times[1:] or times)), "sample": sample}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.switching", description=__doc__)
    parser.add_argument("--steps", type=int, default=4_000, help="rows (default %(default)s)")
    parser.add_argument("--modes", type=int, default=2, help="modes (default %(default)s)")
    parser.add_argument("--only", choices=["jkf", "filterpy"], help="run one, in this process")
    options = parser.parse_args()
    if options.only:
        print(json.dumps(measure(options.only, options.modes, options.steps)))
        return 0

    rounds = alternate("benchmarks.switching", "filterpy")
    print(comparison(rounds, ["warm", "first call"], "filterpy"))
    ours, theirs = (np.array(side["sample"]) for side in rounds[0])
    gap = (np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1)).max()
    print(f"\nThe answers differ by at most {gap:.1g}.")
    return int(not gap < 1e-8)


if __name__ == "__main__":
    sys.exit(main())
