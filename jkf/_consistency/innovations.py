"""What one run's innovations add up to. The sums of several runs simply add."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._consistency.chi_square import tails
from jkf._engine.outputs import LinearRow
from jkf._inference.results import Filtered, map_rows
from jkf._linalg.factor import ldl, reciprocal, safe_sqrt
from jkf._linalg.products import diagonal, matvec, restrict
from jkf._step.outliers.gate import GateLimits


class InnovationSums(NamedTuple):
    """Sums over the rows. The vectors have an entry per channel."""

    used: Array
    white: Array  # of the innovations whitened by S, which are independent unit normals
    nis: Array
    scaled: Array  # of the innovations over their own standard deviations
    scaled_squares: Array
    inside: Array
    products: Array  # (lags, m), of each channel's whitened innovations with its earlier ones
    product_squares: Array
    trend: Array  # of each whitened innovation times a tapered sum of the ones before it
    trend_squares: Array
    raw_products: Array  # (lags + 1,), of v_k' v_{k-l}
    rows: Array
    rejected: Array


def _truncation(gates: Array) -> Array:
    """Return the share of its variance that an innovation keeps, given that the gate let it by."""
    dof = jnp.arange(len(gates))
    share = tails(gates, dof + 2)[0] / tails(gates, dof)[0]
    return jnp.where(dof > 0, share, 1)


def innovation_sums(run: Filtered, lags: int) -> tuple[InnovationSums, Array]:
    """Return one run's sums, and each row's largest innovation in its own standard deviations.

    Skipped rows, and channels that pin a Diffuse state, are left out.
    """
    dtype = run.innovation.dtype
    kept = (
        _truncation(run._rule.limits).astype(dtype) if isinstance(run._rule, GateLimits) else None
    )

    def standardise(row: LinearRow) -> Any:
        S = row.innovation_cov
        factors = ldl(restrict(S, row.used & jnp.isfinite(diagonal(S)), 0))
        used = factors.kept
        raw = jnp.where(used, row.innovation, 0)
        innovation = raw if kept is None else raw / jnp.sqrt(kept[used.sum()])
        scaled = innovation * safe_sqrt(reciprocal(diagonal(S), used))
        return used, raw, matvec(factors.whitener, innovation), scaled

    used, raw, white, scaled = map_rows(standardise, run)
    # A lag counts a channel's own measurements, so that a slow sensor has neighbours too.
    packed = jnp.take_along_axis(white, jnp.argsort(~used, axis=0, stable=True), axis=0)

    def at_lag(recent: Array, lag: Array) -> tuple[Array, Any]:
        late = (jnp.arange(len(raw)) >= lag)[:, None]
        pairs, raw_pairs = (jnp.where(late, a * jnp.roll(a, lag, 0), 0) for a in (packed, raw))
        recent += jnp.where(lag > 0, lags + 1 - lag, 0).astype(dtype) * pairs
        return recent, (pairs.sum(0), jnp.square(pairs).sum(0), raw_pairs.sum())

    recent, by_lag = jax.lax.scan(at_lag, jnp.zeros_like(packed), jnp.arange(lags + 1))
    products, product_squares, raw_products = by_lag
    sums = InnovationSums(
        used=used.sum(0).astype(dtype),
        white=white.sum(0),
        nis=jnp.square(white).sum(),
        scaled=scaled.sum(0),
        scaled_squares=jnp.square(scaled).sum(0),
        inside=(used & (jnp.abs(scaled) <= 3)).sum(0).astype(dtype),
        products=products[1:],
        product_squares=product_squares[1:],
        trend=recent.sum(),
        trend_squares=jnp.square(recent).sum(),
        raw_products=raw_products,
        rows=(~jnp.isnan(run.innovation)).any(1).sum().astype(dtype),
        rejected=run.rejected.sum().astype(dtype),
    )
    return sums, jnp.abs(scaled).max(1)
