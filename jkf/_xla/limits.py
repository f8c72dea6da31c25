"""The sizes at which one way of computing becomes faster than another."""

import jax

# Up to this many multiplications, multiply-and-sum inside a fused loop is faster than a dot. From
# 4,096 on, XLA:CPU hands the sum to a library, and the loop no longer fuses.
FUSED_WORK = 4095
# A loop fuses while its body touches under 1 MiB. That is about this many operands' entries.
FUSED_NUMBERS = 250_000
# Up to this many states, a larger product is done a few rows at a time, so that the loop still
# fuses. Past it the library is faster, although the loop then runs one operation at a time.
FUSED_STATES = 24
# A longer elimination stays a loop: unrolled, it compiles slowly and runs no faster.
UNROLLED_PIVOTS = 4
# The same limit for the channels of a sequential update, each of which is far more code.
UNROLLED_CHANNELS = 2
# Up to this size, a traced covariance is tested entry by entry. LAPACK tests a larger one.
ENTRYWISE_TEST = 6
# A linear update whose H has fewer entries than this costs less than a branch around it.
CHEAP_UPDATE = 16
# A gradient that would store more than about this many numbers recomputes them instead.
STORED_NUMBERS = 4_000_000
# `vmap` takes this many runs at once on a CPU. With many more, a gradient's loop no longer fuses.
MAPPED_RUNS = 32
# Runs that share no work gain from `vmap` only if no product has more multiplications than this.
TINY_PRODUCT = 4
# Fewer rows than this, over all runs, do not repay the longer compilation with the runs last.
FEWEST_ROWS_LAID_OUT = 2**14
# That layout is no faster than one run at a time unless a block can hold this many.
NARROWEST_BLOCK = 16
# A batch is cut into pieces for the cores. Each must take far longer than the call that starts it.
ROWS_IN_A_PIECE = 2**16
MOST_PIECES = 64


def is_small(size: int) -> bool:
    """Say whether a product of square matrices of this size fuses in one piece."""
    return size**3 <= FUSED_WORK


def block_size() -> int:
    """Return the most runs to vectorise together. On a CPU, a loop over more seldom fuses."""
    return 64 if jax.default_backend() == "cpu" else 65_536
