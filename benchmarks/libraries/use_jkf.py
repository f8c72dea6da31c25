"""jkf, through its public names and with its default method."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jkf
from benchmarks import unicycle
from benchmarks.jobs import Job
from benchmarks.libraries import Call
from benchmarks.libraries.jitted import jitted, with_gradient
from benchmarks.problems import Model, Problem

_PLAIN, _MATMUL = unicycle.plain(jnp), unicycle.with_matmul(jnp)


def prepare(job: Job, problem: Problem) -> Call:
    spec, model, y = problem
    if spec.R == "diagonal":
        model = model._replace(R=np.diag(model.R))
    match job.task:
        case "likelihood" if spec.runs:  # from Python, where a batch uses every core
            ready, y = _build(jax.device_put(model)), jax.device_put(y)
            return lambda: jax.block_until_ready(jkf.log_likelihood(ready, y))
        case "likelihood":
            return jitted(_log_likelihood, model, y)
        case "gradient":
            return jitted(with_gradient(_log_likelihood), model, y)
        case "filter":
            return jitted(partial(_filter, variant=job.variant), model, y)
        case "smooth":
            return jitted(_smooth, model, y)
        case "study":
            return partial(_study, jax.random.key(0), _build(model), spec.steps, spec.runs)
        case "online":
            step = jax.jit(_step) if job.variant == "jit" else _step
            return partial(_online, step, _build(jax.device_put(model)), y)
        case "fit":
            return partial(_fit, _build(model.untuned()), y)


def _build(model: Model, variant: str | None = None) -> Any:
    R = jkf.PerStep(model.R) if model.R.ndim == 3 else model.R
    shared = {"Q": model.Q, "R": R, "prior": jkf.Gaussian(model.mean, model.cov)}
    if model.F is None:
        f, h = _MATMUL if variant == "matmul" else _PLAIN
        return jkf.NonlinearModel(f=f, h=h, **shared)
    return jkf.LinearModel(F=model.F, H=model.H, **shared)


def _log_likelihood(model: Model, y: jax.Array) -> jax.Array:
    return jkf.log_likelihood(_build(model), y)


def _filter(model: Model, y: jax.Array, variant: str | None) -> tuple[jax.Array, jax.Array]:
    method = jkf.Method(parallel=variant == "parallel")
    filtered = jkf.filter(_build(model, variant), y, method=method)
    return filtered.mean, filtered.cov


def _smooth(model: Model, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    smoothed = jkf.smooth(_build(model), y)
    return smoothed.mean, smoothed.cov


def _study(key: jax.Array, model: Any, steps: int, runs: int) -> tuple[jax.Array, ...]:
    study = jkf.monte_carlo(key, model, steps=steps, runs=runs, progress=False)
    return jax.block_until_ready((study.bias, study.mse, study.nees, study.nis))


def _step(model: Any, belief: Any, row: np.ndarray) -> Any:
    return jkf.update(model, jkf.predict(model, belief), row)[0]


def _online(step: Any, model: Any, y: np.ndarray) -> tuple[jax.Array, jax.Array]:
    belief = model.prior
    for row in y:
        belief = step(model, belief, row)
    return jax.block_until_ready((belief.mean, belief.cov))


def _fit(model: Any, y: np.ndarray) -> tuple[jax.Array, ...]:
    fit = jkf.tune(model, y, Q="full", R="full")
    return jax.block_until_ready((fit.log_likelihood, fit.params["Q"], fit.params["R"]))
