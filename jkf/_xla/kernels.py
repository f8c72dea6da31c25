"""Products, diagonals and sines, written so that the loop around them still fuses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._xla.flag import is_recent
from jkf._xla.limits import FUSED_STATES, FUSED_WORK

# Rows are padded to a multiple of this many entries. jaxlib 0.12 finishes a row that does not fill
# its vector registers with masked stores, which can take longer than all the arithmetic.
_LANES = 4 if is_recent() else 1


def matmul(a: Array, b: Array) -> Array:
    """Return a @ b, for matrices."""
    if a.shape[1] == 1:
        return a * b
    if min(len(a), b.shape[1]) == 1 and max(a.size, b.size) > FUSED_STATES**2:
        return matvec(a, b[:, 0])[:, None] if b.shape[1] == 1 else matvec(b.T, a[0])[None]
    if a.size * b.shape[1] > FUSED_WORK:
        if max(*a.shape, b.shape[1]) <= FUSED_STATES:
            return _in_pieces(a, b)
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    width = b.shape[1]
    spare = -width % _LANES if width > 2 else 0
    if spare and a.size * (width + spare) <= FUSED_WORK:
        wide = matmul(a, jnp.concatenate([b, b[:, :spare]], axis=1))
        return lax.optimization_barrier(wide)[:, :width]
    # Without barriers, XLA recomputes an operand's entries for every term that they appear in.
    a, b = lax.optimization_barrier(a), lax.optimization_barrier(b)
    return (a[:, :, None] * b[None, :, :]).sum(1)


def _in_pieces(a: Array, b: Array) -> Array:
    """Return a @ b, from equal groups of a's rows that are each small enough to fuse."""
    pieces = -(-len(a) // (FUSED_WORK // b.size))
    rows = -(-len(a) // pieces)
    groups = jnp.pad(a, ((0, pieces * rows - len(a)), (0, 0))).reshape(pieces, rows, -1)
    return lax.map(lambda group: matmul(group, b), groups).reshape(pieces * rows, -1)[: len(a)]


def matvec(a: Array, x: Array) -> Array:
    """Return a @ x, for a matrix and a vector."""
    if a.size > FUSED_STATES**2:
        return jnp.matmul(a, x, precision=lax.Precision.HIGHEST)
    return (a * x[None, :]).sum(1)


def main_diagonal(a: Array) -> Array:
    """Return the diagonal of a square matrix."""
    if len(a) > FUSED_STATES:
        return jnp.diagonal(a)
    # Indexing would be a gather, and the gradient of a gather is a scatter, which does not fuse.
    return jnp.where(np.eye(len(a), dtype=bool), a, 0).sum(1)


def once(array: Array) -> Array:
    """Return `array`, and make XLA compute it only once.

    XLA repeats an operation that it thinks cheap, sines included, wherever its result is used. It
    never repeats a sum, so this wraps the array in one. A barrier does not work on every version.
    """
    first = np.array([True, False]).reshape(2, *[1] * array.ndim)
    return jnp.where(first, array[None], 0).sum(0, dtype=array.dtype)


@jax.custom_jvp
def sin(angle: Array) -> Array:
    """Return the sine, computed once however many values and derivatives use it."""
    return once(lax.sin(angle))


@jax.custom_jvp
def cos(angle: Array) -> Array:
    """Return the cosine, computed once however many values and derivatives use it."""
    return once(lax.cos(angle))


sin.defjvps(lambda change, _, angle: change * cos(angle))
cos.defjvps(lambda change, _, angle: -change * sin(angle))
