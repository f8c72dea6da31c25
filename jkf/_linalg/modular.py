"""Linear algebra modulo a prime, which tells an exact zero from a tiny number.

A float is an integer times a power of two, so it has a residue modulo an odd prime. Sums and
products of residues are never rounded. A result that is exactly zero has the residue 0, and any
other has it only by a chance of 1 in 65,371.

Between calls, residues are held as floats, like every other number of a belief.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg.least_squares import first_largest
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


def span_of(columns: Array) -> Array:
    """Return the residues of vectors that span a subspace."""
    return _residues(columns).astype(columns.dtype)


def image(matrix: Array, span: Array) -> Array:
    """Return the span of matrix @ x, for x in `span`."""
    return _product(_residues(matrix), span.astype(np.uint32)).astype(span.dtype)


def unseen_by(matrix: Array, span: Array) -> Array:
    """Return the part of `span` in which matrix @ x is zero."""

    def eliminate(columns: Array, row: Array) -> tuple[Array, None]:
        seen = _product(row[None, :], columns)
        chosen = first_largest(seen[0])[None, :]
        pivot, column = seen.max(), jnp.where(chosen, columns, 0).max(1, keepdims=True)
        left = (columns * pivot % _PRIME + column * (_PRIME - seen) % _PRIME) % _PRIME
        return jnp.where(pivot > 0, left, columns), None

    return control.scan(eliminate, span.astype(np.uint32), _residues(matrix))[0].astype(span.dtype)
