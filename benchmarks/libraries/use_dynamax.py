"""dynamax. A diagonal R goes in as a matrix: its Woodbury path for a vector is slower here."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter, inference_ekf

from benchmarks import unicycle
from benchmarks.jobs import Job
from benchmarks.libraries import Call, refuse
from benchmarks.libraries.jitted import peer_call, with_gradient
from benchmarks.libraries.vmapped_study import study
from benchmarks.problems import Model, Problem

_f, _h = unicycle.plain(jnp)
# Its default jitter builds up along the unicycle's unobservable direction and spoils a long run.
inference_ekf.psd_solve = partial(inference_ekf.psd_solve, diagonal_boost=0.0)


def prepare(job: Job, problem: Problem) -> Call:
    refuse(job, "gaps", "online")
    spec, model, y = problem
    if job.task == "study":
        return study(_filter, model, spec.steps, spec.runs)
    verbs = {
        "likelihood": _log_likelihood,
        "gradient": with_gradient(_log_likelihood),
        "filter": _filter,
        "smooth": _smooth,
    }
    return peer_call(verbs[job.task], model, y)


def _params(model: Model) -> Any:
    # The prior is on x_1, and is moved there under `jit` because it depends on Q.
    if model.F is None:
        F = jax.jacfwd(_f)(model.mean)
        return ParamsNLGSSM(_f(model.mean), F @ model.cov @ F.T + model.Q, _f, model.Q, _h, model.R)
    F, Q, H, R, mean, cov = model.with_prior_on_first_row()
    return make_lgssm_params(mean, cov, F, Q, H, R, jnp.zeros(len(F)), None, jnp.zeros(len(H)))


def _log_likelihood(model: Model, y: jax.Array) -> jax.Array:
    run = extended_kalman_filter if model.F is None else lgssm_filter
    return run(_params(model), y).marginal_loglik


def _filter(model: Model, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    filtered = (extended_kalman_filter if model.F is None else lgssm_filter)(_params(model), y)
    return filtered.filtered_means, filtered.filtered_covariances


def _smooth(model: Model, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    smoothed = lgssm_smoother(_params(model), y)
    return smoothed.smoothed_means, smoothed.smoothed_covariances
