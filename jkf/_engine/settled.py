"""A shortcut for the likelihood: once the covariance has stopped changing, only the mean moves.

It gives only the value. A covariance can stay constant while its derivative does not, as when it
starts at its fixed point, so every derivative comes from the plain loop.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import select
from jkf._base.types import PyTree
from jkf._engine import driver
from jkf._engine.batches import system_for
from jkf._engine.diffuse_start import collapsed_if_ready, earliest_collapse
from jkf._engine.driver import Inputs
from jkf._engine.failures import is_finite, term_or_nan
from jkf._engine.precision import Monitor
from jkf._engine.status import Cause, Status, computed_with, first_of, status_of
from jkf._engine.validity import has_noiseless_reading, invalid_model
from jkf._gaussian.gaussian import spread_of
from jkf._gaussian.spread import PartlyDiffuse, Spread, finite_cov
from jkf._linalg.factor import ldl
from jkf._linalg.products import diagonal, matmul, outer, sandwich
from jkf._linalg.sums import Sum
from jkf._linalg.tangents import negligible
from jkf._model.data import Data
from jkf._model.models import LinearModel, Model, per_step_fields
from jkf._model.system import System
from jkf._step.forms.diffuse import DiffuseForm
from jkf._step.forms.fixed_gain import FixedForm
from jkf._step.forms.joint import magnitude
from jkf._step.method import Plan
from jkf._step.protocols import Form
from jkf._step.sensors import masked
from jkf._step.step import State
from jkf._xla import control
from jkf._xla.jvp import sparse_jvp
from jkf._xla.loops import row_of

_PATIENCE = 64  # rows over which the covariance must stand still
_WORTHWHILE = 1000  # rows; a shorter run would not repay the extra compiling


class Likelihood(NamedTuple):
    """A run's log-likelihood and its status."""

    value: Array
    status: Status


def may_settle(model: Model, data: Data, plan: Plan) -> bool:
    """Say whether the covariance follows one fixed recursion wherever no data is missing."""
    invariant = isinstance(model, LinearModel) and not per_step_fields(model).keys() & set("FQHR")
    plain = plan.base_form.carries_covariance and plan.outliers is None and not plan.parallel
    long = data.y.ndim == 2 and isinstance(data.steps, int) and data.steps >= _WORTHWHILE
    return invariant and plain and long


def with_shortcut(plain: Callable[[Model, Data, Plan], Likelihood]) -> Callable[..., Likelihood]:
    """Return `plain`, with the shortcut in its place unless it is differentiated or mapped."""
    value = jax.custom_batching.custom_vmap(_shortcut)

    @value.def_vmap
    def _(size: int, mapped: PyTree, *args: PyTree) -> tuple[Likelihood, PyTree]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        result = jax.vmap(plain, axes, axis_size=size)(*args)
        return result, jax.tree.map(lambda _: True, result)

    function = jax.custom_jvp(lambda *args: value(*args))
    function.defjvp(lambda *pair: sparse_jvp(plain, *pair), symbolic_zeros=True)
    return lambda *args: function(*args)


class _Progress(NamedTuple):
    """The loop's state, before this row."""

    row: Array
    state: State
    total: Sum
    monitor: Monitor


