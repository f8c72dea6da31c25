"""The loop over the rows of one sequence, for any form, lineariser, outlier rule and space."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.types import PyTree
from jkf._engine import diffuse_start
from jkf._engine.failures import row_cause
from jkf._engine.parallel import states_before
from jkf._engine.rejections import Rejections
from jkf._engine.status import Cause, Status, failed, first_of, status_of
from jkf._gaussian.gaussian import spread_of
from jkf._gaussian.spread import PartlyDiffuse
from jkf._linalg.sums import Sum
from jkf._model.system import System
from jkf._step import step
from jkf._step.forms.diffuse import DiffuseForm
from jkf._step.method import Plan
from jkf._step.protocols import Affine, Form
from jkf._step.step import Evidence, State
from jkf._xla.limits import STORED_NUMBERS
from jkf._xla.loops import checkpointed_scan


class Inputs(NamedTuple):
    """What the loop reads, with a leading axis of rows."""

    y: Array
    present: Array
    u: PyTree
    varying: dict[str, Array]
    extra: PyTree = None  # rows that the loop only hands to `keep` and `add`, such as true states


class Row(NamedTuple):
    """Everything that one step computed. XLA removes whatever the caller does not use."""

    inputs: Inputs
    before: State
    motion: Affine
    predicted: State
    filtered: State
    evidence: Evidence
    failed: PyTree = None  # whether the run has failed, here or earlier


class Run(NamedTuple):
    """The result of filtering one sequence."""

    last: State
    log_likelihood: Array
    status: Status
    rejections: Rejections | None
    totals: PyTree
    kept: PyTree


def advance(
    system: System, plan: Plan, form: Form, state: State, inputs: Inputs, kept: bool = True
) -> Row:
    """Predict with one row's input, then update with its measurement.

    If the row has no reading and is not `kept`, h is not evaluated.
    """
    f, h = (equation.at(inputs.varying, inputs.u) for equation in (system.motion, system.sensor))
    predicted, motion = step.predict(plan, form, f, state)
    filtered, evidence = step.update(
        plan, form, h, predicted, inputs.y, inputs.present, always_linearise=kept
    )
    return Row(inputs, state, motion, predicted, filtered, evidence)


def is_long(system: System, rows: int) -> bool:
    """Say whether a gradient over this many rows should recompute them rather than store them."""
    return rows * system.motion.size * (system.motion.size + system.sensor.size) > STORED_NUMBERS


def _nothing(row: Row) -> None:
    return None


def _same(state: State) -> State:
    return state


def run(
    system: System,
    plan: Plan,
    inputs: Inputs,
    *,
    keep: Callable[[Row], PyTree] = _nothing,
    add: Callable[[Row], PyTree] = _nothing,
    form: Form | None = None,
) -> Run:
    """Filter one sequence, stacking `keep(row)` and summing `add(row)` over its rows."""
    form = form or plan.form(system.prior)
    start = State(system.prior.mean, form.lift(spread_of(system.prior)))
    steps = len(inputs.y)

    def summary(
        form: Form, show: Callable[[State], State], state: State, row_inputs: Inputs
    ) -> tuple[State, Row, PyTree, Array]:
        row = advance(system, plan, form, state, row_inputs, keep is not _nothing)
        cause = row_cause(plan, system.linear, row.predicted, row.filtered, row.evidence)
        shown = row._replace(
            before=show(state), predicted=show(row.predicted), filtered=show(row.filtered)
        )
        return row.filtered, shown, (row.evidence.log_likelihood, add(shown)), cause

    if plan.parallel:
        before, irregular = states_before(system, form, start, *inputs[:4])
        _, rows, terms, causes = jax.vmap(functools.partial(summary, form, _same))(before, inputs)
        causes = jnp.where((causes == 0) & irregular, int(Cause.SINGULAR_ELEMENT), causes)
        first = jnp.argmax(causes > 0)
        last, totals = jax.tree.map(lambda a: a[-1], rows.filtered), jax.tree.map(jnp.sum, terms)
        rows = rows._replace(failed=jnp.cumsum(causes > 0) > 0)
        kept, status, rejections = jax.vmap(keep)(rows), status_of(causes[first], first), None
    else:
        # Traced once: the first call finds the shapes of the sums, and the scan reuses it.
        traced = jax.jit(summary, static_argnums=(0, 1), inline=True)

        def body_for(form: Form, show: Callable[[State], State]) -> diffuse_start.Body:
            def body(carry: PyTree, row_inputs: Inputs) -> tuple[PyTree, PyTree]:
                state, (sums, cause, good, rejections) = carry
                state, row, terms, new_cause = traced(form, show, state, row_inputs)
                if rejections is not None:
                    rejections = rejections.after(good, row.evidence)
                cause = jnp.where(cause > 0, cause, new_cause)
                rest = sums.add(terms), cause, good + (cause == 0), rejections
                return (state, rest), keep(row._replace(failed=cause > 0))

            return body

        show = diffuse_start.as_stored if isinstance(form, DiffuseForm) else _same
        first_row = jax.tree.map(lambda a: a[0], inputs)
        terms = jax.eval_shape(functools.partial(traced, form, show), start, first_row)[2]
        rejections = None if plan.outliers is None else Rejections.none(system.sensor.size)
        carry = start, (Sum.zeros_like(terms), jnp.int32(0), jnp.int32(0), rejections)
        recompute = is_long(system, steps) and keep is _nothing
        if isinstance(form, DiffuseForm):
            earliest = diffuse_start.earliest_collapse(system, inputs.present, inputs.u)
            carry, kept = diffuse_start.scan_from_diffuse(
                form, body_for, carry, inputs, earliest, recompute=recompute
            )
        else:
            scan = checkpointed_scan if recompute else lax.scan
            carry, kept = scan(body_for(form, show), carry, inputs)
        last, (sums, cause, good, rejections) = carry
        totals, status = sums.value, status_of(cause, good)
    log_likelihood = jnp.where(failed(status), -jnp.inf, totals[0])
    if rejections is not None:
        status = first_of(status, rejections.status())
    if isinstance(last.spread, PartlyDiffuse):
        unpinned = (last.spread.unknown != 0).any() * int(Cause.NEVER_PINNED)
        status = first_of(status, status_of(unpinned, steps - 1))
    return Run(last, log_likelihood, status, rejections, totals[1], kept)
