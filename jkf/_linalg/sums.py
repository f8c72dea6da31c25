"""Long sums that keep their digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.types import PyTree


class Sum(NamedTuple):
    """A running total of arrays or pytrees, with Kahan's compensation in float32.

    References:
        Kahan, "Further remarks on reducing truncation errors", Communications of the ACM, 1965.
    """

    value: PyTree
    compensation: PyTree  # the rounding error of `value`, which the next addition makes good

    @staticmethod
    def zeros_like(tree: PyTree) -> "Sum":
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), tree)
        return Sum(zeros, zeros)

    def add(self, terms: PyTree) -> "Sum":
        def add_leaf(value: Array, error: Array, term: Array) -> tuple[Array, Array]:
            if value.dtype != np.float32:
                return value + term, error
            term = term + error
            total = value + term
            error = lax.stop_gradient(term - (total - value))
            return total, jnp.where(jnp.isfinite(error), error, 0)

        pairs = jax.tree.map(add_leaf, self.value, self.compensation, terms)
        return Sum(
            *jax.tree.transpose(jax.tree.structure(terms), jax.tree.structure((0, 0)), pairs)
        )
