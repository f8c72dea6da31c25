"""Applies the weights that an outlier rule gives to a measurement update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jkf._base.records import select
from jkf._gaussian.spread import Spread, finite_cov
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import as_matrix, sandwich
from jkf._step.protocols import Form, OutlierRule, Update
from jkf._step.sensors import masked
from jkf._xla.loops import in_any_run


class Weighted(NamedTuple):
    """An update after an outlier rule has had its say."""

    update: Update
    weights: Array  # one per channel
    cost: Array  # what the log-likelihood charges in place of the NIS


def apply_rule(
    rule: OutlierRule,
    form: Form,
    spread: Spread,
    H: Array,
    R: Array,
    innovation: Array,
    plain: Update,
    dof: Array,
) -> Weighted:
    """Return the update that the rule asks for, given the `plain` one with `dof` channels.

    The NIS and log det S stay those of the plain update: they describe the prediction.
    """
    weight, cost = rule.weigh(plain.nis, dof)
    weight = jnp.where(dof > 0, weight, 1).astype(innovation.dtype)
    weights = jnp.full(len(innovation), weight)
    used = plain
    if not getattr(rule, "only_skips", False):

        def reweighted() -> Update:
            one = form.update(spread, *weighted_sensor(spread, H, R, weights), innovation)
            return _with_effect_of(plain, one)

        used = lax.cond(in_any_run(weight != 1), reweighted, lambda: plain)
    skipped = plain._replace(
        shift=jnp.zeros_like(plain.shift),
        spread=form.lift(spread),
        gain=jnp.zeros_like(plain.gain),
        sensitivity=jnp.zeros_like(plain.sensitivity),
    )
    used = _with_effect_of(plain, select(weight == 0, skipped, used))
    return Weighted(used, weights, cost.astype(innovation.dtype))


def _with_effect_of(plain: Update, other: Update) -> Update:
    """Return `other`'s change to the belief, with `plain`'s statistics."""
    return plain._replace(
        shift=other.shift, spread=other.spread, gain=other.gain, sensitivity=other.sensitivity
    )


def weighted_sensor(spread: Spread, H: Array, R: Array, weights: Array) -> tuple[Array, Array]:
    """Return the H and R of an ordinary update whose innovation covariance is S / weight.

    A result's gain is computed later from these, so it is the gain that the filter used.
    """
    used = weights > 0
    extra = jnp.where(used, reciprocal(weights, used) - 1, 0)
    inflated = as_matrix(R) + extra[:, None] * sandwich(H, finite_cov(spread), R)
    return masked(H, inflated, used)
