"""The sequential update: one channel at a time, which is exact if their noises are independent.

References:
    Anderson and Moore, "Optimal Filtering", 1979, section 6.4.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._gaussian.spread import Spread
from jkf._linalg.factor import ldl
from jkf._linalg.products import block_product, matmul, outer
from jkf._linalg.tangents import cancel
from jkf._step.forms.rounding import inherited, surviving
from jkf._step.protocols import Rounding, Update
from jkf._xla.limits import UNROLLED_CHANNELS
from jkf._xla.loops import fold

Updater = Callable[[Spread, Array, Array, Array], Update]


def decorrelated(update: Updater, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
    """Apply `update` to independent combinations of the channels. R is a matrix or its blocks."""
    _, combine, variances = jax.vmap(ldl)(R) if R.ndim == 3 else (a[None] for a in ldl(R))
    # Where R is singular, a combination that cancels must be exactly zero, so that S is singular.
    combined = cancel(block_product(combine, H), block_product(jnp.abs(combine), jnp.abs(H)), 4)
    one = update(spread, combined, variances.reshape(-1), block_product(combine, innovation))
    return one._replace(
        gain=block_product(combine.mT, one.gain.T).T,
        sensitivity=block_product(combine.mT, one.sensitivity),
    )


def by_channel(
    update: Updater, spread: Spread, H: Array, variances: Array, innovation: Array
) -> Update:
    """Apply `update` to each channel in turn. All share one linearisation point."""
    m, n = H.shape

    def step(so_far: Update, channel: tuple[Array, ...]) -> Update:
        row, variance, value, unit = channel
        left = value - (row * so_far.shift).sum()  # what the earlier channels do not explain
        one = update(so_far.spread, row[None], variance[None, None], left[None])
        # The whole row's gain needs `left` written as a combination of the row's innovations.
        combination = unit - matmul(row[None], so_far.gain)[0]
        sensitivity = one.sensitivity - matmul(matmul(one.sensitivity, so_far.gain), H)
        h, errors, gain = lax.stop_gradient((row[None], so_far.rounding.variances, one.gain))
        carried = inherited(errors, h, lax.stop_gradient(variance), one.pivots)
        # The errors are correlated after one update, and taken as independent they would compound.
        rounding = Rounding(
            jnp.minimum(surviving(errors, gain, h), errors) + one.rounding.variances,
            so_far.rounding.in_s + one.rounding.in_s + carried,
        )
        return Update(
            so_far.shift + one.shift,
            one.spread,
            so_far.gain + outer(one.gain[:, 0], combination),
            so_far.sensitivity + outer(combination, sensitivity[0]),
            so_far.log_det + one.log_det,
            so_far.nis + one.nis,
            so_far.singular | one.singular,
            so_far.pivots + unit * one.pivots,
            rounding,
        )

    zero, blank = jnp.zeros((), H.dtype), jnp.zeros_like(H)
    shift, pivots, exact = jnp.zeros(n, H.dtype), jnp.zeros(m, H.dtype), Rounding.none(H)
    result = Update(shift, spread, blank.T, blank, zero, zero, zero > 0, pivots, exact)
    channels = (H, variances, innovation, jnp.asarray(np.eye(m, dtype=H.dtype)))
    return fold(step, result, channels, UNROLLED_CHANNELS)._replace(pinned=0)
