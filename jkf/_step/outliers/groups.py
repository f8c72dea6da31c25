"""Groups of channels, such as the sensors of a row, which an outlier rule judges one by one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.types import ArrayLike

# The group of each channel, numbered from 0 in the order of first appearance.
Labels = tuple[int, ...]


def read_groups(groups: ArrayLike | None) -> Labels | None:
    """Check a user's labels, which may be integers or strings, and number them."""
    if groups is None:
        return None
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(groups)):
        raise TypeError("groups must be known before tracing. Give a list or a NumPy array.")
    labels = np.asarray(groups)
    if labels.ndim != 1 or not labels.size:
        raise ValueError(
            f"groups must have one label for each channel, but it has shape {labels.shape}. "
            "For a position (x, y) and a speed, write groups=[0, 0, 1]."
        )
    values = labels.tolist()
    if not all(isinstance(label, int | str) for label in values):
        raise TypeError(f"groups must hold integers or strings, not {labels.dtype} values.")
    numbers = {label: number for number, label in enumerate(dict.fromkeys(values))}
    return tuple(numbers[label] for label in values)


class Groups(NamedTuple):
    """Index tables that arrange a row's m channels as G groups, padded to one size b."""

    labels: np.ndarray  # (m,)
    members: np.ndarray  # (G, b): the channels of each group
    real: np.ndarray  # (G, b): false for the padding

    @staticmethod
    def of(labels: Labels, channels: int) -> "Groups":
        """Return the tables for a row with this many channels."""
        if len(labels) != channels:
            raise ValueError(
                f"groups has {len(labels)} labels, but the innovation has {channels} channels. "
                "Give each channel one label. In a measurement_space, label the components that "
                "its minus returns."
            )
        array = np.array(labels)
        sizes = np.bincount(array)
        real = np.arange(sizes.max()) < sizes[:, None]
        members = np.zeros(real.shape, int)
        members[real] = np.argsort(array, kind="stable")
        return Groups(array, members, real)

    @property
    def are_blocks(self) -> bool:
        """Whether the groups are consecutive runs of channels, all of one size."""
        return np.array_equal(self.members.ravel(), np.arange(len(self.labels)))

    def split(self, array: Array) -> Array:
        """Arrange an array of shape (m, ...) as (G, b, ...), with zeros for the padding."""
        if self.are_blocks:
            return array.reshape(*self.members.shape, *array.shape[1:])
        real = np.expand_dims(self.real, tuple(range(2, array.ndim + 1)))
        return jnp.where(real, array[self.members], jnp.zeros((), array.dtype))

    def split_cov(self, cov: Array) -> Array:
        """Return each group's covariance, (G, b, b), with unit variances for the padding.

        `cov` is a matrix, its diagonal, or a stack of its diagonal blocks.
        """
        rows, columns = self.members[:, :, None], self.members[:, None, :]
        eye = np.eye(self.members.shape[1], dtype=cov.dtype)[None]
        if cov.ndim == 1:
            entries = jnp.where(eye > 0, self.split(cov)[:, :, None], 0)
        elif cov.ndim == 2:
            entries = cov[rows, columns]
        elif self.are_blocks and cov.shape[:2] == self.members.shape:
            return cov
        else:
            size = cov.shape[1]
            inside = cov[rows // size, rows % size, columns % size]
            entries = jnp.where(rows // size == columns // size, inside, 0)
        return jnp.where(self.real[:, :, None] & self.real[:, None, :], entries, eye)

    def by_channel(self, values: Array) -> Array:
        """Give each channel its group's value."""
        if self.are_blocks:
            return jnp.repeat(values, self.members.shape[1])
        return values[self.labels]
