"""The loop over the rows of one sequence, for any form, lineariser, outlier rule and space."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.types import PyTree
from jkf._engine import diffuse_start
from jkf._engine.failures import row_cause
from jkf._engine.parallel import states_before
from jkf._engine.precision import Monitor, disagreement
from jkf._engine.rejections import Rejections
from jkf._engine.status import Cause, Status, computed_with, failed, first_of, status_of
from jkf._engine.validity import has_noiseless_reading, invalid_model, space_cause, with_space
from jkf._gaussian.gaussian import spread_of
from jkf._gaussian.spread import PartlyDiffuse
from jkf._linalg.sums import Sum
from jkf._model.system import System
from jkf._step import step
from jkf._step.forms.diffuse import DiffuseForm
from jkf._step.method import Plan
from jkf._step.protocols import Affine, Form
from jkf._step.step import Evidence, State
from jkf._xla import control
from jkf._xla.limits import STORED_NUMBERS
from jkf._xla.loops import checkpointed_scan

Show = Callable[[State], State]  # turns a running state into what a result's rows hold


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
    if jax.export.is_symbolic_dim(rows):
        return False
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
    invalid = invalid_model(system, plan, inputs.varying)
    noiseless = has_noiseless_reading(system.sensor, inputs.varying)

    def visit(form: Form, show: Show, state: State, row_inputs: Inputs) -> _Visit:
        row = advance(system, plan, form, state, row_inputs, keep is not _nothing)
        cause = row_cause(plan, system.linear, row.predicted, row.filtered, row.evidence)
        shown = row._replace(
            before=show(state), predicted=show(row.predicted), filtered=show(row.filtered)
        )
        terms = row.evidence.log_likelihood, add(shown)
        return _Visit(row.filtered, row.predicted, shown, terms, cause)

    loop = _at_once if plan.parallel else _in_turn
    last, tally, kept = loop(
        _Job(system, plan, form, visit, keep, invalid, noiseless), start, inputs
    )
    status = status_of(tally.cause, tally.good)
    log_likelihood = jnp.where(failed(status), -jnp.inf, tally.sums.value[0])
    if tally.rejections is not None:
        status = first_of(status, tally.rejections.status())
    if isinstance(last.spread, PartlyDiffuse):
        unpinned = (last.spread.unknown != 0).any() * int(Cause.NEVER_PINNED)
        status = first_of(status, status_of(unpinned, inputs.y.shape[0] - 1))
    status = first_of(status, tally.monitor.status())
    if not system.linear:
        h = system.sensor.at(*jax.tree.map(lambda a: a[0], (inputs.varying, inputs.u)))
        sizes = system.motion.size, system.sensor.size
        status = with_space(status, space_cause(plan, start.mean, sizes, h))
    status = computed_with(status, inputs.y.dtype, not plan.base_form.carries_covariance)
    return Run(last, log_likelihood, status, tally.rejections, tally.sums.value[1], kept)


class _Visit(NamedTuple):
    """One step, before the loop's bookkeeping."""

    state: State
    predicted: State
    row: Row  # as a result would hold it
    terms: PyTree  # to be summed
    cause: Array


class _Job(NamedTuple):
    """What both loops need."""

    system: System
    plan: Plan
    form: Form
    visit: Callable[[Form, Show, State, Inputs], _Visit]
    keep: Callable[[Row], PyTree]
    invalid: Status  # of the model
    noiseless: Array


class _Tally(NamedTuple):
    """The bookkeeping of the rows so far."""

    sums: Sum
    cause: Array  # of the first failure
    good: Array  # how many rows came before it
    monitor: Monitor
    rejections: Rejections | None

    @staticmethod
    def empty(job: _Job, terms: PyTree, dtype: np.dtype) -> "_Tally":
        rejections = None if job.plan.outliers is None else Rejections.none(job.system.sensor.size)
        monitor = Monitor.start(job.system.motion.size, dtype)
        return _Tally(Sum.zeros_like(terms), jnp.int32(0), jnp.int32(0), monitor, rejections)

    def after(self, job: _Job, visit: _Visit) -> "_Tally":
        row, cause, rejections = visit.row, visit.cause, self.rejections
        if job.plan.validate:
            cause = jnp.where(self.good == job.invalid.step, job.invalid._cause, cause)
        cause = jnp.where(self.cause > 0, self.cause, cause)
        if rejections is not None:
            rejections = rejections.after(self.good, row.evidence)
        # These two still have a diffuse start's regression.
        running = row._replace(predicted=visit.predicted, filtered=visit.state)
        monitor = watched(self.monitor, job.system, job.plan, running, job.noiseless)
        good = self.good + (cause == 0)
        return _Tally(self.sums.add(visit.terms), cause, good, monitor, rejections)


