"""Cuts a large batch into pieces, so that each core can take one at a time.

The cuts depend on the data alone, and one compiled function serves every piece. So a result is the
same to the last bit on any number of cores.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.records import assemble, fields_of, is_traced, is_tracing, static
from jkf._base.threads import cores, joined_from_threads
from jkf._base.types import PyTree
from jkf._model.data import Data
from jkf._xla.limits import MOST_PIECES, ROWS_IN_A_PIECE, block_size
from jkf._xla.staging import holds_unstaged

Result = TypeVar("Result")


class Piece(Data):
    """A whole batch, of which `each_sequence` is to run only `size` sequences.

    Checks and error messages therefore still see the batch as the user gave it.
    """

    first: Array  # the first sequence that no earlier piece has
    size: int = static()

    @property
    def start(self) -> Array:
        """The first sequence that is run. To have the same size, the last piece starts early."""
        return jnp.minimum(self.first, self.runs - self.size)

    @property
    def is_new(self) -> Array:
        """Which of the sequences that are run belong to no earlier piece."""
        return self.start + jnp.arange(self.size) >= self.first

    def cut(self, arrays: PyTree) -> PyTree:
        """Return this piece of arrays that have the batch's axis first."""
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, self.start, self.size), arrays)


def piece_count(rows: int, most: int) -> int:
    """Return how many calls to make for so many rows. A power of two suits most machines."""
    return 2 ** max(0, min(rows // ROWS_IN_A_PIECE, most, MOST_PIECES).bit_length() - 1)


def pieces_of(data: Data, shares_work: bool, *others: PyTree) -> list[Piece]:
    """Cut a batch up. The list is empty if that would not pay, or cannot be done here.

    Args:
        data: the batch.
        shares_work: whether its sequences have one covariance, which each piece must repeat.
        *others: the other arguments of the call.
    """
    if data.y.ndim != 3 or not _runs_here((data, others)):
        return []
    runs, block = data.runs, block_size()
    most = max(runs // block, 1 if shares_work else min(runs, 2))
    count = piece_count(runs * data.steps // (4 if shares_work else 1), most)
    if count < 2:
        return []
    size = -(-runs // count)
    if runs >= 8 * block:  # whole blocks, so that only the last piece repeats any sequence
        size = block * -(-size // block)
    fields = fields_of(data)
    return [assemble(Piece, **fields, first=np.int32(k), size=size) for k in range(0, runs, size)]


def _runs_here(arguments: PyTree) -> bool:
    """Say whether a call with these arguments would run at once, on one CPU device."""
    if is_traced(arguments) or is_tracing() or holds_unstaged(arguments):
        return False
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    spread = not jax.sharding.get_abstract_mesh().empty or any(len(a.devices()) > 1 for a in arrays)
    return jax.default_backend() == "cpu" and not spread


def on_every_core(
    function: Callable[..., Result], pieces: list[Piece], arguments: Callable[[Piece], PyTree]
) -> Result:
    """Call a jitted `function(*arguments(piece))` for each piece, and join the results' rows."""
    runs, size = pieces[0].runs, pieces[0].size
    places = [slice(first, min(first + size, runs)) for first in range(0, runs, size)]
    return joined_from_threads(function, list(map(arguments, pieces)), places, cores())
