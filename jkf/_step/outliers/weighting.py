"""Applies the weights that an outlier rule gives to a measurement update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import select
from jkf._gaussian.spread import Spread, projected_cov
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import as_matrix
from jkf._step.outliers.groups import Groups
from jkf._step.outliers.rules import labels_of, only_skips
from jkf._step.protocols import Form, OutlierRule, Update
from jkf._step.sensors import masked
from jkf._xla import control
from jkf._xla.loops import in_any_run


class Weighted(NamedTuple):
    """An update under an outlier rule. Its NIS and log det S stay those of the plain update."""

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
    seen: Array,
) -> Weighted:
    """Return the update that the rule asks for, given the `plain` one on the `seen` channels."""

    def with_weights(weights: Array) -> Update:
        def again() -> Update:
            sensor = weighted_sensor(rule, spread, H, R, weights)
            one = form.update(spread, *sensor, jnp.where(weights > 0, innovation, 0))
            return one._replace(pinned=plain.pinned)

        return control.cond(in_any_run((weights != 1).any()), again, lambda: plain)

    if (labels := labels_of(rule)) is None:
        weight, cost = _weigh(rule, plain.nis, seen.sum(dtype=jnp.int32) - plain.pinned)
        weights = jnp.full(len(innovation), weight)
        skipped = plain._replace(
            shift=jnp.zeros_like(plain.shift),
            spread=form.lift(spread),
            gain=jnp.zeros_like(plain.gain),
            sensitivity=jnp.zeros_like(plain.sensitivity),
        )
        used = select(weight == 0, skipped, plain) if only_skips(rule) else with_weights(weights)
        return Weighted(_with_effect_of(plain, used), weights, cost)

    def judge(H: Array, R: Array, innovation: Array, seen: Array) -> tuple[Array, Array]:
        alone = form.update(spread, H, R, innovation)
        dof = seen.sum(dtype=jnp.int32) - alone.pinned
        weight, cost = _weigh(rule, alone.nis, dof)
        # The row's likelihood is the Gaussian one of the weighted update, which allows for the
        # correlation between groups. From it, subtract each group's own Gaussian term under
        # S / weight, and add the rule's cost. A skipped group has no Gaussian term.
        log_weight = jnp.log(jnp.where(weight > 0, weight, 1))
        own_term = weight * alone.nis - dof.astype(cost.dtype) * log_weight
        return weight, cost + jnp.where(weight > 0, -own_term, alone.log_det)

    groups = Groups.of(labels, len(innovation))
    parts = groups.split(H), groups.split_cov(R), groups.split(innovation), groups.split(seen)
    by_group, exchanges = jax.vmap(judge)(*parts)
    weights = groups.by_channel(by_group)
    used = with_weights(weights)
    cost = used.nis + (used.log_det - plain.log_det) + exchanges.sum()
    return Weighted(_with_effect_of(plain, used), weights, cost)


def _weigh(rule: OutlierRule, nis: Array, dof: Array) -> tuple[Array, Array]:
    """Ask the rule, unless there is nothing to judge."""
    # A rule never sees an empty reading, whose 0 / 0 would put NaN in the gradient.
    weight, cost = rule.weigh(jnp.where(dof > 0, nis, 1), jnp.maximum(dof, 1))
    weight, cost = jnp.where(dof > 0, weight, 1), jnp.where(dof > 0, cost, nis)
    return weight.astype(nis.dtype), cost.astype(nis.dtype)


def _with_effect_of(plain: Update, other: Update) -> Update:
    """Return `other`'s change to the belief, with `plain`'s statistics."""
    return plain._replace(
        shift=other.shift, spread=other.spread, gain=other.gain, sensitivity=other.sensitivity
    )


def weighted_sensor(
    rule: OutlierRule | None, spread: Spread, H: Array, R: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the H and R of an ordinary update in which each group's own S is S / weight.

    A result's gain is computed later from these, so it is the gain that the filter used.
    """
    used = weights > 0
    if only_skips(rule):
        return masked(H, R, used)
    extra = jnp.where(used, reciprocal(weights, used) - 1, 0)
    groups = Groups.of(labels_of(rule) or (0,) * len(H), len(H))
    count, size = groups.members.shape
    if count > 1 and groups.are_blocks and (R.ndim == 1 or R.shape == (count, size, size)):
        # R stays block-diagonal, so the update's cost stays linear in the number of groups.
        noise = groups.split_cov(R)
        S = jax.vmap(lambda H, R: projected_cov(spread, H, R))(groups.split(H), noise)
        noise += groups.split(extra)[:, :, None] * S
        return masked(H, noise.reshape(-1) if size == 1 else noise, used)
    together, S = groups.labels[:, None] == groups.labels[None, :], projected_cov(spread, H, R)
    return masked(H, as_matrix(R) + jnp.where(together, extra[:, None] * S, 0), used)
