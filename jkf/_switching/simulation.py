"""`simulate` for a `SwitchingModel`: draw the modes, then each row from its mode's model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base import options
from jkf._base.types import InputsLike, PyTree
from jkf._engine.failures import nan_if
from jkf._gaussian.covariance import standard_normal
from jkf._inference.simulation import (
    is_coarse,
    noise_factor,
    require_room_to_draw,
    warn_of_bad_draw,
)
from jkf._linalg.factor import root
from jkf._linalg.products import block_product, diagonal, matvec
from jkf._model.system import Map, is_flat
from jkf._model.wrappers import PerRun
from jkf._step.method import Plan
from jkf._switching.bank import Bank, inputs_for, plan_for, staged, system
from jkf._switching.chain import is_distribution
from jkf._switching.driver import invalid_bank
from jkf._switching.model import SwitchingModel, drawn_modes
from jkf._xla import control


def simulate(
    key: Array, model: SwitchingModel, steps: int, u: InputsLike = None
) -> tuple[Array, Array]:
    """Draw one run's states and measurements."""
    key, steps = options.random_key(key), options.count("steps", steps)
    if isinstance(u, PerRun):
        raise TypeError(
            "u cannot be a PerRun: simulate draws one run. Use jax.vmap over key and u."
        )
    u, dtype = inputs_for(model, u, (steps,))
    ready, plan = staged(model, dtype, u, 1), plan_for(None, model, 1)
    states, measurements, bad, coarse = _simulate(key, ready, u, plan, steps, dtype)
    warn_of_bad_draw(bad, coarse, dtype)
    return states, measurements


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
def _simulate(
    key: Array, model: SwitchingModel, u: PyTree, plan: Plan, steps: int, dtype: np.dtype
) -> tuple[Array, Array, Array, Array]:
    bank = system(model, u, steps, dtype)
    require_room_to_draw(bank.modes[0], steps, dtype)
    states, measurements, present = _draw(key, bank, u, steps)
    states, measurements = nan_if(
        ~invalid_bank(bank, plan, bank.varying).ok, (states, measurements)
    )
    bad = ~jnp.isfinite(states).all(1) | (present & ~jnp.isfinite(measurements)).any(1)
    return states, measurements, bad, is_coarse(bank.modes[0], u, states)


def _noisy(g: Map, size: int, factor: Array | None, x: Array, normals: Array) -> Array:
    """Return g's image of x, with noise made from unit normals."""
    factor, normals = noise_factor(g.cov) if factor is None else factor, normals[: g.noises]
    if factor.ndim == 3:
        value = g(x, block_product(factor, normals))
    else:
        value = g(x, factor * normals if factor.ndim == 1 else matvec(factor, normals))
    # Angles are wrapped when noise is added, but not otherwise.
    return g.target.plus(value, jnp.zeros(size, x.dtype)) if g.noise_enters else value


def draw(key: Array, bank: Bank, u: InputsLike, steps: int) -> tuple[Array, Array, None]:
    """Return one run for a study. No mask serves every run, as the gaps may depend on the mode."""
    states, measurements, _ = _draw(key, bank, u, steps)
    valid = is_distribution(bank.transition_in(bank.varying)) & is_distribution(bank.chances.values)
    return nan_if(~valid, states), measurements, None  # the study counts such a run as failed


def _draw(key: Array, bank: Bank, u: InputsLike, steps: int) -> tuple[Array, Array, Array]:
    """Return one run's states and measurements, and the channels that this run has."""
    transition, size = bank.transition_in(bank.varying), bank.motion.size
    first, modes = drawn_modes(key, bank.chances.values, transition, steps)
    in_f = max(mode.motion.noises for mode in bank.modes)
    width = in_f + max(mode.sensor.noises for mode in bank.modes)
    normals = standard_normal(jax.random.split(key)[1], (size + steps * width,), transition.dtype)

    def step_in(k: int) -> PyTree:
        constant = bank.modes[k].motion.constant | bank.modes[k].sensor.constant
        factors = {name: noise_factor(constant[name]) for name in "QR" if name in constant}

        def step(x: Array, varying: PyTree, u: PyTree, normals: Array) -> tuple[Array, ...]:
            f, h = bank.maps(k, varying, u)
            x = _noisy(f, size, factors.get("Q"), x, normals[:in_f])
            y = _noisy(h, bank.sensor.size, factors.get("R"), x, normals[in_f:])
            present = jnp.ones(len(y), bool)
            if not h.noise_enters and is_flat(h.target):
                present = diagonal(h.cov) != jnp.inf
            return x, jnp.where(present, y, jnp.nan), present

        return step

    branches = [step_in(k) for k in range(len(bank.modes))]

    def step(x: Array, row: PyTree) -> tuple[Array, PyTree]:
        drawn = lax.switch(row[0], branches, x, *row[1:])
        return drawn[0], drawn

    starts = [
        bank.motion.space.plus(mode.prior.mean, matvec(root(mode.prior.cov), normals[:size]))
        for mode in bank.modes
    ]
    rows = modes, bank.varying, u, normals[size:].reshape(steps, width)
    return control.scan(step, jnp.stack(starts)[first], rows)[1]
