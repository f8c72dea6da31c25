"""Runs a function of one sequence on a batch of them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.types import PyTree
from jkf._engine.driver import Inputs, is_long
from jkf._model.data import Data, require_width
from jkf._model.models import Model
from jkf._model.system import System, system
from jkf._step.method import Plan
from jkf._xla.limits import block_size
from jkf._xla.loops import in_blocks


def system_for(model: Model, data: Data) -> System:
    """Return the model checked against the data."""
    checked = system(model, data.one_u, data.steps, data.y.dtype)
    require_width(data.y.shape, checked.sensor.width, "h returns that many")
    return checked


def each_sequence(
    function: Callable[[Inputs], PyTree],
    system: System,
    plan: Plan,
    data: Data,
    extra: PyTree = None,
) -> PyTree:
    """Apply `function` to the one sequence in `data`, or to each. `extra` has rows like y's."""
    if data.y.ndim == 2:
        return function(Inputs(data.y, ~jnp.isnan(data.y), data.u, system.varying, extra))

    def batch(present: Array) -> PyTree:
        def one(sequence: PyTree) -> PyTree:
            y, own_u, extra = sequence
            own_present = present if present.ndim == 2 else ~jnp.isnan(y)
            u = own_u if data.per_run else data.u
            return function(Inputs(y, own_present, u, system.varying, extra))

        sequences = data.y, data.u if data.per_run else None, extra
        if data.runs > block_size() and is_long(system, data.runs * data.steps):
            one = jax.checkpoint(one)
        return in_blocks(one, sequences, block_size())

    return sharing_gaps(batch, system, plan, ~jnp.isnan(data.y), data.same_gaps)


def sharing_gaps(
    function: Callable[[Array], PyTree],
    system: System,
    plan: Plan,
    present: Array,
    same: bool | None = None,
) -> PyTree:
    """Call `function` with one mask, (T, m), if the sequences share their gaps, or with each one's.

    A linear filter's covariances depend on the gaps but not on the values of y, unless it has an
    outlier rule. So with one mask, `vmap` computes them once for the whole batch. `same` says
    whether the masks agree, if that is known before the run.
    """
    if same is not None or not system.linear or plan.outliers is not None:
        return function(present[0] if same else present)
    agree = (present == present[:1]).all()
    return lax.cond(agree, lambda: function(present[0]), lambda: function(present))
