"""The loop after a diffuse start: the augmented filter while it is needed, then the plain one.

A branch on every row would keep the plain rows from fusing. So the rows go in blocks, and each
block runs whichever loop it needs.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.records import select
from jkf._base.types import PyTree
from jkf._gaussian.spread import Doubt, PartlyDiffuse, finite_cov, without_regression
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal
from jkf._linalg.tangents import negligible
from jkf._model.system import System
from jkf._step.forms.diffuse import DiffuseForm
from jkf._step.protocols import Form
from jkf._step.step import State
from jkf._xla import control
from jkf._xla.loops import in_any_run

_SHORT = 500  # rows; a second loop would not repay its compiling

Carry = tuple[State, PyTree]
Body = Callable[[Carry, PyTree], tuple[Carry, PyTree]]


def earliest_collapse(
    system: System, varying: dict[str, Array], present: Array, u: PyTree
) -> Array:
    """Return the row by which each state has had a reading nearly as strong as its strongest.

    A start that looks well determined before then, as by a regressor that is still tiny, would be
    a very wide prior for the readings to come.
    """

    def strengths(varying: dict[str, Array]) -> Array:
        h = system.sensor.at(varying, jax.tree.map(lambda a: a[0], u))
        assert h.matrix is not None
        deviations = jnp.sqrt(diagonal(h.cov))
        return jnp.abs(h.matrix) * reciprocal(deviations, deviations > 0)[:, None]

    varying, steps = lax.stop_gradient(varying), present.shape[0]
    if varying.keys() & {"H", "R"}:
        sizes = jnp.where(present[:, :, None], jax.vmap(strengths)(varying), 0).max(1)
        rows = jnp.arange(steps)
    else:
        sizes = strengths(jax.tree.map(lambda a: a[0], varying))
        sizes, rows = jnp.where(present.any(0)[:, None], sizes, 0), jnp.argmax(present, axis=0)
    sizes = lax.stop_gradient(sizes)
    weak = sizes < negligible(sizes.dtype) ** 0.25 * sizes.max(0)[None, :]
    return jnp.where(weak, steps, rows[:, None]).min(0).max()


def collapsed_if_ready(form: DiffuseForm, state: State, late_enough: Array) -> State:
    """Return the state with one covariance, if that loses no digits."""
    spread = state.spread
    assert isinstance(spread, PartlyDiffuse) and spread.regression is not None
    narrow = (jnp.square(spread.wide).sum(1) <= diagonal(finite_cov(spread.finite))).all()
    ready = spread.regression.collapsible & (late_enough | narrow)
    return state._replace(spread=control.cond(ready, form.collapse, lambda same: same, spread))


def as_stored(state: State) -> State:
    """Return a state as a result's rows hold it."""
    return state._replace(spread=without_regression(state.spread))


def _with_no_directions(state: State) -> State:
    none = jnp.zeros((len(state.mean), 0), state.mean.dtype)
    assert not isinstance(state.spread, PartlyDiffuse)
    no = jnp.asarray(False)
    doubt = Doubt(no, jnp.zeros_like(state.mean))
    return state._replace(
        spread=PartlyDiffuse(state.spread, none, no, jnp.zeros(0, bool), doubt=doubt)
    )


def _row_by_row(
    form: DiffuseForm, body: Body, carry: Carry, rows: PyTree, earliest: Array
) -> tuple[Carry, PyTree]:
    def step(carry: Carry, row: tuple[Array, PyTree]) -> tuple[Carry, PyTree]:
        (state, rest), kept = body(carry, row[1])
        return (collapsed_if_ready(form, state, row[0] >= earliest), rest), kept

    return control.scan(
        jax.checkpoint(step), carry, (jnp.arange(jax.tree.leaves(rows)[0].shape[0]), rows)
    )


def scan_from_diffuse(
    form: DiffuseForm,
    body_for: Callable[[Form, Callable[[State], State]], Body],
    carry: Carry,
    rows: PyTree,
    earliest: Array,
    *,
    recompute: bool,
) -> tuple[Carry, PyTree]:
    """Scan `rows`. `body_for(form, show)` makes a body that keeps states as `show` gives them.

    With `recompute`, a gradient stores only the state at the start of each block.
    """
    steps = jax.tree.leaves(rows)[0].shape[0]
    if jax.export.is_symbolic_dim(steps) or steps <= _SHORT:
        return _row_by_row(form, body_for(form, as_stored), carry, rows, earliest)
    length = max(math.isqrt(steps) // 2, 1)
    blocks = -(-steps // length)
    # Copies of the first rows fill the first block. They run, and their results are dropped.
    spare = blocks * length - steps

    def split(array: Array) -> Array:
        array = jnp.concatenate([array[:spare], array]) if spare else array
        return array.reshape(blocks, length, *array.shape[1:])

    augmented_body, plain_body = body_for(form, as_stored), body_for(form.base, _with_no_directions)

    def augmented_row(carry: Carry, row: tuple[Array, PyTree]) -> tuple[Carry, PyTree]:
        index, inputs = row
        (state, rest), kept = augmented_body(carry, inputs)
        state = collapsed_if_ready(form, state, index >= earliest)
        return (select(index >= 0, (state, rest), carry) if spare else (state, rest)), kept

    @jax.jit
    def augmented(carry: Carry, first: Array, some: PyTree) -> tuple[Carry, PyTree]:
        return control.scan(augmented_row, carry, (first + jnp.arange(length), some))

    def plain(carry: Carry, first: Array, some: PyTree) -> tuple[Carry, PyTree]:
        (mean, spread), rest = carry
        assert isinstance(spread, PartlyDiffuse)
        (state, rest), kept = control.scan(plain_body, (State(mean, spread.finite), rest), some)
        assert not isinstance(state.spread, PartlyDiffuse)
        shapes = jax.eval_shape(augmented, carry, first, some)[1]
        kept = jax.tree.map(lambda a, s: a if a.size else jnp.zeros(s.shape, s.dtype), kept, shapes)
        return (State(state.mean, spread._replace(finite=state.spread)), rest), kept

    def block(carry: Carry, item: tuple[Array, PyTree]) -> tuple[Carry, PyTree]:
        spread = carry[0].spread
        assert isinstance(spread, PartlyDiffuse)
        needed = in_any_run(~spread.collapsed | (item[0] <= 0))
        return control.cond(needed, jax.checkpoint(augmented), plain, carry, *item)

    items = jnp.arange(blocks) * length - spare, jax.tree.map(split, rows)
    carry, kept = control.scan(jax.checkpoint(block) if recompute else block, carry, items)
    return carry, jax.tree.map(lambda a: a.reshape(blocks * length, *a.shape[2:])[spare:], kept)
