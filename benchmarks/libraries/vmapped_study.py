"""A Monte Carlo study as one writes it with `vmap` around a library that only filters.

It does jkf's work: it draws its normals in float32, and shares the runs between the cores.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.libraries import Call
from benchmarks.libraries.jitted import Verb, f_and_h
from benchmarks.problems import Model

PIECE = 512  # runs


def study(run_filter: Verb, model: Model, steps: int, runs: int) -> Call:
    """Return the call that makes the study. `runs` must be a multiple of `PIECE`."""
    piece = jax.jit(partial(_piece, run_filter, steps=steps, runs=PIECE))
    keys, model = list(jax.random.split(jax.random.key(0), runs // PIECE)), jax.device_put(model)
    compiled = piece.lower(keys[0], model).compile()

    def call() -> list[np.ndarray]:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            parts = list(pool.map(lambda key: jax.device_get(compiled(key, model)), keys))
        return [np.mean(statistic, axis=0) for statistic in zip(*parts, strict=True)]

    return call


def _piece(
    run_filter: Verb, key: jax.Array, model: Model, *, steps: int, runs: int
) -> tuple[jax.Array, ...]:
    """Return the bias, MSE, NEES and NIS at each step. `run_filter` gives means and covariances."""

    def one_run(key: jax.Array) -> tuple[jax.Array, ...]:
        states, y = _simulate(key, model, steps)
        mean, cov = run_filter(model, y)
        return mean - states, _squared_norm(mean - states, cov), _nis(model, mean, cov, y)

    error, nees, nis = jax.vmap(one_run)(jax.random.split(key, runs))
    return error.mean(0), jnp.einsum("rti,rtj->tij", error, error) / runs, nees.mean(0), nis.mean(0)


def _simulate(key: jax.Array, model: Model, steps: int) -> tuple[jax.Array, jax.Array]:
    # Noise is drawn in bulk: dynamax's own sampler splits keys at every step.
    f, h = f_and_h(model)
    start, process, sensor = (
        jax.random.normal(part, (*rows, len(cov)), np.float32) @ jnp.linalg.cholesky(cov).T
        for part, rows, cov in zip(
            jax.random.split(key, 3),
            ((), (steps,), (steps,)),
            (model.cov, model.Q, model.R),
            strict=True,
        )
    )
    _, states = jax.lax.scan(lambda x, w: (f(x) + w,) * 2, model.mean + start, process)
    return states, jax.vmap(h)(states) + sensor


def _nis(model: Model, mean: jax.Array, cov: jax.Array, y: jax.Array) -> jax.Array:
    # dynamax returns no innovations, so they are rebuilt from each row's previous belief.
    f, h = f_and_h(model)

    def innovation(x: jax.Array, P: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        F, H = jax.jacfwd(f)(x), jax.jacfwd(h)(f(x))
        return row - h(f(x)), H @ (F @ P @ F.T + model.Q) @ H.T + model.R

    mean = jnp.concatenate([model.mean[None], mean[:-1]])
    cov = jnp.concatenate([model.cov[None], cov[:-1]])
    return _squared_norm(*jax.vmap(innovation)(mean, cov, y))


def _squared_norm(error: jax.Array, cov: jax.Array) -> jax.Array:
    # Elimination in whole-array operations: LAPACK on millions of tiny matrices would take longer
    # than the filter that this study is meant to time.
    total = 0.0
    for _ in range(error.shape[-1]):
        total += error[:, 0] ** 2 / cov[:, 0, 0]
        ratios = cov[:, 1:, 0] / cov[:, :1, 0]
        error = error[:, 1:] - ratios * error[:, :1]
        cov = cov[:, 1:, 1:] - ratios[:, :, None] * cov[:, :1, 1:]
    return total
