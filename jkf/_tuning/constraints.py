"""The kinds of parameter, each a map from free coordinates to a valid value.

Variances are squares of their coordinates, relative to their start. So nothing has units, and a
variance of zero is an ordinary point that a search can reach or cross, not a limit at infinity.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import as_floats, first_index, readable
from jkf._base.records import Record, unseal
from jkf._base.types import PyTree
from jkf._gaussian.covariance import check_covariance
from jkf._linalg.factor import ldl, safe_sqrt
from jkf._linalg.products import diagonal, matmul, outer, restrict, symmetrise

PLAIN = -1  # the `row` of a coordinate that is no square root


class Constraint(Record):
    """An unconstrained array, and the interface that the other kinds override."""

    value: Any

    _angular = False  # whether its coordinates are the angles of `bounded.py`

    def _rows(self) -> np.ndarray:
        """Say which variance each coordinate belongs to: the sum of their squares gives it."""
        return np.full(self.value.size, PLAIN)

    def _pivots(self) -> np.ndarray:
        """Say which coordinates make the value singular when they are zero."""
        return self._rows() != PLAIN

    def _start(self) -> tuple[Array, Array]:
        """Return the starting coordinates, and which of them may move."""
        return self.value.reshape(-1), jnp.ones(self.value.size, bool)

    def _natural(self, z: Array) -> PyTree:
        """Return the value at these coordinates."""
        return z.reshape(self.value.shape)

    def _at_limit(self, z: Array, boundary: Array) -> Array:
        """Mark the entries of the value that the coordinates on the `boundary` hold at a limit."""
        return (self._natural(z) != 0) & (self._natural(jnp.where(boundary, 0, z)) == 0)

    def _labels(self) -> list[tuple[int, ...]]:
        """Return the entry of the value that stands for each coordinate in a report."""
        return list(np.ndindex(self.value.shape))

    def _remarks(self, z: np.ndarray) -> list[str]:
        """Return what a report should add about each coordinate."""
        return [""] * len(z)


class Fixed(Constraint):
    """Anything that is passed through untouched."""

    def _rows(self) -> np.ndarray:
        return np.zeros(0, int)

    def _start(self) -> tuple[Array, Array]:
        return jnp.zeros(0, np.float32), jnp.zeros(0, bool)

    def _natural(self, z: Array) -> PyTree:
        return unseal(self.value)

    def _labels(self) -> list[tuple[int, ...]]:
        return []


def _movable(value: Array) -> Array:
    return (value != 0) & jnp.isfinite(value)


def times(value: Array, factor: Array) -> Array:
    """Return value times factor, leaving zeros and infinities out of it and its gradient."""
    return jnp.where(_movable(value), jnp.where(_movable(value), value, 0) * factor, value)


class Positive(Constraint):
    """A parameter of `fit` that stays positive, such as a variance. `build` sees a plain array.

    Args:
        value: the start, a scalar or an array. Entries of 0 or inf stay as they are.
    """

    def __init__(self, value: Any) -> None:
        array = as_floats("Positive's value", value)
        values = readable(array)
        if values is not None and not (values >= 0).all():
            raise ValueError(
                f"Positive's value must be positive, but it holds {values[~(values >= 0)][0]}"
                f"{first_index(~(values >= 0))}. For either sign, pass a plain array."
            )
        vars(self).update(value=array)

    def _rows(self) -> np.ndarray:
        return np.arange(self.value.size)

    def _start(self) -> tuple[Array, Array]:
        return jnp.ones(self.value.size, self.value.dtype), _movable(self.value).reshape(-1)

    def _natural(self, z: Array) -> Array:
        return times(self.value, jnp.square(z).reshape(self.value.shape))


class Scaled(Constraint):
    """A covariance of fixed shape, times one positive factor."""

    def _rows(self) -> np.ndarray:
        return np.zeros(1, int)

    def _start(self) -> tuple[Array, Array]:
        return jnp.ones(1, self.value.dtype), _movable(self.value).any()[None]

    def _natural(self, z: Array) -> Array:
        return times(self.value, jnp.square(z[0]))

    def _labels(self) -> list[tuple[int, ...]]:
        values = np.asarray(self.value)
        return [np.unravel_index(np.where(np.isinf(values), 0, values).argmax(), values.shape)]  # type: ignore[list-item]

    def _remarks(self, z: np.ndarray) -> list[str]:
        return [f"every entry is scaled by {z[0] ** 2:.4g}" if self.value.size > 1 else ""]


class Factor(Scaled):
    """The factor itself, on a covariance that changes with time."""

    def _remarks(self, z: np.ndarray) -> list[str]:
        return ["a factor on every row"]


class Covariance(Constraint):
    """A parameter of `fit` that stays a covariance matrix. `build` sees a plain array.

    Args:
        value: the start, a symmetric positive semi-definite matrix. It may be rank-deficient.
    """

    def __init__(self, value: Any) -> None:
        name = "Covariance's value"
        matrix = as_floats(name, value)
        if matrix.ndim != 2:
            raise ValueError(
                f"{name} must be a square matrix, but it has shape {matrix.shape}. "
                "For variances alone, use jkf.Positive."
            )
        vars(self).update(value=as_floats(name, check_covariance(name, matrix, infinite=True)))

    def _rows(self) -> np.ndarray:
        return np.tril_indices(len(self.value))[0]

    def _pivots(self) -> np.ndarray:
        return np.equal(*np.tril_indices(len(self.value)))

    def _units(self) -> tuple[Array, Array]:
        finite = jnp.isfinite(diagonal(self.value))
        deviations = safe_sqrt(jnp.where(finite, diagonal(self.value), 0))
        largest = deviations.max()
        return jnp.where(deviations > 0, deviations, jnp.where(largest > 0, largest, 1)), finite

    def _start(self) -> tuple[Array, Array]:
        units, finite = self._units()
        factors = ldl(restrict(self.value / outer(units, units), finite))
        # A root of exactly zero has no gradient and could never grow; its square is still zero
        # to rounding.
        roots = jnp.maximum(safe_sqrt(factors.pivots), jnp.finfo(units.dtype).eps)
        rows, columns = np.tril_indices(len(units))
        return (factors.lower * roots[None, :])[rows, columns], finite[rows] & finite[columns]

    def _natural(self, z: Array) -> Array:
        units, finite = self._units()
        factor = jnp.zeros_like(self.value).at[np.tril_indices(len(units))].set(z) * units[:, None]
        return jnp.where(outer(finite, finite), symmetrise(matmul(factor, factor.T)), self.value)

    def _labels(self) -> list[tuple[int, ...]]:
        return [(row, column) for row in range(len(self.value)) for column in range(row + 1)]


def is_constraint(node: PyTree) -> bool:
    """Say where a pytree of parameters ends."""
    return isinstance(node, Constraint)


def constraints_of(params: PyTree) -> list[Constraint]:
    """Return the parameters in the order of their coordinates."""
    return jax.tree.leaves(params, is_constraint)
