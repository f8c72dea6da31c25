"""The IMM's loop over the rows of one sequence. It is called as `_engine.driver.run` is."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import select
from jkf._base.types import PyTree
from jkf._engine.driver import Inputs, Row, Run, is_long, watched
from jkf._engine.failures import row_cause
from jkf._engine.precision import Monitor
from jkf._engine.rejections import Rejections
from jkf._engine.status import computed_with, failed, status_of
from jkf._engine.validity import has_noiseless_reading, invalid_model, space_cause, with_space
from jkf._linalg.sums import Sum
from jkf._model.gaps import filled
from jkf._step.method import Plan
from jkf._step.step import Evidence, State
from jkf._switching import step
from jkf._switching.bank import Bank
from jkf._switching.chain import is_distribution
from jkf._switching.mixture import Modes, lifted, merge
from jkf._switching.status import NO_MODE, ModeCause, ModeStatus, first_cause, in_mode
from jkf._switching.step import Weighed
from jkf._xla import control
from jkf._xla.loops import checkpointed_scan


@dataclasses.dataclass
class MixedRow:
    """Everything that one step computed. Like a `Row`, with moments taken over all the modes."""

    bank: Bank
    plan: Plan
    inputs: Inputs
    by_mode: list[Row]
    before_reading: Modes
    after_reading: Modes
    weighed: Weighed
    failed: PyTree = None

    def _merged(self, modes: Modes) -> State:
        return merge(self.bank.motion.space, modes.chances.values, modes.states)

    @functools.cached_property
    def predicted(self) -> State:
        return self._merged(self.before_reading)

    @functools.cached_property
    def filtered(self) -> State:
        return self._merged(self.after_reading)

    @functools.cached_property
    def evidence(self) -> Evidence:
        h = self.bank.maps(0, self.inputs.varying, self.inputs.u)[1]
        reading = self.weighed, self.inputs.y, self.inputs.present
        return step.overall_evidence(self.plan, h, self.before_reading, self.predicted, *reading)


def advance(bank: Bank, plan: Plan, modes: Modes, inputs: Inputs, kept: bool) -> MixedRow:
    """Mix, predict with one row's input, then update with its measurement."""
    maps = [bank.maps(k, inputs.varying, inputs.u) for k in range(len(bank.modes))]
    fs, hs = zip(*maps, strict=True)
    mixed, predicted, motions = step.predict(plan, fs, bank.transition_in(inputs.varying), modes)
    filtered, weighed = step.update(plan, hs, predicted, inputs.y, inputs.present, kept=kept)
    parts = mixed.each(), motions, predicted.each(), filtered.each(), weighed.by_mode
    rows = [Row(inputs, *own) for own in zip(*parts, strict=True)]
    return MixedRow(bank, plan, inputs, rows, predicted, filtered, weighed)


def _earliest(statuses: list[ModeStatus]) -> ModeStatus:
    def sooner(a: ModeStatus, b: ModeStatus) -> ModeStatus:
        return select(~b.ok & (a.ok | (b.step < a.step)), b, a)

    return functools.reduce(sooner, statuses)


def invalid_bank(bank: Bank, plan: Plan, varying: dict[str, Array]) -> ModeStatus:
    """Report the first row that meets invalid probabilities, or a mode's invalid covariance."""
    if not plan.validate:
        return in_mode(status_of(0, 0), NO_MODE)
    count = len(bank.modes)
    bad = ~jax.vmap(is_distribution)(bank.transition_in(varying).reshape(-1, count, count))
    start = ~is_distribution(bank.chances.values) * int(ModeCause.INVALID_PROBABILITIES)
    chain = status_of(bad.any() * int(ModeCause.INVALID_TRANSITION), jnp.argmax(bad))
    own = (invalid_model(mode, plan, bank.own(k, varying)) for k, mode in enumerate(bank.modes))
    statuses = [in_mode(status, NO_MODE) for status in (status_of(start, 0), chain)]
    return _earliest(statuses + [in_mode(status, k) for k, status in enumerate(own)])


class _Carry(NamedTuple):
    modes: Modes
    cause: Array  # of the first failure
    mode: Array  # in which it was
    good: Array  # how many rows came before it
    monitors: list[Monitor]
    rejections: Rejections | None


def _nothing(row: MixedRow) -> None:
    return None


