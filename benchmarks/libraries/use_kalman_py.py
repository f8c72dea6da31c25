"""kalman-py's JAX back end. Its classes copy the model to NumPy, which rules out `jit` and `grad`,
so the functions behind them are called; under `jit` they also skip the outputs not asked for.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from kalman_py import KalmanFilter
from kalman_py.backends import jax_backend
from kalman_py.learning import fit_noise

from benchmarks.jobs import Job
from benchmarks.libraries import Call, refuse
from benchmarks.libraries.jitted import f_and_h, peer_call, with_gradient
from benchmarks.problems import Model, Problem


def prepare(job: Job, problem: Problem) -> Call:
    refuse(job, "gaps", "R per step", "study")
    if job.task == "online":
        return partial(_online, problem.model, problem.y)
    if job.task == "fit":
        return partial(_fit, problem.model.untuned(), problem.y)
    verbs = {
        "likelihood": _log_likelihood,
        "gradient": with_gradient(_log_likelihood),
        "filter": _filter,
        "smooth": _smooth,
    }
    return peer_call(verbs[job.task], problem.model, problem.y)


def _run(model: Model, y: jax.Array) -> Any:
    F, Q, H, R, mean, cov = model
    if F is None:
        return jax_backend.ekf_filter(
            Q, R, mean, cov, y, jnp.zeros(len(y)), *f_and_h(model), None, None, None
        )
    return jax_backend.kalman_filter(F, H, Q, R, mean, cov, y)


def _log_likelihood(model: Model, y: jax.Array) -> jax.Array:
    return _run(model, y).log_likelihood


def _filter(model: Model, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    filtered = _run(model, y)
    return filtered.means, filtered.covs


def _smooth(model: Model, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    smoothed = jax_backend.rts_smoother(model.F, _run(model, y))
    return smoothed.means, smoothed.covs


def _fit(model: Model, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    fit = fit_noise(model.F, model.H, y, model.mean, model.cov, Q0=model.Q, R0=model.R)
    return fit.log_likelihood, fit.Q, fit.R


def _online(model: Model, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    tracker = KalmanFilter(model.F, model.H, model.Q, model.R, model.mean, model.cov)
    for row in y:
        tracker.predict()
        tracker.update(row)
    return tracker.x, tracker.P
