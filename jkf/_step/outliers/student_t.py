"""The Student-t rule, which weakens a surprising measurement but never skips it."""

import dataclasses
import functools
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jkf._base.arrays import float_type, on_device
from jkf._base.records import Record
from jkf._base.types import ArrayLike
from jkf._step.outliers.groups import read_groups
from jkf._xla.loops import row_of

# The share of a right model's readings that keep their whole weight. Weakening ordinary readings
# would make the filter lag, so that its innovations correlate and tuning overestimates Q.
_UNTOUCHED = 0.99


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StudentT:
    """An outlier rule that weakens a surprising measurement, and never skips one.

    A reading of m channels whose NIS is d updates the filter as if S were S / w, where

        w = (dof + m) / (dof + m + e),    e = d max(0, 1 - q / d)^3

    and q is the 99% quantile of d. So ordinary readings get the Kalman update, and far ones the
    weight of a Student-t distribution, which falls as (dof + m) / d. In the log-likelihood, d
    becomes d - e - (dof + m) log w: a Gaussian centre, with the tails of that distribution.

    Args:
        dof: the degrees of freedom. Fewer means heavier tails; 4 is a good start.
        groups: a label for each channel. The channels that share a label are one sensor, which is
            judged alone. By default a row is judged as a whole.

    References:
        Lange, Little and Taylor, "Robust statistical modeling using the t distribution", Journal
        of the American Statistical Association 84(408), 1989.
    """

    dof: float
    groups: ArrayLike | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.dof, jax.core.Tracer):
            raise TypeError("dof must be a Python number, not traced. Pass a whole Method to jit.")
        is_scalar = isinstance(self.dof, jax.Array) and not self.dof.ndim
        if isinstance(self.dof, bool) or not (is_scalar or isinstance(self.dof, numbers.Real)):
            raise TypeError(f"dof must be a number, such as 4, not {self.dof!r:.60}.")
        if not 0 < self.dof < math.inf:
            raise ValueError(
                f"dof must be positive and finite, such as 4, not {self.dof!r}. For Gaussian "
                "noise, leave outliers out."
            )
        vars(self).update(dof=float(self.dof), groups=read_groups(self.groups))

    def _prepare(self, channels: int) -> "StudentTable":
        return _table(self.dof, channels, float_type())


class StudentTable(Record):
    """The rule as a run uses it. Its constants are traced, so a new `dof` does not recompile."""

    constants: Array  # row m is for a reading of m channels

    def weigh(self, nis: Array, dof: Array) -> tuple[Array, Array]:
        power, onset = row_of(self.constants, dof).astype(nis.dtype)
        past = jnp.where(nis > onset, nis, onset)
        ratio = onset / past
        # The cube gives the weight two continuous derivatives at the onset.
        excess = past * (1 - ratio) ** 3 / power
        centre = jnp.where(nis > onset, onset * (3 - 3 * ratio + ratio**2), nis)  # d - e
        return 1 / (1 + excess), centre + power * jnp.log1p(excess)


@functools.lru_cache(maxsize=64)
def _table(dof: float, channels: int, dtype: np.dtype) -> StudentTable:
    m = np.maximum(np.arange(channels + 1), 1)
    rows = np.stack([dof + m, scipy.special.chdtri(m, 1 - _UNTOUCHED)], axis=1)
    return StudentTable(on_device(rows.astype(dtype)))
