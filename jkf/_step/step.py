"""Predict and update: the one place where linearisers, forms, gaps and outlier rules meet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._gaussian.gaussian import LOG_TWO_PI
from jkf._gaussian.spread import PartlyDiffuse, Spread, base_of, finite_cov, from_base
from jkf._linalg import bands
from jkf._model.system import Map
from jkf._step.forms.covariance import CovarianceForm
from jkf._step.method import Plan
from jkf._step.outliers.rules import only_skips_whole_rows
from jkf._step.outliers.weighting import apply_rule
from jkf._step.protocols import Affine, Form, Rounding
from jkf._step.sensors import difference, masked
from jkf._xla import control
from jkf._xla.limits import CHEAP_UPDATE, is_small
from jkf._xla.loops import in_any_run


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
    pivots: Array  # of S
    rounding: Rounding
    weights: Array | None  # of the channels; None without an outlier rule

    @property
    def rejected(self) -> Array:
        """Whether an outlier rule skipped a measurement."""
        if self.weights is None:
            return jnp.asarray(False)
        return (self.seen & (self.weights == 0)).any()


def predict(plan: Plan, form: Form, f: Map, state: State) -> tuple[State, Affine]:
    """Move a belief through one transition."""
    before = base_of(*state)
    if f.matrix is not None:
        local = Affine(f(before), f.matrix, f.cov)
        mean = local.value
    else:
        local = plan.linearize.transition(f, before, finite_cov(state.spread))
        # Adding a zero error normalises the value. For example, it wraps an angle.
        mean = f.target.plus(local.value, jnp.zeros(len(local.matrix), local.value.dtype))
    if isinstance(state.spread, PartlyDiffuse):
        mean = jnp.where(state.spread.at_first_row, before, mean)
    if f.bands is not None and isinstance(form, CovarianceForm) and not is_small(len(mean)):
        spread: Spread = (
            bands.sandwich(f.bands, local.matrix, finite_cov(state.spread)) + local.noise
        )
    else:
        spread = form.predict(state.spread, local.matrix, local.noise)
    return State(*from_base(mean, spread)), local


def update(
    plan: Plan,
    form: Form,
    h: Map,
    state: State,
    y: Array,
    present: Array,
    *,
    always_linearise: bool = True,
) -> tuple[State, Evidence]:
    """Condition a belief on the `present` channels of one row.

    The mask is a separate argument from `y`. A batch whose sequences share one mask then computes
    a linear model's covariances once, not once per sequence.

    A row with no channel present skips the update. Unless `always_linearise` is true it skips h
    as well, and the evidence's `sensor` is then all zeros.
    """

    def shift(candidate: Affine) -> Array:
        problem, seen = _linear_problem(h, candidate, y, present)
        one = form.update(state.spread, *problem)
        if plan.outliers is not None and not only_skips_whole_rows(plan.outliers):
            # An outlier must not drag the linearisation point of an update that will be kept.
            one = apply_rule(plan.outliers, form, state.spread, *problem, one, seen).update
        return one.shift

    def linearise() -> Affine:
        if h.matrix is not None:
            return Affine(h(state.mean), h.matrix, h.cov)
        return plan.linearize.measurement(h, state.mean, finite_cov(state.spread), shift)

    local = linearise() if always_linearise or h.matrix is not None else None

    def measure() -> tuple[State, Evidence]:
        return _measure(plan, form, h, local or linearise(), state, y, present)

    cheap = h.matrix is not None and h.matrix.size < CHEAP_UPDATE
    if cheap or isinstance(state.spread, PartlyDiffuse):
        return measure()
    measure = jax.jit(measure, inline=True)  # traced once, for its shapes and for the branch

    def skip() -> tuple[State, Evidence]:
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(measure)[1])
        mean = h.source.plus(state.mean, jnp.zeros(len(blank.gain), y.dtype))
        weights = jax.tree.map(jnp.ones_like, blank.weights)
        return State(mean, state.spread), blank._replace(weights=weights)

    new, evidence = control.cond(in_any_run(present.any()), measure, skip)
    return new, evidence._replace(sensor=local or evidence.sensor)


def _linear_problem(
    h: Map, local: Affine, y: Array, present: Array
) -> tuple[tuple[Array, Array, Array], Array]:
    """Return H, R and the innovation with missing channels masked, and the channels seen."""
    innovation, seen = difference(h, y, present, local.value)
    return (*masked(local.matrix, local.noise, seen), innovation), seen


def _measure(
    plan: Plan, form: Form, h: Map, local: Affine, state: State, y: Array, present: Array
) -> tuple[State, Evidence]:
    (H, R, innovation), seen = _linear_problem(h, local, y, present)
    base = base_of(*state)
    error = innovation if base is state.mean else difference(h, y, present, h(base))[0]
    one = form.update(state.spread, H, R, error)
    dof = seen.sum(dtype=jnp.int32) - one.pinned
    weights, cost = None, one.nis
    if plan.outliers is not None:
        one, weights, cost = apply_rule(plan.outliers, form, state.spread, H, R, error, one, seen)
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
        pivots=one.pivots,
        rounding=one.rounding,
        weights=weights,
    )
    return State(*from_base(h.source.plus(base, one.shift), one.spread)), evidence
