"""A shortcut for the likelihood: once the covariance has stopped changing, only the mean moves.

It serves values alone. A covariance can sit still while its derivative does not, as when it
starts at its fixed point, so every derivative comes from the plain loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.arrays import float_type
from jkf._engine import driver
from jkf._engine.batches import system_for
from jkf._engine.driver import Inputs
from jkf._engine.failures import is_finite, term_or_nan
from jkf._gaussian.diffuse import is_diffuse
from jkf._gaussian.spread import finite_cov
from jkf._linalg.factor import ldl
from jkf._linalg.products import diagonal, matmul, outer, sandwich
from jkf._linalg.sums import Sum
from jkf._linalg.tangents import sparse_jvp
from jkf._model.data import Data
from jkf._model.models import LinearModel, Model, per_step_fields
from jkf._step.forms.fixed_gain import FixedForm
from jkf._step.method import Plan
from jkf._step.protocols import Form
from jkf._step.sensors import masked
from jkf._step.step import State
from jkf._xla.loops import row_of

_PATIENCE = 64  # rows over which the covariance must stand still
_WORTHWHILE = 1000  # rows; a shorter run would not repay the extra compiling


def may_settle(model: Model, data: Data, plan: Plan) -> bool:
    """Say whether the covariance follows one fixed recursion wherever no data is missing."""
    invariant = isinstance(model, LinearModel) and not per_step_fields(model).keys() & set("FQHR")
    plain = plan.base_form.carries_covariance and plan.outliers is None and not plan.parallel
    long = data.y.ndim == 2 and data.steps >= _WORTHWHILE
    return invariant and plain and long and not is_diffuse(model.prior)


def with_shortcut(plain: Callable[[Model, Data, Plan], Array]) -> Callable[..., Array]:
    """Return `plain`, with the shortcut in its place unless it is differentiated or mapped."""
    value = jax.custom_batching.custom_vmap(_shortcut)

    @value.def_vmap
    def _(size: int, mapped: Any, *args: Any) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        return jax.vmap(plain, axes, axis_size=size)(*args), True

    function = jax.custom_jvp(lambda *args: value(*args))
    function.defjvp(lambda *pair: sparse_jvp(plain, *pair), symbolic_zeros=True)
    return function


def _shortcut(model: Model, data: Data, plan: Plan) -> Array:
    system = system_for(model, data)
    form, steps, sensor = plan.form(system.prior), data.steps, system.sensor.constant
    tolerance = 16 * float(jnp.finfo(float_type(data.y)).eps)

    def inputs_at(k: Array) -> Inputs:
        y, u, varying = jax.tree.map(lambda a: row_of(a, k), (data.y, data.u, system.varying))
        return Inputs(y, ~jnp.isnan(y), u, varying)

    def step(form: Form, k: Array, state: State, total: Sum) -> tuple[driver.Row, Sum]:
        row = driver.advance(system, plan, form, state, inputs_at(k))
        # A belief that is not finite stays so, and is tested once, after the last row.
        return row, total.add(term_or_nan(row.evidence))

    def full_step(k: Array, carry: Any) -> Any:
        row, total = step(form, k, *carry[:2])
        return row.filtered, total, row.before.spread, row.predicted.spread

    def stretch(loop: tuple[Array, State, Sum]) -> tuple[Array, State, Sum]:
        start, earlier, total = loop
        end = jnp.minimum(start + _PATIENCE, steps)
        carry = earlier, total, earlier.spread, earlier.spread
        state, total, previous, predicted = lax.fori_loop(start, end, full_step, carry)
        # The long look rules out a slow drift, and the short one a cycle.
        deviations = jnp.sqrt(diagonal(state.spread))
        change = jnp.abs(jnp.stack([finite_cov(earlier.spread), previous]) - state.spread[None])
        still = (change <= tolerance * outer(deviations, deviations)[None]).all()
        H, R = masked(sensor["H"], sensor["R"], diagonal(sensor["R"]) != jnp.inf)
        factors = ldl(sandwich(H, predicted, R))
        fixed = FixedForm(factors.solve(matmul(H, predicted)).T, factors.whitener, factors.log_det)
        still &= inputs_at(end - 1).present.all() & factors.kept.all()

        def coast(loop: tuple[Array, Array, Sum]) -> tuple[Array, Array, Sum]:
            k, mean, total = loop
            row, total = step(fixed, k, state._replace(mean=mean), total)
            return k + 1, row.filtered.mean, total

        end, mean, total = lax.while_loop(
            lambda loop: still & (loop[0] < steps) & inputs_at(loop[0]).present.all(),
            coast,
            (end, state.mean, total),
        )
        return end, state._replace(mean=mean), total

    first = jnp.int32(0), State(system.prior.mean, system.prior.cov), Sum.zeros_like(data.y[0, 0])
    _, last, total = lax.while_loop(lambda loop: loop[0] < steps, stretch, first)
    return jnp.where(is_finite(last) & jnp.isfinite(total.value), total.value, -jnp.inf)
