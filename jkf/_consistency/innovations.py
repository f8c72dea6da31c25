"""What one run's innovations add up to. The sums of several runs simply add."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._consistency.chi_square import tails
from jkf._consistency.normal_scores import normal_scores
from jkf._engine.outputs import LinearRow
from jkf._inference.results import Filtered, map_rows
from jkf._linalg.factor import ldl, reciprocal, safe_sqrt
from jkf._linalg.products import diagonal, matvec, restrict
from jkf._step.outliers.gate import GateLimits
from jkf._step.outliers.rules import labels_of, ungrouped
from jkf._switching.filtering import FilteredModes, Predictions
from jkf._xla import control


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
    raw_products: Array  # (lags + 1,), the same for the innovations themselves, over all channels
    rows: Array
    rejected: Array  # how many rows had a reading set aside
    measured: Array
    set_aside: Array


def set_aside(weights: Array) -> Array:
    """Say which readings an outlier rule skipped, or weakened so much that they are no evidence."""
    return weights < 0.5


def _truncation(gates: Array) -> Array:
    """Return the share of its variance that an innovation keeps, given that the gate let it by."""
    dof = jnp.arange(len(gates))
    fewer, more = tails(gates[None], jnp.stack([dof, dof + 2]))[0]
    return jnp.where(dof > 0, more / fewer, 1)


def innovation_sums(run: Filtered, lags: int) -> tuple[InnovationSums, Array]:
    """Return one run's sums, and each row's largest innovation in its own standard deviations.

    Readings that were set aside as outliers, and those that pin a Diffuse state, are left out.
    """
    dtype, rule = run.innovation.dtype, ungrouped(run._rule)
    kept = _truncation(rule.limits).astype(dtype) if isinstance(rule, GateLimits) else None
    labels = np.array(labels_of(run._rule) or [0] * run.innovation.shape[-1])

    def left_by_gate(used: Array) -> Array | float:
        together = (labels[:, None] == labels[None, :]) & used[None, :]
        return 1.0 if kept is None else kept[together.sum(1)]

    def scores(row: Predictions, used: Array) -> list[Array]:
        # The modes share their gate, so it cuts only the tails of the widest.
        widest = jnp.argmax(jnp.where(used[None, :], jax.vmap(diagonal)(row.covs), 0).sum(1))
        left = 1 - jnp.exp(row.logs[widest]) * (1 - left_by_gate(used))
        return [score / jnp.sqrt(left) for score in normal_scores(row, used)]

    def standardise(row: LinearRow) -> tuple[Array, ...]:
        S = row.innovation_cov
        used = row.seen & jnp.isfinite(diagonal(S))
        used &= True if row.weights is None else ~set_aside(row.weights)
        factors = ldl(restrict(S, used))
        used &= factors.kept
        raw = jnp.where(used, row.innovation, 0)
        innovation = raw / jnp.sqrt(left_by_gate(used))
        scaled = innovation * safe_sqrt(reciprocal(diagonal(S), used))
        return used, raw, matvec(factors.whitener, innovation), scaled

    used, raw, white, scaled = map_rows(standardise, run)
    if isinstance(run, FilteredModes):
        white, scaled = jax.vmap(scores)(run._predictions, used)
    # A lag counts a channel's own measurements, so that a slow sensor has neighbours too.
    steps, channels = used.shape
    places = jnp.where(used, jnp.cumsum(used, 0) - 1, steps), np.arange(channels)[None, :]
    both = jnp.stack([white, raw], -1)
    packed = jnp.zeros_like(both).at[places].set(both, mode="drop")
    earlier = jnp.pad(packed, ((lags, 0), (0, 0), (0, 0)))

    def at_lag(recent: Array, lag: Array) -> tuple[Array, tuple[Array, ...]]:
        products = packed * jax.lax.dynamic_slice_in_dim(earlier, lags - lag, steps)
        pairs = products[..., 0]
        recent += jnp.where(lag > 0, lags + 1 - lag, 0).astype(dtype) * pairs
        return recent, (pairs.sum(0), jnp.square(pairs).sum(0), products[..., 1].sum())

    recent, by_lag = control.scan(at_lag, jnp.zeros_like(white), jnp.arange(lags + 1))
    products, product_squares, raw_products = by_lag
    seen, aside = ~jnp.isnan(run.innovation), set_aside(run.weights)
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
        rows=seen.any(1).sum().astype(dtype),
        rejected=aside.any(1).sum().astype(dtype),
        measured=seen.sum(0).astype(dtype),
        set_aside=aside.sum(0).astype(dtype),
    )
    return sums, jnp.abs(scaled).max(1)
