"""What one run's errors against the truth add up to, and the law of their summed NEES.

The errors follow e_k = (I - K H) F e_{k-1} + noise, so the filter itself says how correlated they
are. The summed NEES is a quadratic form in unit normals with that correlation matrix C, and its
first three cumulants come from tr C, tr C^2 and tr C^3, which two passes over the rows give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._consistency.chi_square import tails
from jkf._engine.outputs import LinearRow
from jkf._engine.truth import state_error
from jkf._inference.results import Filtered, map_rows
from jkf._linalg.factor import ldl, safe_sqrt
from jkf._linalg.products import diagonal, matmul, restrict, sandwich
from jkf._model.functions import prepared_space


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


def error_sums(run: Filtered, truth: Array) -> tuple[ErrorSums, Array]:
    """Sum one run, and return each row's NEES, which is NaN where the truth is unknown."""
    space = prepared_space(run._space, truth.dtype)

    def one(truth: Array, mean: Array, cov: Array) -> Any:
        error, known, seen = state_error(
            space, jnp.where(jnp.isnan(mean), jnp.nan, truth), mean, cov
        )
        whole = ldl(restrict(cov, jnp.isfinite(diagonal(cov)), 0))
        factor = whole.lower * safe_sqrt(whole.pivots)[None, :]
        view = matmul(seen.whitener, factor)
        return error, known, seen.distance(error), whole.whitener, factor, matmul(view.T, view)

    error, known, nees, whiteners, factors, views = jax.vmap(one)(truth, run.mean, run.cov)
    earlier = jnp.concatenate([jnp.zeros_like(factors[:1]), factors[:-1]])
    links = jax.vmap(lambda a, b, c: matmul(a, matmul(b, c)))(
        whiteners, map_rows(_transition, run), earlier
    )
    links = jnp.where(jnp.isfinite(links), links, 0)

    def forward(carried: Array, row: Any) -> tuple[Array, Array]:
        past = sandwich(row[0], carried)
        return past + row[1], past

    def backward(future: Array, row: Any) -> tuple[Array, Array]:
        return sandwich(row[0].T, future + row[1]), future

    past = lax.scan(forward, jnp.zeros_like(links[0]), (links, views))[1]
    future = lax.scan(backward, jnp.zeros_like(links[0]), (links, views), reverse=True)[1]
    dof, pairs = jnp.trace(views, axis1=1, axis2=2).sum(), (views * past).sum()
    triples = (jax.vmap(matmul)(past, views) * future).sum()
    traces = jnp.stack([dof, dof + 2 * pairs, dof + 6 * pairs + 6 * triples])
    count, rows = known.sum(0).astype(dof.dtype), known.any(1).sum().astype(dof.dtype)
    sums = ErrorSums(count, -error.sum(0), jnp.square(error).sum(0), rows, nees.sum(), traces)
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
