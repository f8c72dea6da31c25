"""The sizes at which one way of computing becomes faster than another."""

import jax

# Up to this many multiplications, multiply-and-sum inside a fused loop is faster than a dot. From
# 4,096 on, XLA:CPU hands the sum to a library, and the loop no longer fuses.
FUSED_WORK = 4095
# A longer elimination stays a loop: unrolled, it compiles slowly and runs no faster.
UNROLLED_PIVOTS = 4
# The same limit for the channels of a sequential update, each of which is far more code.
UNROLLED_CHANNELS = 2
# A linear update whose H has fewer entries than this costs less than a branch around it.
CHEAP_UPDATE = 16
# A gradient that would store more than about this many numbers recomputes them instead.
STORED_NUMBERS = 4_000_000


def is_small(size: int) -> bool:
    """Say whether a loop over square matrices of this size can fuse."""
    return size**3 <= FUSED_WORK


def block_size() -> int:
    """Return how many sequences to vectorise together. On a CPU, many more no longer fuse."""
    return 32 if jax.default_backend() == "cpu" else 65_536
