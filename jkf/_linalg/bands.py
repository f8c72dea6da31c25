"""Products with a matrix whose rows fall in groups that have only a few diagonals each.

Trends, seasons, cycles and ARIMA models all have such an F, so F P F' costs O(n^2), not O(n^3).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.saving import saved_as
from jkf._xla.kernels import matvec


@saved_as("Band")
class Band(NamedTuple):
    """Some consecutive rows of a square matrix, and where they may be other than zero."""

    start: int
    stop: int
    offsets: tuple[int, ...] | None  # of the diagonals, with 1 above the main one; None for all
    column: int | None = None  # one more column, which none of those diagonals crosses

    def moved(self, by: int) -> "Band":
        """Return the same band in a block that starts at this row and column."""
        column = None if self.column is None else self.column + by
        return Band(self.start + by, self.stop + by, self.offsets, column)


Bands = tuple[Band, ...]  # all the rows, in order


def pattern(bands: Bands) -> np.ndarray:
    """Mark the entries that may be other than zero."""
    index = np.arange(bands[-1].stop)
    offsets = index[None, :] - index[:, None]
    return np.concatenate(
        [
            np.isin(offsets[start:stop], offsets if own is None else own) | (index == column)
            for start, stop, own, column in bands
        ]
    )


def product(bands: Bands, F: Array, X: Array, axis: int = 0) -> Array:
    """Return F X, or with `axis=1` X F'."""
    n, other = len(F), 1 - axis

    def term(band: Band, offset: int) -> Array:
        rows = np.arange(band.start, band.stop)
        chosen = np.arange(n)[None, :] == rows[:, None] + offset
        weights = jnp.where(chosen, F[band.start : band.stop], 0).sum(1)
        first, end = band.start + offset, band.stop + offset
        inside = lax.slice_in_dim(X, max(first, 0), min(end, n), axis=axis)
        edges = max(-first, 0), max(end - n, 0)
        lines = jnp.pad(inside, [edges if k == axis else (0, 0) for k in range(2)])
        return jnp.expand_dims(weights, other) * lines

    def part(band: Band) -> Array:
        rows = F[band.start : band.stop]
        if band.offsets is None:
            return jnp.stack([matvec(X if axis else X.T, row) for row in rows], axis)
        terms = [term(band, offset) for offset in band.offsets]
        if band.column is not None:
            line = lax.index_in_dim(X, band.column, axis)
            terms.append(jnp.expand_dims(rows[:, band.column], other) * line)
        return sum(terms[1:], terms[0])

    return jnp.concatenate([part(band) for band in bands if band.stop > band.start], axis)


def sandwich(bands: Bands, F: Array, P: Array) -> Array:
    """Return F P F'."""
    return product(bands, F, product(bands, F, P), axis=1)
