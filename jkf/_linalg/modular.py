"""Linear algebra modulo a prime, which tells an exact zero from a tiny number.

A float is an integer times a power of two, so it has a residue modulo an odd prime. Sums and
products of residues are never rounded. A result that is exactly zero has the residue 0, and any
other has it only by a chance of 1 in 65,371.

Between calls, residues are held as floats, like every other number of a belief.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.saving import saved_as
from jkf._linalg.householder import first_largest
from jkf._xla import control

# The product of two residues fits in 32 bits, and no two powers of 2 in a float have one residue.
_PRIME = np.uint32(65371)


def _residues(matrix: Array) -> Array:
    """Return the entries' residues, all times one power of two. That changes no null space."""
    info = jnp.finfo(matrix.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(matrix), np.dtype(f"uint{info.bits}"))
    exponent = ((bits >> info.nmant) & (2**info.nexp - 1)).astype(np.uint32)
    significand = (((bits & (2**info.nmant - 1)) | 2**info.nmant) % _PRIME).astype(np.uint32)
    powers = np.array([pow(2, k, int(_PRIME)) for k in range(2**info.nexp)], np.uint32)
    powers[0] = 0  # XLA takes subnormal numbers for zero
    size = significand * jnp.asarray(powers)[exponent] % _PRIME
    return jnp.where(matrix < 0, (_PRIME - size) % _PRIME, size)


def _product(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None, :, :] % _PRIME).sum(1, dtype=np.uint32) % _PRIME


@saved_as("Subspace")
class Subspace(NamedTuple):
    """A subspace, by the residues of vectors that span it."""

    columns: Array
    removed: Array  # how many of the columns have been eliminated

    @staticmethod
    def of(columns: Array, removed: Array) -> "Subspace":
        """Return the span of these floating-point columns."""
        return Subspace(_residues(columns).astype(columns.dtype), removed.astype(columns.dtype))

    def image(self, matrix: Array) -> "Subspace":
        """Return all matrix @ x, for x in this subspace."""
        columns = _product(_residues(matrix), self.columns.astype(np.uint32))
        return self._replace(columns=columns.astype(matrix.dtype))

    def unseen_by(self, matrix: Array) -> "Subspace":
        """Return the part in which matrix @ x is zero."""

        def eliminate(columns: Array, row: Array) -> tuple[Array, Array]:
            seen = _product(row[None, :], columns)
            chosen = first_largest(seen[0])[None, :]
            pivot, column = seen.max(), jnp.where(chosen, columns, 0).max(1, keepdims=True)
            left = (columns * pivot % _PRIME + column * (_PRIME - seen) % _PRIME) % _PRIME
            return jnp.where(pivot > 0, left, columns), pivot > 0

        columns, found = control.scan(eliminate, self.columns.astype(np.uint32), _residues(matrix))
        return Subspace(columns.astype(matrix.dtype), self.removed + found.sum(dtype=matrix.dtype))

    def member(self) -> Array:
        """Return one arbitrary vector. Whatever `sees` any vector of the subspace sees this one."""
        weights = np.random.default_rng(0).integers(
            1, _PRIME, (self.columns.shape[1], 1), np.uint32
        )
        vector = _product(self.columns.astype(np.uint32), jnp.asarray(weights))
        return vector[:, 0].astype(self.columns.dtype)


def sees(matrix: Array, vector: Array) -> Array:
    """Mark the entries of matrix @ vector that are not exactly zero, given a vector of residues."""
    return _product(_residues(matrix), vector.astype(np.uint32)[:, None])[:, 0] != 0
