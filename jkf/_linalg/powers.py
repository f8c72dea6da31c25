"""High powers of a matrix by squaring, and the Lyapunov equation that they solve.

References:
    Smith, "Matrix equation XA + BX = C", SIAM Journal on Applied Mathematics 16(1), 1968.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg.factor import rounding
from jkf._linalg.products import diagonal, matmul
from jkf._xla import control


class Power(NamedTuple):
    """A matrix, and its diagonal less one: a slow mode's rate is lost to rounding in 1 + rate."""

    matrix: Array
    excess: Array

    @property
    def less_identity(self) -> Array:
        return jnp.where(np.eye(len(self.matrix), dtype=bool), self.excess[None, :], self.matrix)

    def transposed(self) -> "Power":
        return Power(self.matrix.T, self.excess)

    def squared(self) -> "Power":
        product, change = matmul(self.matrix, self.matrix), self.less_identity
        near_one = jnp.abs(self.excess) < 0.5
        excess = 2 * self.excess + (change * change.T).sum(1)
        return Power(
            jnp.where(
                np.eye(len(product), dtype=bool) & near_one[None, :], 1 + excess[None, :], product
            ),
            jnp.where(near_one, excess, diagonal(product) - 1),
        )


def carried(a: Array, x: Array) -> Array:
    """Return a x a', for any square x."""
    return matmul(matmul(a, x), a.T)


def most_squarings(dtype: np.dtype) -> int:
    """Return how many squarings take to zero any mode that decays by more than rounding."""
    return math.floor(math.log2(-math.log(jnp.finfo(dtype).tiny) / rounding(dtype)))


def sum_of_powers(a: Power, source: Array) -> tuple[Array, Array]:
    """Return the sum of a^k source a'^k over all k, and whether `a` is stable, as it must be."""

    def unfinished(loop: tuple[Array, Power, Array]) -> Array:
        # Square until the power underflows to zero. Any other threshold would depend on the units.
        return (loop[0] < most_squarings(source.dtype)) & (jnp.abs(loop[1].matrix).sum() > 0)

    def double(loop: tuple[Array, Power, Array]) -> tuple[Array, Power, Array]:
        count, power, total = loop
        return count + 1, power.squared(), total + carried(power.matrix, total)

    _, power, total = control.while_loop(unfinished, double, (jnp.int32(0), a, source))
    return total, (power.matrix == 0).all() & jnp.isfinite(total).all()


def solve_lyapunov(a: Power, source: Array) -> Array:
    """Solve x = a x a' + source for a stable `a`, with derivatives of every order.

    The answer is NaN if `a` is not stable.
    """

    def solve(a: Power, b: Array) -> Array:
        total, stable = sum_of_powers(a, b)
        return jnp.where(stable, total, jnp.nan)

    return lax.custom_linear_solve(
        lambda x: x - carried(a.matrix, x),
        source,
        solve=lambda _, b: solve(a, b),
        transpose_solve=lambda _, b: solve(a.transposed(), b),
    )
