"""Reads what the ready-made models are given: their constants, and one row of `u`."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jkf._base.arrays import as_floats, require_finite
from jkf._base.types import ArrayLike, PyTree
from jkf._gaussian.gaussian import Gaussian
from jkf._model.wrappers import PerRun


def finite(name: str, value: ArrayLike) -> Array:
    """Return a constant as an array with no NaN or infinity."""
    array = as_floats(name, value)
    require_finite(name, array)
    return array


def scalar(name: str, value: ArrayLike, fix: str = "") -> Array:
    """Return a constant that must be one finite number."""
    array = finite(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but it has shape {array.shape}.{fix}")
    return array


def require_prior(prior: Gaussian, width: int, state: str) -> None:
    """Refuse a prior that is not the Gaussian of one state of `width` numbers."""
    if isinstance(prior, PerRun):
        raise TypeError(
            "prior cannot be a PerRun here. Build the model with one Gaussian, and then use "
            "model.replace(prior=jkf.PerRun(...)), with covariances in the model's state_space."
        )
    if not isinstance(prior, Gaussian):
        raise TypeError(f"prior must be a jkf.Gaussian(mean, cov), not a {type(prior).__name__}.")
    if prior.mean.shape != (width,):
        raise ValueError(f"prior must be of {state}, but its mean has shape {prior.mean.shape}.")


# The errors below are raised inside f or h. The caller puts them in a sentence, with a full stop.


def columns(u: PyTree) -> Mapping[str, Array]:
    """Return one row of inputs by name."""
    named = u._asdict() if hasattr(u, "_asdict") else u
    if not isinstance(named, Mapping):
        raise TypeError('this model takes u as a dict, as in {"omega": ..., "dt": ...}')
    return named


def read(u: PyTree, name: str, otherwise: str = "", shape: tuple[int, ...] = ()) -> Array:
    """Return one input of a row. `otherwise` ends the advice that is given if it is absent."""
    named = columns(u)
    if name not in named:
        raise ValueError(f"u has no {name!r}, only {sorted(named)}. Add it{otherwise}")
    if jnp.shape(named[name]) == shape:
        return named[name]
    if shape:
        raise ValueError(f"u[{name!r}] must have shape (T, {shape[0]}). Give one column per axis")
    raise ValueError(f"u[{name!r}] must hold one number a row, shape (T,). Flatten it")


def time_step(u: PyTree, otherwise: str = "") -> Array:
    """Return u["dt"]. A negative step becomes NaN, so that the run fails at that row."""
    step = read(u, "dt", otherwise)
    return jnp.where(step < 0, jnp.nan, step)


def root_of_step(dt: Array) -> Array:
    """Return sqrt(dt), with a finite derivative at dt = 0, which simultaneous readings have."""
    return jnp.where(dt > 0, jnp.sqrt(jnp.where(dt > 0, dt, 1)), 0)
