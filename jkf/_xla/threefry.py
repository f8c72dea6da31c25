"""JAX's default random bits, as one expression that XLA:CPU vectorises.

JAX's own CPU version is a loop over the rounds, each of which passes all the numbers through
memory. The bits are the same.

References:
    Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", SC11, 2011.
"""

import math

import jax
import numpy as np
from jax import Array, lax

from jkf._xla.kernels import once

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def applies(keys: Array, shape: tuple[int, ...], bit_width: int) -> bool:
    """Say whether `bits` gives what JAX would."""
    usual = getattr(jax.config, "jax_threefry_partitionable", True) and bit_width == 32
    small = keys.ndim == 1 and math.prod(shape) < 2**32
    return usual and small and str(jax.random.key_impl(keys)) == "threefry2x32"


def bits(keys: Array, shape: tuple[int, ...]) -> Array:
    """Return `jax.random.bits(key, shape, "uint32")` for each of the keys, along a last axis."""
    whole = (math.prod(shape), len(keys))
    first, second = jax.random.key_data(keys).T
    words = [lax.broadcast(word, whole[:1]) for word in (first, second, first ^ second ^ _PARITY)]
    # Each number encrypts its own position, whose upper word is 0.
    a, b = words[0], words[1] + lax.broadcasted_iota(np.uint32, whole, 0)
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a += b
            b = a ^ ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn)))
        a, b = a + words[group % 3], b + words[(group + 1) % 3] + np.uint32(group)
    return once(a ^ b).reshape(*shape, len(keys))
