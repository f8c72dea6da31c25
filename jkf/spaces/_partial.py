"""The error of an estimate when only some numbers of the true value are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg.factor import orthogonalise, unit_lower_inverse
from jkf._linalg.products import matvec
from jkf.spaces._space import Space, pull, push, usable


class PartialError(NamedTuple):
    """`error` is `basis @ minus(truth, mean)`, so its covariance is `basis P basis'`."""

    error: Array  # 0 where it is not known
    known: Array
    basis: Array


def partial_error(space: Space, truth: Array, mean: Array) -> PartialError:
    """Return the part of `minus(truth, mean)` that does not depend on the NaNs in `truth`.

    The unknown numbers could move the error along certain directions. Gaussian elimination finds
    the combinations of the error's components that those directions leave unchanged. Where the
    parts of a space are independent, these are the known parts' own components. In `SE3` with a
    position but no attitude, they are the plain error in position. A whole truth gives the
    identity for `basis`.
    """
    given = usable(space, ~jnp.isnan(truth))

    def direction(change: Array) -> Array:
        # The round trip removes what leaves the space, such as a change in a quaternion's length.
        change = push(space, mean, pull(space, mean, change))
        return pull(space, mean, jnp.where(given, 0, change))

    directions = jax.vmap(direction, out_axes=1)(jnp.diag((~given).astype(mean.dtype)))
    # A component is known if elimination leaves nothing of its row but rounding.
    rounding = jnp.finfo(mean.dtype).eps ** (4 / 3) * jnp.square(directions).sum(1)
    multipliers, _, lengths = orthogonalise(directions, len(directions), rounding)
    basis, known = unit_lower_inverse(multipliers), (lengths == 0) & given.any()
    error = matvec(basis, space.minus(jnp.where(given, truth, mean), mean))
    return PartialError(jnp.where(known, error, 0), known, basis)
