"""`simulate`: draws states and measurements from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.memory import require_room
from jkf._base.warn import warn
from jkf._gaussian.covariance import standard_normal
from jkf._gaussian.spread import PartlyDiffuse
from jkf._linalg.factor import root, safe_sqrt
from jkf._linalg.products import diagonal, matvec, restrict
from jkf._model.data import inputs_for
from jkf._model.models import Model, require_model
from jkf._model.staged import staged
from jkf._model.system import System, is_flat, system
from jkf._model.wrappers import PerRun


def simulate(key: Array, model: Model, steps: int, u: Any = None) -> tuple[Array, Array]:
    """Draw one run from a model.

    Singular covariances are fine, and the draw can be differentiated in any direction that keeps
    their rank. A channel of infinite variance is drawn as NaN: missing.

    Args:
        key: a JAX random key. Use `jax.vmap` over keys for many runs.
        model: a model with a Gaussian prior.
        steps: the number of rows, T.
        u: inputs with T rows.

    Returns:
        The states x_1 to x_T, (T, n), and the measurements, (T, m).
    """
    key, steps = options.random_key(key), options.count("steps", steps)
    require_model(model)
    if isinstance(u, PerRun):
        raise TypeError(
            "u cannot be a PerRun: simulate draws one run. Use jax.vmap over key and u."
        )
    u, dtype = inputs_for(model, u, (steps,))
    states, measurements, bad = _simulate(key, staged(model, dtype, u, 1), u, steps, dtype)
    rows = readable(bad)
    if rows is not None and rows.any():
        warn(
            f"jkf.simulate: row {rows.argmax()} is not finite. The state overflowed, or went where "
            "f or h is undefined; use fewer steps, or keep the model stable and defined."
        )
    return states, measurements


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
def _simulate(
    key: Array, model: Model, u: Any, steps: int, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    checked = system(model, u, steps, dtype)
    row = sum(equation.width + equation.noises for equation in (checked.motion, checked.sensor))
    require_room(
        f"jkf.simulate of {steps:,} steps",
        steps * row * dtype.itemsize,
        "Use fewer steps at a time, or jkf.monte_carlo, which keeps only averages.",
    )
    states, measurements, present = draw(key, checked, u, steps)
    bad = ~jnp.isfinite(states).all(1) | (present & ~jnp.isfinite(measurements)).any(1)
    return states, measurements, bad


def _noise_factor(cov: Array) -> Array:
    cov = restrict(cov, diagonal(cov) != jnp.inf, 0)
    return safe_sqrt(cov) if cov.ndim == 1 else root(cov)


def draw(key: Array, system: System, u: Any, steps: int) -> tuple[Array, Array, Array]:
    """Return one run's states and measurements, and the channels that every run has."""
    prior, motion, sensor = system.prior, system.motion, system.sensor
    if isinstance(prior._spread, PartlyDiffuse):
        raise ValueError(
            "The model's prior is Diffuse, and an unknown state cannot be drawn. Simulate from "
            "model.replace(prior=jkf.Gaussian(mean, cov)); in a study, pass that as source."
        )
    width = motion.noises + sensor.noises
    normals = standard_normal(key, (motion.size + steps * width,), prior.mean.dtype)
    factors = {
        name: _noise_factor(equation.constant[name])
        for name, equation in (("Q", motion), ("R", sensor))
        if name in equation.constant
    }

    def scaled(name: str, cov: Array, normals: Array) -> Array:
        factor = factors[name] if name in factors else _noise_factor(cov)
        return factor * normals if factor.ndim == 1 else matvec(factor, normals)

    def step(x: Array, row: Any) -> tuple[Array, Any]:
        varying, u, normals = row
        f, h = motion.at(varying, u), sensor.at(varying, u)
        x = f(x, scaled("Q", f.cov, normals[: motion.noises]))
        y = h(x, scaled("R", h.cov, normals[motion.noises :]))
        if f.noise_enters:  # adding noise wraps the angles, and entering it does not
            x = f.target.plus(x, jnp.zeros(motion.size, x.dtype))
        present = jnp.ones(sensor.width, bool)
        if h.noise_enters:
            y = h.target.plus(y, jnp.zeros(sensor.size, y.dtype))
        elif is_flat(h.target):
            present = diagonal(h.cov) != jnp.inf
        return x, (x, jnp.where(present, y, jnp.nan), present)

    start = motion.space.plus(prior.mean, matvec(root(prior.cov), normals[: motion.size]))
    return lax.scan(step, start, (system.varying, u, normals[motion.size :].reshape(steps, width)))[
        1
    ]
