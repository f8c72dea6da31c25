"""Missing channels: how they are left out of the innovation and of H and R."""

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg.products import diagonal, restrict
from jkf._model.system import Map, is_flat


def difference(h: Map, y: Array, present: Array, expected: Array) -> tuple[Array, Array]:
    """Return y minus `expected`, with 0 where y is missing, and the mask of what was seen."""
    error = h.target.minus(jnp.where(present, y, expected), expected)
    seen = present
    if not is_flat(h.target):
        # In a curved space an error component may depend on several numbers of y. Pass NaN
        # through `minus` to find the components that depend on a missing one.
        probe = lax.stop_gradient(expected)
        seen = present.all() | ~jnp.isnan(h.target.minus(jnp.where(present, probe, jnp.nan), probe))
    if not h.noise_enters:
        seen &= diagonal(h.cov) != jnp.inf
    return jnp.where(seen, error, 0), seen


def masked(H: Array, R: Array, seen: Array) -> tuple[Array, Array]:
    """Set H to 0 and R to 1 on missing channels, which then change no belief or likelihood."""
    return jnp.where(seen[:, None], H, 0), restrict(R, seen)
