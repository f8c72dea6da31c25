"""True states, for tuning and checking against them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import cast, readable
from jkf._linalg.factor import LDL, ldl
from jkf._linalg.products import diagonal, restrict
from jkf._model.data import read_measurements
from jkf._model.system import is_flat
from jkf.spaces import Space


def read_truth(truth: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Return true states of the estimates' shape, with NaN where they are unknown."""
    states = read_measurements(truth, "truth")
    if shape[-1] == 1 and states.shape == shape[:-1]:
        states = states[..., None]
    if states.shape != shape:
        raise ValueError(
            f"truth must have the estimates' shape, {shape}, but it has {states.shape}. "
            "Give one state per row of y, with NaN rows where it is unknown."
        )
    values = readable(states)
    if values is not None and np.isnan(values).all():
        raise ValueError("truth is all NaN. Give at least one true state, or leave truth out.")
    return cast("truth", states, dtype)


def state_error(space: Space, truth: Array, mean: Array, cov: Array) -> tuple[Array, Array, LDL]:
    """Return truth minus estimate, which components are known, and their covariance's factors.

    Unknown components have an error of 0 and a pivot of 0, as do those outside the range of `cov`.
    """
    given = ~jnp.isnan(truth)
    known = given if is_flat(space) else jnp.full(len(cov), given.all())
    known &= diagonal(cov) != jnp.inf
    error = jnp.where(known, space.minus(jnp.where(given, truth, mean), mean), 0)
    return error, known, ldl(restrict(cov, known, 0))
