"""Rounding in the predictions, measured against the combination of states that a sensor reads.

Where states are nearly collinear, that combination is known far better than any one of them. A
factor or a diffuse start can hold such a belief. But each prediction rounds its mean and its
columns, much the same way on every row, and a long run adds that up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._gaussian.spread import Factored, PartlyDiffuse, Spread, projected_variances, variances_of
from jkf._linalg.factor import reciprocal, safe_sqrt
from jkf._linalg.householder import first_largest, pick
from jkf._linalg.products import diagonal, matmul, matvec
from jkf._step.protocols import Affine

_SHORT = 8  # rows of memory; until then nothing adds up, and the tests of one row suffice


def _read_variances(spread: Spread, H: Array) -> Array:
    """Return the diagonal of H P H', from factors where there are any, since P would cancel."""
    if isinstance(spread, PartlyDiffuse):
        return _read_variances(spread.finite, H) + jnp.square(matmul(H, spread.wide)).sum(1)
    if isinstance(spread, Factored):
        return jnp.square(matmul(H, spread.factor)).sum(1)
    return projected_variances(spread, H)


class Drift(NamedTuple):
    """The errors so far, in each row's worst channel."""

    squares: Array  # of the errors, in the standard deviations of what is read, fading with time
    memory: Array  # how many rows the filter still remembers

    @property
    def square(self) -> Array:
        """The squared error, if those of the rows add in full."""
        return self.squares * self.memory / 8

    def after(
        self, spread: Spread, spacings: Array, motion: Affine, sensor: Affine, seen: Array
    ) -> "Drift":
        """Return the drift with one more row, given its filtered spread and its mean's spacings."""
        spread, (_, F, Q), (_, H, R) = lax.stop_gradient((spread, motion, sensor))
        H, R = jnp.where(seen[:, None], H, 0), diagonal(R)
        read, eps = _read_variances(spread, H), float(jnp.finfo(F.dtype).eps)
        used = seen & (read > 0) & (R > 0)
        errors = spacings + eps * safe_sqrt(variances_of(spread))
        # Only a step that repeats to within rounding, as a trend's does, rounds the same way.
        step = jnp.abs(F - np.eye(len(F), dtype=F.dtype))
        steady = (step != 0).any(1) & (matvec(step, matvec(step, errors)) <= 2 * eps * errors)
        squares = matvec(H * H, jnp.where(steady, errors * errors, 0)) * reciprocal(read, used)
        # An error fades as readings correct it, and as new noise arrives.
        noise = projected_variances(Q, H) if Q.ndim == 2 else matvec(H * H, Q)
        fading = (read * reciprocal(R, used) + noise * reciprocal(read, used)) / 2
        kept = jnp.clip(1 - pick(fading, first_largest(squares)), 0, 1)
        square = jnp.where(self.memory > _SHORT, squares.max(), 0)
        return Drift(self.squares * kept * kept + square, self.memory * kept + used.any())
