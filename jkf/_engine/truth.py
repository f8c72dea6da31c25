"""True states, for tuning and checking against them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import HostOrDevice, cast, readable
from jkf._base.records import unseal
from jkf._base.types import ArrayLike
from jkf._linalg.factor import LDL, ldl
from jkf._linalg.products import diagonal, restrict, sandwich
from jkf._model.data import read_measurements
from jkf._model.system import is_flat
from jkf.spaces import Space
from jkf.spaces._partial import partial_error
from jkf.spaces._space import usable


def read_truth(
    truth: ArrayLike, shape: tuple[int, ...], dtype: np.dtype, space: Space | None
) -> tuple[HostOrDevice, bool]:
    """Return true states of the estimates' shape, and whether any may be known only in part."""
    states = read_measurements(truth, "truth")
    if shape[-1] == 1 and states.shape == shape[:-1]:
        states = states[..., None]
    if states.shape != shape:
        raise ValueError(
            f"truth must have the estimates' shape, {shape}, but it has {states.shape}. "
            "Give one state per row of y, with NaN rows where it is unknown."
        )
    values = readable(states)
    if values is None:
        return cast("truth", states, dtype), True
    given = ~np.isnan(values).reshape(-1, shape[-1])
    if not given.any():
        raise ValueError("truth is all NaN. Give at least one true state, or leave truth out.")
    partial = bool((given.any(1) & ~given.all(1)).any())
    if partial and space is not None:
        with jax.ensure_compile_time_eval():
            if not any(
                usable(unseal(space), jnp.asarray(row)).any() for row in np.unique(given, axis=0)
            ):
                raise ValueError(
                    "truth gives only part of a quaternion, which fixes no component of the error. "
                    "Give all four numbers, or another part of the state."
                )
    return cast("truth", states, dtype), partial


class StateError(NamedTuple):
    """Truth minus estimate. Unknown components have an error of 0 and a pivot of 0."""

    error: Array
    known: Array
    factors: LDL  # of the error's covariance; a pivot outside its range is 0 too
    basis: Array | None  # `error` is this times the whole error; None for the identity


def state_error(space: Space, truth: Array, mean: Array, cov: Array, partial: bool) -> StateError:
    """Compare one estimate with the truth. Unless `partial`, that is known wholly or not at all."""
    given, finite = ~jnp.isnan(truth), diagonal(cov) != jnp.inf
    if partial and not is_flat(space):
        error, known, basis = partial_error(space, truth, mean)
        return StateError(error, known, ldl(restrict(sandwich(basis, cov), known, 0)), basis)
    known = finite & (given if is_flat(space) else given.all())
    error = jnp.where(known, space.minus(jnp.where(given, truth, mean), mean), 0)
    return StateError(error, known, ldl(restrict(cov, known, 0)), None)
