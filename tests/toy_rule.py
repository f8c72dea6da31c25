"""An outlier rule that jkf knows nothing about. This file is all that it takes to add one."""

from dataclasses import dataclass

import jax.numpy as jnp


@dataclass(frozen=True)
class Huber:
    """Past `width` standard deviations, a reading's pull on the estimate stops growing."""

    width: float
    groups: tuple[int, ...] | None = None

    def weigh(self, nis, dof):
        size = jnp.sqrt(jnp.maximum(nis, self.width**2))
        cost = jnp.where(nis > self.width**2, self.width * (2 * size - self.width), nis)
        return self.width / size, cost
