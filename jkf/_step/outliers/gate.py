"""The chi-square gate, which skips a measurement that is too far from its prediction."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jkf._base import options
from jkf._base.arrays import float_type, on_device
from jkf._base.records import Record
from jkf._base.types import ArrayLike
from jkf._step.outliers.groups import read_groups
from jkf._xla.loops import row_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gate:
    """An outlier rule that skips a measurement whose NIS is past a chi-square quantile.

    A filter that has drifted finds good measurements surprising too, so a gate can lock it out.
    `StudentT` does not, and is the safer choice.

    Args:
        p: the probability with which a good measurement passes, such as 0.999.
        groups: a label for each channel. The channels that share a label are one sensor, which is
            judged alone. By default a row is judged as a whole.

    References:
        Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation",
        2001, section 5.4.
    """

    p: float
    groups: ArrayLike | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.p, jax.core.Tracer):
            raise TypeError("p must be a Python number, not traced. Pass a whole Method to jit.")
        p = options.probability("p", self.p, 0.999)
        vars(self).update(p=p, groups=read_groups(self.groups))

    def _prepare(self, channels: int) -> "GateLimits":
        return _limits(self.p, channels, float_type())


class GateLimits(Record):
    """A gate as a run uses it. Its limits are traced, so a new probability does not recompile."""

    limits: Array  # the NIS past which a measurement is skipped, by its number of channels

    only_skips = True

    def weigh(self, nis: Array, dof: Array) -> tuple[Array, Array]:
        limit = row_of(self.limits, dof).astype(nis.dtype)
        rejected = nis > limit
        # The cost keeps growing past the limit. If a skipped measurement were free, or had a fixed
        # cost, tuning could gain by shrinking the noise until the gate rejects all the data.
        limit, excess = jnp.where(rejected, limit, 1), jnp.where(rejected, nis, 1)
        cost = jnp.where(rejected, limit * (1 + jnp.log(excess / limit)), nis)
        return (~rejected).astype(nis.dtype), cost


@functools.lru_cache(maxsize=64)
def _limits(probability: float, channels: int, dtype: np.dtype) -> GateLimits:
    quantiles = scipy.special.chdtri(np.arange(1, channels + 1), 1 - probability)
    return GateLimits(on_device(np.array([np.inf, *quantiles], dtype)))
