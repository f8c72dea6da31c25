"""A QR factorisation by Householder reflections, which also judges the rank.

After many rows, a new one changes the triangle only in its last digits. Rounding would then add up,
until it passed for information. So each reflection is written as a small change, and added with
Kahan's compensation.

References:
    Powell and Reid, "On applying Householder transformations to linear least squares problems",
    1969, for the pivoting of both rows and columns that rows of very different weights need.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg.factor import reciprocal, safe_sqrt
from jkf._linalg.products import matvec, outer
from jkf._linalg.tangents import negligible
from jkf._xla import control


class Triangle(NamedTuple):
    """The state of a pivoted QR factorisation. The pivot of unknown j ends up in row j."""

    rows: Array
    lost: Array  # what rounding took from them
    squared_terms: Array
    unused: Array  # the rows that hold no pivot yet
    waiting: Array  # the columns that hold no pivot yet
    order: Array  # (d, rows), true at each column's pivot
    inverse: Array  # the column operations that leave only the known pivots
    null: Array  # the same, without the entries that are rounding
    known: Array
    significance: Array
    unresolved: Array


def pick(array: Array, chosen: Array) -> Array:
    """Return the entry or column that a mask marks. Indexing would be a gather."""
    return jnp.where(chosen if array.ndim == 1 else chosen[None, :], array, 0).sum(-1)


def first_largest(scores: Array) -> Array:
    """Return a mask that marks the first of the largest scores."""
    index = np.arange(len(scores))
    return index == jnp.where(scores >= scores.max(), index, len(scores) - 1).min()


class Reflection(NamedTuple):
    """I - 2 normal normal', followed by a change of sign in the row that `top` marks."""

    normal: Array
    top: Array

    def of(self, array: Array, lost: Array) -> tuple[Array, Array]:
        """Return the reflected rows, and what rounding took from them."""
        top, normal = self.top[:, None], self.normal[:, None]
        others = jnp.where(top, 0, normal)
        own, mixed = jnp.where(top, normal * array, 0).sum(0), (others * array).sum(0)
        # As the normal has length 1, the top row's change needs only the other rows' small shares.
        in_top = normal * mixed[None, :] - (others * others).sum() * array
        change = 2 * jnp.where(top, in_top, -normal * (own + mixed)[None, :]) + lost
        moved = array + change
        return moved, lax.stop_gradient(change - (moved - array))


def _next_column(rest: Array, lengths: Array, significance: Array, scale: Array) -> Array:
    """Mark a long and significant column. Of those, prefer the one that needs the least change."""
    sizes = jnp.where(significance >= significance.max() / 16, lengths * scale, -1)
    aligned = jnp.abs(rest).max(0) * reciprocal(lengths, lengths > 0)
    return first_largest(jnp.where(sizes >= sizes.max() / 2, aligned, -1))


def triangularise(
    rows: Array, lost: Array, terms: Array, scale: Array, rank: Array | int
) -> tuple[Triangle, Reflection]:
    """Factor `rows`, whose columns were divided by `scale`. Also return the reflections.

    `lost` is what rounding has taken from the rows, and `terms` the size of each entry's terms. No
    more than `rank` pivots count as known.
    """
    count, size = rows.shape
    tolerance, eps = negligible(rows.dtype), float(jnp.finfo(rows.dtype).eps)
    # float32 has too few digits to tell any weak pivot from rounding.
    noise_level = 8 * eps * (rows.dtype == np.float64)

    def step(at: Triangle, _: None) -> tuple[Triangle, Reflection]:
        rest = jnp.where(at.unused[:, None], at.rows, 0)
        lengths = jnp.sqrt((rest * rest).sum(0))
        noise = jnp.sqrt(jnp.where(at.unused[:, None], at.squared_terms, 0).sum(0))
        significance = jnp.where(at.waiting, lengths * reciprocal(noise, noise > 0), -1)
        best = significance.max()
        column = _next_column(rest, lengths, significance, scale)
        entries = pick(rest, column)
        top = first_largest(jnp.where(at.unused, jnp.abs(entries), -1))
        pivot = jnp.where(pick(entries, top) < 0, -1, 1) * pick(lengths, column)
        normal = entries + jnp.where(top, pivot, 0)
        normal *= safe_sqrt(reciprocal((normal * normal).sum(), pivot != 0))
        unused, waiting = at.unused & ~top, at.waiting & ~column
        reflection, below = Reflection(normal, top), unused[:, None] & column[None, :]
        rows, lost = (jnp.where(below, 0, a) for a in reflection.of(at.rows, at.lost))
        # Rounding errors are taken to be independent, so their squares mix by squared weights.
        shares = normal * normal
        mixed = matvec(at.squared_terms.T, shares)[None, :] - at.squared_terms
        squared_terms = jnp.abs(at.squared_terms + 4 * shares[:, None] * mixed)

        # The pivot also carries the rounding in the earlier columns that were subtracted from it.
        carried = (noise * noise * pick(at.inverse, column) ** 2).sum() ** 0.5
        known = (best > tolerance) & (jnp.abs(pivot) > 16 * eps * carried)
        known &= (at.known | at.waiting).all() & (at.known.sum() < rank)
        row = jnp.where(waiting, pick(rows.T, top), 0)
        real = jnp.abs(row) > tolerance * jnp.sqrt(pick(squared_terms.T, top))
        multipliers = row * reciprocal(pivot, known)
        removed = outer(pick(at.null, column), jnp.where(real, multipliers, 0))
        null = at.null - removed
        return Triangle(
            rows,
            lost,
            squared_terms,
            unused,
            waiting,
            order=at.order | (column[:, None] & top[None, :]),
            inverse=at.inverse - outer(pick(at.inverse, column), multipliers),
            null=jnp.where(jnp.abs(null) > tolerance * jnp.abs(removed), null, 0),
            known=at.known | (column & known),
            significance=jnp.where(known, jnp.minimum(best, at.significance), at.significance),
            unresolved=at.unresolved | (~known & (best > noise_level)),
        ), reflection

    eye, every = jnp.eye(size, dtype=rows.dtype), jnp.ones(size, bool)
    order, one = jnp.zeros((size, count), bool), jnp.ones((), rows.dtype)
    start = Triangle(
        rows, lost, terms**2, jnp.ones(count, bool), every, order, eye, eye, ~every, one, one < 0
    )
    return control.scan(step, start, length=size)