def _shortcut(model: Model, data: Data, plan: Plan) -> Likelihood:
    system, steps, dtype = system_for(model, data), data.steps, data.y.dtype
    noiseless = has_noiseless_reading(system.sensor, system.varying)

    def inputs_at(k: Array) -> Inputs:
        y, u, varying = jax.tree.map(lambda a: row_of(a, k), (data.y, data.u, system.varying))
        return Inputs(y, ~jnp.isnan(y), u, varying)

    def step(form: Form, at: _Progress) -> tuple[_Progress, driver.Row]:
        row = driver.advance(system, plan, form, at.state, inputs_at(at.row))
        # A belief that is not finite stays so, and is tested once, after the last row.
        total = at.total.add(term_or_nan(row.evidence))
        monitor = driver.watched(at.monitor, system, plan, row, noiseless)
        return _Progress(at.row + 1, row.filtered, total, monitor), row

    def full_step(_: Array, carry: tuple[_Progress, Spread, Spread]) -> PyTree:
        at, row = step(plan.base_form, carry[0])
        return at, row.before.spread, row.predicted.spread

    def stretch(start: _Progress) -> _Progress:
        earlier, end = finite_cov(start.state.spread), jnp.minimum(start.row + _PATIENCE, steps)
        at, previous, predicted = control.fori_loop(
            start.row, end, full_step, (start, earlier, earlier)
        )
        fixed, still = _fixed_form(
            system, [earlier, previous], predicted, finite_cov(at.state.spread)
        )
        still &= inputs_at(end - 1).present.all()

        def fixed_gain_step(
            carry: tuple[Array, Array, Sum, Array],
        ) -> tuple[Array, Array, Sum, Array]:
            k, mean, total, largest = carry
            moved, _ = step(fixed, _Progress(k, at.state._replace(mean=mean), total, at.monitor))
            return k + 1, moved.state.mean, moved.total, jnp.maximum(largest, jnp.abs(mean))

        index, mean, total, largest = control.while_loop(
            lambda carry: still & (carry[0] < steps) & inputs_at(carry[0]).present.all(),
            fixed_gain_step,
            (end, at.state.mean, at.total, jnp.abs(at.state.mean)),
        )
        # The rounding of those rows is judged once, as if each had the largest mean.
        _, worst = step(fixed, at._replace(row=end - 1, state=at.state._replace(mean=largest)))
        worst = worst._replace(filtered=worst.before)
        monitor = driver.watched(at.monitor, system, plan, worst, noiseless, index - end)
        monitor = select(index > end, monitor, at.monitor)
        return _Progress(index, at.state._replace(mean=mean), total, monitor)

    form = plan.form(system.prior)
    state = State(system.prior.mean, form.lift(spread_of(system.prior)))
    monitor = Monitor.start(system.motion.size, dtype)
    at = _Progress(jnp.int32(0), state, Sum.zeros_like(data.y[0, 0]), monitor)
    pinned = jnp.asarray(True)
    if isinstance(form, DiffuseForm):
        earliest = earliest_collapse(system, system.varying, ~jnp.isnan(data.y), data.u)

        def augmented(at: _Progress) -> _Progress:
            moved, _ = step(form, at)
            return moved._replace(state=collapsed_if_ready(form, moved.state, at.row >= earliest))

        def unfinished(at: _Progress) -> Array:
            return (at.row < steps) & ~cast(PartlyDiffuse, at.state.spread).collapsed

        at = control.while_loop(unfinished, augmented, at)
        spread = cast(PartlyDiffuse, at.state.spread)
        pinned = (spread.unknown == 0).all()
        at = at._replace(state=State(at.state.mean, spread.finite))
    at = control.while_loop(lambda at: at.row < steps, stretch, at)
    sound = is_finite(at.state) & jnp.isfinite(at.total.value)
    sound &= invalid_model(system, plan, system.varying).ok
    status = first_of(status_of(~(sound & pinned) * int(Cause.OVERFLOW), 0), at.monitor.status())
    return Likelihood(jnp.where(sound, at.total.value, -jnp.inf), computed_with(status, dtype))


def _fixed_form(
    system: System, earlier: list[Array], predicted: Array, filtered: Array
) -> tuple[FixedForm, Array]:
    """Return the form that keeps these covariances, and whether it may replace the full one.

    `earlier` holds the filtered covariance of many rows ago, which rules out a slow drift, and that
    of the row before, which rules out a cycle.
    """
    deviations, sensor = jnp.sqrt(diagonal(filtered)), system.sensor.constant
    limit = 16 * float(jnp.finfo(filtered.dtype).eps) * outer(deviations, deviations)
    still = (jnp.abs(jnp.stack(earlier) - filtered[None]) <= limit[None]).all()
    H, R = masked(sensor["H"], sensor["R"], diagonal(sensor["R"]) != jnp.inf)
    factors = ldl(sandwich(H, predicted, R))
    # Precise channels that repeat each other cancel in S. The full filter avoids that by taking
    # them one at a time, so it must go on.
    eps_of_terms = float(jnp.finfo(H.dtype).eps) * magnitude(predicted, H, R)
    accurate = (eps_of_terms < negligible(H.dtype) * factors.pivots).all()
    gain = factors.solve(matmul(H, predicted)).T
    return FixedForm(gain, predicted, filtered, factors), still & accurate
