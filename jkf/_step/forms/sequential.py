"""The sequential update: one channel at a time, which is exact if their noises are independent.

References:
    Anderson and Moore, "Optimal Filtering", 1979, section 6.4.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._gaussian.spread import Spread
from jkf._linalg.products import matmul, outer
from jkf._step.protocols import Update
from jkf._xla.limits import UNROLLED_CHANNELS
from jkf._xla.loops import fold


def by_channel(
    update: Callable[[Spread, Array, Array, Array], Update],
    spread: Spread,
    H: Array,
    variances: Array,
    innovation: Array,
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
        return Update(
            so_far.shift + one.shift,
            one.spread,
            so_far.gain + outer(one.gain[:, 0], combination),
            so_far.sensitivity + outer(combination, sensitivity[0]),
            so_far.log_det + one.log_det,
            so_far.nis + one.nis,
            so_far.singular | one.singular,
            so_far.pinned + one.pinned,
        )

    zero, blank = jnp.zeros((), H.dtype), jnp.zeros_like(H)
    result = Update(
        jnp.zeros(n, H.dtype), spread, blank.T, blank, zero, zero, zero > 0, jnp.int32(0)
    )
    channels = (H, variances, innovation, jnp.asarray(np.eye(m, dtype=H.dtype)))
    return fold(step, result, channels, UNROLLED_CHANNELS)