def _filled(bank: Bank, inputs: Inputs) -> Inputs:
    """Replace the NaN that the modes' per-step fields may hold where a reading is missing."""
    varying = dict(inputs.varying)
    for k, mode in enumerate(bank.modes):
        own = filled(bank.own(k, varying), inputs.present, mode.sensor.noise_enters)
        varying |= {f"{k}.{name}": rows for name, rows in own.items()}
    return inputs._replace(varying=varying)


def run(
    bank: Bank,
    plan: Plan,
    inputs: Inputs,
    *,
    keep: Callable[[MixedRow], PyTree] = _nothing,
    add: Callable[[MixedRow], PyTree] = _nothing,
) -> Run:
    """Filter one sequence, stacking `keep(row)` and summing `add(row)`. Its `last` is a `Modes`."""
    inputs, dtype = _filled(bank, inputs), inputs.y.dtype
    invalid = invalid_bank(bank, plan, inputs.varying)
    noiseless = [
        has_noiseless_reading(mode.sensor, bank.own(k, inputs.varying))
        for k, mode in enumerate(bank.modes)
    ]
    # A shared gate updates again with the linearised h, so that is always needed.
    kept = keep is not _nothing or plan.outliers is not None

    @functools.partial(jax.jit, inline=True)  # traced once, for the sums' shapes and for the scan
    def visit(carry: _Carry, row_inputs: Inputs) -> tuple[_Carry, PyTree, PyTree]:
        row = advance(bank, plan, carry.modes, row_inputs, kept)
        carry = _after(carry, row, invalid, noiseless)
        row.failed = carry.cause > 0
        return carry, (row.weighed.log_likelihood, add(row)), keep(row)

    def body(both: tuple[_Carry, Sum], row_inputs: Inputs) -> tuple[tuple[_Carry, Sum], PyTree]:
        carry, terms, rows = visit(both[0], row_inputs)
        return (carry, both[1].add(terms)), rows

    modes = lifted(plan.base_form, [mode.prior for mode in bank.modes], bank.chances)
    monitors = [Monitor.start(bank.motion.size, dtype)] * len(bank.modes)
    rejections = None if plan.outliers is None else Rejections.none(bank.sensor.size)
    start = _Carry(modes, jnp.int32(0), jnp.int32(NO_MODE), jnp.int32(0), monitors, rejections)
    first = jax.tree.map(lambda a: a[0], inputs)
    sums = Sum.zeros_like(jax.eval_shape(visit, start, first)[1])
    recompute = keep is _nothing and is_long(bank.modes[0], inputs.y.shape[0] * len(bank.modes))
    (end, sums), rows = (checkpointed_scan if recompute else control.scan)(
        body, (start, sums), inputs
    )

    status = in_mode(status_of(end.cause, end.good), end.mode)
    log_likelihood = jnp.where(failed(status), -jnp.inf, sums.value[0])
    if end.rejections is not None:
        status = select(status.ok, in_mode(end.rejections.status(), NO_MODE), status)
    doubts = [in_mode(monitor.status(), k) for k, monitor in enumerate(end.monitors)]
    status = select(status.ok, _earliest(doubts), status)
    sizes, h = (bank.motion.size, bank.sensor.size), bank.maps(0, first.varying, first.u)[1]
    blamed = with_space(status, space_cause(plan, bank.prior.mean, sizes, h))
    final = computed_with(blamed, dtype, not plan.base_form.carries_covariance)
    last: PyTree = end.modes
    return Run(last, log_likelihood, final, end.rejections, sums.value[1], rows)


def _after(carry: _Carry, row: MixedRow, invalid: ModeStatus, noiseless: list[Array]) -> _Carry:
    """Return the carry with one more row. A failure in any mode is a failure of the run."""
    plan, pairs = row.plan, list(zip(row.bank.modes, row.by_mode, strict=True))
    cause, mode = first_cause(
        [row_cause(plan, m.linear, own.predicted, own.filtered, own.evidence) for m, own in pairs]
    )
    cause = jnp.where(cause > 0, cause, row.weighed.cause)
    if plan.validate:
        cause, mode = select(
            carry.good == invalid.step, (invalid._cause, invalid._mode), (cause, mode)
        )
    cause, mode = select(carry.cause > 0, (carry.cause, carry.mode), (cause, mode))
    monitors = [
        watched(monitor, system, plan, own, exact)
        for monitor, (system, own), exact in zip(carry.monitors, pairs, noiseless, strict=True)
    ]
    rejections = carry.rejections and carry.rejections.after(carry.good, row.weighed.outline)
    return _Carry(row.after_reading, cause, mode, carry.good + (cause == 0), monitors, rejections)