def watched(
    monitor: Monitor,
    system: System,
    plan: Plan,
    row: Row,
    noiseless: Array,
    repeats: Array | None = None,
) -> Monitor:
    """Return the monitor of rounding after this row."""
    if not plan.monitored:
        return monitor
    states = row.before, row.predicted, row.filtered
    space, forms_s = system.motion.space, not plan.base_form.inverts_r
    return monitor.after(
        space, states, row.motion, row.evidence, noiseless, repeats, forms_s=forms_s
    )


def _in_turn(job: _Job, start: State, inputs: Inputs) -> tuple[State, _Tally, PyTree]:
    """Scan the step over the rows."""
    system, form = job.system, job.form
    # Traced once: the first call finds the shapes of the sums, and the scan reuses it.
    traced = jax.jit(job.visit, static_argnums=(0, 1), inline=True)

    def body_for(form: Form, show: Show) -> diffuse_start.Body:
        def body(carry: PyTree, row_inputs: Inputs) -> tuple[PyTree, PyTree]:
            visit = traced(form, show, carry[0], row_inputs)
            tally = carry[1].after(job, visit)
            return (visit.state, tally), job.keep(visit.row._replace(failed=tally.cause > 0))

        return body

    show = diffuse_start.as_stored if isinstance(form, DiffuseForm) else _same
    first_row = jax.tree.map(lambda a: a[0], inputs)
    terms = jax.eval_shape(functools.partial(traced, form, show), start, first_row).terms
    carry = start, _Tally.empty(job, terms, inputs.y.dtype)
    recompute = job.keep is _nothing and is_long(system, inputs.y.shape[0])
    if isinstance(form, DiffuseForm):
        earliest = diffuse_start.earliest_collapse(system, inputs.varying, inputs.present, inputs.u)
        carry, kept = diffuse_start.scan_from_diffuse(
            form, body_for, carry, inputs, earliest, recompute=recompute
        )
    else:
        scan = checkpointed_scan if recompute else control.scan
        carry, kept = scan(body_for(form, show), carry, inputs)
    return *carry, kept


def _at_once(job: _Job, start: State, inputs: Inputs) -> tuple[State, _Tally, PyTree]:
    """Find the belief before each row by an associative scan, and map the step over the rows."""
    system, index = job.system, jnp.arange(inputs.y.shape[0])
    before, irregular = states_before(system, job.form, start, *inputs[:4])
    after, _, rows, terms, causes = jax.vmap(functools.partial(job.visit, job.form, _same))(
        before, inputs
    )
    causes = jnp.where((causes == 0) & irregular, int(Cause.SINGULAR_ELEMENT), causes)
    causes = jnp.where(index == job.invalid.step, job.invalid._cause, causes)
    first, sums = jnp.argmax(causes > 0), jax.tree.map(jnp.sum, terms)

    # The scan adds no rounding row by row, so each row is judged alone, and against the next.
    fresh = Monitor.start(system.motion.size, inputs.y.dtype)
    monitors = jax.vmap(lambda row: watched(fresh, system, job.plan, row, job.noiseless))(rows)
    following = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[-1:]]), before, after)
    doubts = jax.vmap(disagreement, (0, 0, 0, None))(
        rows.predicted, after, following, job.noiseless
    )
    doubts = jnp.where(monitors.cause > 0, monitors.cause, doubts)
    doubted = jnp.argmax(doubts > 0)
    monitor = fresh._replace(cause=doubts[doubted], rows=doubted)

    kept = jax.vmap(job.keep)(rows._replace(failed=jnp.cumsum(causes > 0) > 0))
    tally = _Tally(Sum(sums, None), causes[first], first, monitor, None)
    return jax.tree.map(lambda a: a[-1], after), tally, kept
