"""statsmodels' Cython filter, storing only what is asked for.

It stops updating P once that has settled. Its univariate filter is the faster for a diagonal R.
"""

from functools import partial
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother
from statsmodels.tsa.statespace.mlemodel import MLEModel

from benchmarks.jobs import Job
from benchmarks.libraries import Call, refuse
from benchmarks.problems import Model, Problem


def prepare(job: Job, problem: Problem) -> Call:
    refuse(job, "EKF", "online", "study")
    spec, model, y = problem
    if job.task == "fit":
        return _NoiseModel(model.untuned(), y, roots=True).tune
    if job.task == "gradient":
        noise = _NoiseModel(model, y, roots=False)
        noise.ssm.tolerance = 1e-25  # by default it stops updating P before P's derivative settles
        return noise.value_and_gradient
    system = kalman_smoother.KalmanSmoother(spec.channels, spec.states)
    system.bind(y)
    system.filter_univariate = spec.R == "diagonal"
    _assign(system, model)
    if job.task == "likelihood":
        return system.loglike
    return partial(_filter if job.task == "filter" else _smooth, system)


def _assign(system: Any, model: Model) -> None:
    F, Q, H, R, mean, cov = model.with_prior_on_first_row()
    system["transition"], system["selection"], system["state_cov"] = F, np.eye(len(F)), Q
    system["design"], system["obs_cov"] = H, R.T
    system.initialize_known(mean, cov)


def _filter(system: Any) -> tuple[np.ndarray, np.ndarray]:
    unwanted = kalman_filter.MEMORY_CONSERVE ^ kalman_filter.MEMORY_NO_FILTERED
    filtered = system.filter(conserve_memory=unwanted)
    return filtered.filtered_state.T, filtered.filtered_state_cov.T


def _smooth(system: Any) -> tuple[np.ndarray, np.ndarray]:
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    smoothed = system.smooth(smoother_output=wanted, update_filter=False)
    return smoothed.smoothed_state.T, smoothed.smoothed_state_cov.T


class _NoiseModel(MLEModel):
    """The parameters are the lower triangles of Q and R, or of their Cholesky factors."""

    def __init__(self, model: Model, y: np.ndarray, roots: bool) -> None:
        super().__init__(y, k_states=len(model.Q))
        self._model, self._roots = model, roots
        matrices = [np.linalg.cholesky(cov) if roots else cov for cov in (model.Q, model.R)]
        self._start = np.concatenate([a[np.tril_indices(len(a))] for a in matrices])

    def update(self, params: np.ndarray, **options: Any) -> None:
        Q, R = self._noise(super().update(params, **options))
        _assign(self.ssm, self._model._replace(Q=Q, R=R))

    def tune(self) -> tuple[float, np.ndarray, np.ndarray]:
        # return_params skips a last smoothing pass and the standard errors, as jkf does.
        params = self.fit(self._start, maxiter=500, disp=False, return_params=True)
        return self.loglike(params), *self._noise(params)

    def value_and_gradient(self) -> tuple[float, list[np.ndarray]]:
        """`score` takes a complex step in each parameter, so it runs the filter once for each."""
        return self.loglike(self._start), self._triangles(self.score(self._start))

    def _triangles(self, params: np.ndarray) -> list[np.ndarray]:
        n, m = len(self._model.Q), len(self._model.R)
        matrices = [np.zeros((size, size), params.dtype) for size in (n, m)]
        for matrix, part in zip(matrices, np.split(params, [n * (n + 1) // 2]), strict=True):
            matrix[np.tril_indices(len(matrix))] = part
        return matrices

    def _noise(self, params: np.ndarray) -> list[np.ndarray]:
        lowers = self._triangles(params)
        return [a @ a.T if self._roots else a + np.tril(a, -1).T for a in lowers]
