"""What one run's errors against the truth add up to, and the law of their summed NEES.

The errors follow e_k = (I - K H) F e_{k-1} + noise, so the filter itself says how correlated they
are. The summed NEES is a quadratic form in unit normals with that correlation matrix C, and its
first three cumulants come from tr C, tr C^2 and tr C^3, which two passes over the rows give.

References:
    Pearson, "Note on an approximation to the distribution of non-central chi-square", Biometrika
    46, 1959, for the match of three cumulants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.records import Record, static
from jkf._base.types import PyTree
from jkf._consistency.chi_square import tails
from jkf._engine.outputs import LinearRow
from jkf._engine.truth import state_error
from jkf._inference.results import Filtered, Smoothed, map_rows
from jkf._linalg.factor import ldl, safe_sqrt
from jkf._linalg.products import diagonal, matmul, restrict, sandwich
from jkf._model.functions import prepared_space
from jkf._xla import control
from jkf.spaces import Space


class ErrorSums(NamedTuple):
    """Sums over the rows whose truth is known. The vectors have an entry per component."""

    known: Array
    error: Array
    squares: Array
    rows: Array
    nees: Array
    traces: Array  # of C, C^2 and C^3


def _transition(row: LinearRow) -> Array:
    H = jnp.where(row.seen[:, None], row.H, 0)
    return matmul(np.eye(len(row.F), dtype=H.dtype) - matmul(row.gain, H), row.F)


class Truth(Record):
    """True states, with the estimates that they are to judge."""

    states: PyTree
    mean: Array
    cov: Array
    space: Space | None  # staged
    partial: bool = static()


def error_sums(run: Filtered | Smoothed, truth: Truth) -> tuple[ErrorSums, Array]:
    """Sum one run, and return each row's NEES, which is NaN where the truth is unknown.

    The run says how the errors are correlated. Their size comes from `truth.cov`.
    """
    space = prepared_space(truth.space, truth.states.dtype)

    def one(state: Array, mean: Array, cov: Array, own_cov: Array) -> tuple[Array, ...]:
        state = jnp.where(jnp.isnan(mean), jnp.nan, state)
        error, known, judged, _ = state_error(space, state, mean, cov, truth.partial)
        _, _, seen, basis = state_error(space, state, mean, own_cov, truth.partial)
        whole = ldl(restrict(own_cov, jnp.isfinite(diagonal(own_cov)), 0))
        factor = whole.lower * safe_sqrt(whole.pivots)[None, :]
        view = matmul(seen.whitener, factor if basis is None else matmul(basis, factor))
        return error, known, judged.distance(error), whole.whitener, factor, matmul(view.T, view)

    rows = truth.states, truth.mean, truth.cov, run.cov
    error, known, nees, whiteners, factors, views = jax.vmap(one)(*rows)
    # A link carries the whitened error of one row to the next.
    if isinstance(run, Smoothed):
        middle, earlier = run.cross_cov, whiteners.mT
    else:
        middle, earlier = map_rows(_transition, run), factors
    earlier = jnp.concatenate([jnp.zeros_like(earlier[:1]), earlier[:-1]])
    links = jax.vmap(lambda a, b, c: matmul(a, matmul(b, c)))(whiteners, middle, earlier)
    links = jnp.where(jnp.isfinite(links), links, 0)

    def forward(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        past = sandwich(row[0], carried)
        return past + row[1], past

    def backward(future: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return sandwich(row[0].T, future + row[1]), future

    past = control.scan(forward, jnp.zeros_like(links[0]), (links, views))[1]
    future = control.scan(backward, jnp.zeros_like(links[0]), (links, views), reverse=True)[1]
    dof, pairs = jnp.trace(views, axis1=1, axis2=2).sum(), (views * past).sum()
    triples = (jax.vmap(matmul)(past, views) * future).sum()
    traces = jnp.stack([dof, dof + 2 * pairs, dof + 6 * pairs + 6 * triples])
    count, used = known.sum(0).astype(dof.dtype), known.any(1).sum().astype(dof.dtype)
    sums = ErrorSums(count, -error.sum(0), jnp.square(error).sum(0), used, nees.sum(), traces)
    return sums, jnp.where(known.any(1), nees, jnp.nan)


def nees_p_value(sums: ErrorSums) -> Array:
    """Return the two-sided p-value of the summed NEES."""
    first, second, third = sums.traces
    # Matching three cumulants gets the long upper tail right. It would cut the lower tail short,
    # so there the match is of two, which errs on the safe side.
    dof = second * jnp.square(second / third)
    above = tails((sums.nees - first) * second / third + dof, dof)[1]
    below = tails(sums.nees * first / second, first * (first / second))[0]
    return jnp.minimum(2 * jnp.minimum(below, above), 1)
