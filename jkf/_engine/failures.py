"""What counts as a failed step, and what the results show after one. Every verb asks here."""

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.types import PyTree
from jkf._engine.status import Cause, Status, failed
from jkf._gaussian.spread import variances_of
from jkf._step.method import Plan
from jkf._step.step import Evidence, State


def is_finite(state: State) -> Array:
    """Say whether a belief has no NaN or infinity. One sum is cheaper than a test of each entry."""
    return jnp.isfinite(state.mean.sum() + variances_of(state.spread).sum())


def prediction_cause(linear: bool) -> Cause:
    """Return the cause to report for a predicted state that is not finite."""
    return Cause.OVERFLOW if linear else Cause.F_UNDEFINED


def measurement_cause(linear: bool) -> Cause:
    """Return the cause to report for a predicted measurement or an update that is not finite."""
    return Cause.OVERFLOW if linear else Cause.H_UNDEFINED


def update_cause(plan: Plan, linear: bool, new: State, evidence: Evidence) -> Array:
    """Return why an update of a finite belief failed, or 0 if it did not."""
    singular = Cause.SINGULAR_R if plan.base_form.inverts_r else Cause.SINGULAR
    finite = is_finite(new) & jnp.isfinite(evidence.log_likelihood)
    return jnp.where(
        finite, evidence.singular * jnp.int32(singular), jnp.int32(measurement_cause(linear))
    )


def row_cause(
    plan: Plan, linear: bool, predicted: State, filtered: State, evidence: Evidence
) -> Array:
    """Return why a prediction and its update failed, or 0 if they did not."""
    cause = update_cause(plan, linear, filtered, evidence)
    if prediction_cause(linear) == measurement_cause(linear):
        return cause  # a bad prediction also spoils the update, so one test finds both
    return jnp.where(is_finite(predicted), cause, jnp.int32(prediction_cause(linear)))


def term_or_nan(evidence: Evidence) -> Array:
    """Return a row's log-likelihood, or NaN if it failed, for a loop that keeps no status."""
    return jnp.where(evidence.singular, jnp.nan, evidence.log_likelihood)


def nan_if(condition: Array, tree: PyTree) -> PyTree:
    """If `condition` holds, replace every number by NaN and every flag by False."""
    return jax.tree.map(
        lambda a: a & ~condition if a.dtype == bool else jnp.where(condition, jnp.nan, a), tree
    )


def nan_after_failure(status: Status, rows: PyTree) -> PyTree:
    """Put NaN in the row that failed and in all later ones."""
    steps = jax.tree.leaves(rows)[0].shape[0]
    return jax.vmap(nan_if)(failed(status) & (jnp.arange(steps) >= status.step), rows)
