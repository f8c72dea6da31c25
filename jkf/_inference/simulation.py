"""`simulate`: draws states and measurements from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.arrays import float64_advice, readable
from jkf._base.memory import require_room
from jkf._base.records import over_leading_axes
from jkf._base.types import InputsLike, PyTree
from jkf._base.verbs import verb
from jkf._base.warn import warn
from jkf._engine.failures import nan_if
from jkf._engine.precision import TOLERANCE, spacing
from jkf._engine.validity import invalid_model
from jkf._gaussian.covariance import standard_normal
from jkf._gaussian.spread import PartlyDiffuse
from jkf._linalg.factor import root, safe_sqrt
from jkf._linalg.products import block_product, diagonal, matvec, restrict
from jkf._model.data import inputs_for
from jkf._model.models import Model, require_model
from jkf._model.staged import staged
from jkf._model.system import System, is_flat, system
from jkf._model.wrappers import PerRun
from jkf._step.method import Plan, plan_for
from jkf._xla import control


@verb
def simulate(key: Array, model: Model, steps: int, u: InputsLike = None) -> tuple[Array, Array]:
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
    plan = plan_for(None, model, 1)
    states, measurements, bad, coarse = _simulate(
        key, staged(model, dtype, u, 1), u, plan, steps, dtype
    )
    warn_of_bad_draw(bad, coarse, dtype)
    return states, measurements


def warn_of_bad_draw(bad: Array, coarse: Array, dtype: np.dtype) -> None:
    """Warn of rows that are not finite, or of a state too `coarse` for its own motion."""
    rows = readable(bad)
    if rows is not None and rows.any():
        warn(
            f"jkf.simulate: row {rows.argmax()} is not finite. The state overflowed, or went where "
            "f or h is undefined, or a covariance or a probability is invalid. Use fewer steps, "
            "or keep the model stable and defined."
        )
    elif rows is not None and coarse:
        cure = f", or {float64_advice()}" if dtype == np.float32 else ""
        warn(
            "jkf.simulate: the state is so large that rounding is over a tenth of its change from "
            f"row to row. Subtract an origin from the prior's mean{cure}."
        )


def require_room_to_draw(checked: System, steps: int, dtype: np.dtype) -> None:
    """Refuse a run too long to be stored."""
    row = sum(equation.width + equation.noises for equation in (checked.motion, checked.sensor))
    require_room(
        f"jkf.simulate of {steps:,} steps",
        steps * row * dtype.itemsize,
        "Use fewer steps at a time, or jkf.monte_carlo, which keeps only averages.",
    )


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
def _simulate(
    key: Array, model: Model, u: PyTree, plan: Plan, steps: int, dtype: np.dtype
) -> tuple[Array, Array, Array, Array]:
    checked = system(model, u, steps, dtype)
    require_room_to_draw(checked, steps, dtype)
    states, measurements, present = draw(key, checked, u, steps)
    invalid = ~invalid_model(checked, plan, checked.varying).ok
    states, measurements = nan_if(invalid, (states, measurements))
    bad = ~jnp.isfinite(states).all(1) | (present & ~jnp.isfinite(measurements)).any(1)
    return states, measurements, bad, is_coarse(checked, u, states)


def is_coarse(system: System, u: PyTree, states: Array) -> Array:
    """Say whether rounding is large beside some state's motion and noise."""
    space = system.motion.space
    f = system.motion.at(*jax.tree.map(lambda a: a[0], (system.varying, u)))
    before = jnp.concatenate([states[:1], states[:-1]])
    squares = jnp.square(jax.vmap(space.minus)(states, before)).mean(0)
    if f.additive:  # a motion that is lost altogether shows no change
        squares = jnp.maximum(squares, diagonal(f.cov))
    spacings = jax.vmap(functools.partial(spacing, space))(states).mean(0)
    return ((squares > 0) & (spacings**2 > 4 * TOLERANCE**2 * squares)).any()


def noise_factor(cov: Array) -> Array:
    cov = restrict(cov, diagonal(cov) != jnp.inf, 0)
    return safe_sqrt(cov) if cov.ndim == 1 else over_leading_axes(root, cov.ndim - 2)(cov)


def draw(key: Array, system: System, u: InputsLike, steps: int) -> tuple[Array, Array, Array]:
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
        name: noise_factor(equation.constant[name])
        for name, equation in (("Q", motion), ("R", sensor))
        if name in equation.constant
    }

    def scaled(name: str, cov: Array, normals: Array) -> Array:
        factor = factors[name] if name in factors else noise_factor(cov)
        if factor.ndim == 3:
            return block_product(factor, normals)
        return factor * normals if factor.ndim == 1 else matvec(factor, normals)

    def step(x: Array, row: PyTree) -> tuple[Array, Any]:
        varying, u, normals = row
        f, h = motion.at(varying, u), sensor.at(varying, u)
        x = f(x, scaled("Q", f.cov, normals[: motion.noises]))
        y = h(x, scaled("R", h.cov, normals[motion.noises :]))
        if f.noise_enters:  # angles are wrapped when noise is added, but not otherwise
            x = f.target.plus(x, jnp.zeros(motion.size, x.dtype))
        present = jnp.ones(sensor.width, bool)
        if h.noise_enters:
            y = h.target.plus(y, jnp.zeros(sensor.size, y.dtype))
        elif is_flat(h.target):
            present = diagonal(h.cov) != jnp.inf
        return x, (x, jnp.where(present, y, jnp.nan), present)

    start = motion.space.plus(prior.mean, matvec(root(prior.cov), normals[: motion.size]))
    rows = system.varying, u, normals[motion.size :].reshape(steps, width)
    return control.scan(step, start, rows)[1]
