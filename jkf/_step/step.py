"""Predict and update: the one place where linearisers, forms, gaps and outlier rules meet."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._gaussian.gaussian import LOG_TWO_PI
from jkf._gaussian.spread import PartlyDiffuse, Spread, finite_cov
from jkf._model.system import Map
from jkf._step.method import Plan
from jkf._step.outliers.weighting import apply_rule
from jkf._step.protocols import Affine, Form
from jkf._step.sensors import difference, masked


class State(NamedTuple):
    """A belief inside the filter: the mean, and the covariance as the form carries it."""

    mean: Array
    spread: Spread


class Evidence(NamedTuple):
    """What the update computed from one row of measurements, apart from the new belief."""

    sensor: Affine  # the linearised h, before missing channels are masked
    innovation: Array  # 0 where not seen
    seen: Array
    gain: Array
    sensitivity: Array  # S^-1 H
    nis: Array
    dof: Array  # the NIS's degrees of freedom
    log_likelihood: Array
    singular: Array
    weights: Array | None  # of the channels; None without an outlier rule

    @property
    def rejected(self) -> Array:
        """Whether an outlier rule skipped a measurement."""
        if self.weights is None:
            return jnp.asarray(False)
        return (self.seen & (self.weights == 0)).any()


def predict(plan: Plan, form: Form, f: Map, state: State) -> tuple[State, Affine]:
    """Move a belief through one transition."""
    if f.matrix is not None:
        local = Affine(f(state.mean), f.matrix, f.cov)
        mean = local.value
    else:
        local = plan.linearize.transition(f, state.mean, finite_cov(state.spread))
        # Adding a zero error normalises the value. For example, it wraps an angle.
        mean = f.target.plus(local.value, jnp.zeros(len(local.matrix), local.value.dtype))
    if isinstance(state.spread, PartlyDiffuse):
        mean = jnp.where(state.spread.at_first_row, state.mean, mean)
    return State(mean, form.predict(state.spread, local.matrix, local.noise)), local


def update(
    plan: Plan, form: Form, h: Map, state: State, y: Array, present: Array
) -> tuple[State, Evidence]:
    """Condition a belief on the `present` channels of one row.

    The mask is a separate argument from `y`. A batch whose sequences share one mask then computes
    a linear model's covariances once, not once per sequence.
    """

    def linear_problem(local: Affine) -> tuple[tuple[Array, Array, Array], Array]:
        innovation, seen = difference(h, y, present, local.value)
        return (*masked(local.matrix, local.noise, seen), innovation), seen

    def shift(local: Affine) -> Array:
        return form.update(state.spread, *linear_problem(local)[0]).shift

    if h.matrix is not None:
        local = Affine(h(state.mean), h.matrix, h.cov)
    else:
        local = plan.linearize.measurement(h, state.mean, finite_cov(state.spread), shift)
    (H, R, innovation), seen = linear_problem(local)
    one = form.update(state.spread, H, R, innovation)
    dof = seen.sum(dtype=jnp.int32) - one.pinned
    weights, cost = None, one.nis
    if plan.outliers is not None:
        one, weights, cost = apply_rule(
            plan.outliers, form, state.spread, H, R, innovation, one, dof
        )
    evidence = Evidence(
        sensor=local,
        innovation=innovation,
        seen=seen,
        gain=one.gain,
        sensitivity=one.sensitivity,
        nis=one.nis,
        dof=dof,
        log_likelihood=-0.5 * (one.log_det + cost + dof.astype(cost.dtype) * LOG_TWO_PI),
        singular=one.singular,
        weights=weights,
    )
    return State(h.source.plus(state.mean, one.shift), one.spread), evidence
