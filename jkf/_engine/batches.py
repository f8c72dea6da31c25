"""Runs a function of one sequence on a batch of them."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.memory import require_room
from jkf._base.records import is_traced
from jkf._base.types import PyTree
from jkf._engine.driver import Inputs, is_long
from jkf._engine.pieces import Piece, on_every_core, pieces_of
from jkf._engine.status import failed
from jkf._model.data import Data, require_width
from jkf._model.gaps import filled
from jkf._model.models import LinearModel, Model
from jkf._model.runs import one_run, own_fields, some_runs, with_own
from jkf._model.system import System, system
from jkf._step.method import Plan
from jkf._xla import control
from jkf._xla.limits import MAPPED_RUNS
from jkf._xla.runs import over_runs

Result = TypeVar("Result")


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
    """Apply `function` to the one sequence in `data`, or to each. `extra` has rows like y's.

    Of a `Piece`, only that piece's sequences are run.
    """

    def of(y: Array, present: Array, u: PyTree, extra: PyTree) -> PyTree:
        varying = filled(system.varying, present, system.sensor.noise_enters)
        return function(Inputs(y, present, u, varying, extra))

    if data.y.ndim == 2:
        return of(data.y, ~jnp.isnan(data.y), data.u, extra)

    def batch(present: Array) -> PyTree:
        def one(sequence: PyTree) -> PyTree:
            y, own_u, extra = sequence
            own_present = present if present.ndim == 2 else ~jnp.isnan(y)
            u = own_u if data.per_run else data.u
            return of(y, own_present, u, extra)

        sequences = data.y, data.u if data.per_run else None, extra
        if isinstance(data, Piece):
            sequences = data.cut(sequences)
        rows = data.runs * data.steps
        if is_long(system, rows) and data.runs > MAPPED_RUNS:
            one = jax.checkpoint(one)
        return over_runs(one, sequences, rows)

    return sharing_gaps(batch, system, plan, ~jnp.isnan(data.y), data.same_gaps)


def each_model(
    function: Callable[[Model, Data, PyTree], PyTree],
    model: Model,
    data: Data,
    plan: Plan,
    extra: PyTree = None,
) -> PyTree:
    """Return `function(model, data, extra)`. With `PerRun` fields, call it on each sequence."""
    if not (own := own_fields(model)):
        return function(model, data, extra)

    def one(inputs: Inputs) -> PyTree:
        fields, its_extra = inputs.extra
        alone = Data(inputs.y, inputs.u, False, None)
        return function(with_own(model, fields), alone, its_extra)

    return each_sequence(one, system_for(one_run(model), data), plan, data, (own, extra))


@functools.lru_cache(maxsize=32)
def _with_own_models(verb: Callable[..., Result], **options: PyTree) -> Callable[..., Result]:
    """Return a compiled `verb` that takes `PerRun` fields, and `PerRun` further arguments."""

    def mapped(model: Model, data: Data, plan: Plan, *more: PyTree) -> Result:
        def one(model: Model, data: Data, own: PyTree) -> Result:
            its = (own.get(k, item) for k, item in enumerate(more))
            result = verb(model, data, plan, *its, **options)
            size = runs * sum(leaf.nbytes for leaf in jax.tree.leaves(result))
            require_room(f"The result of {runs:,} sequences", size, "Pass fewer at a time.")
            return result

        runs = data.runs
        return each_model(one, model, data, plan, own_fields(dict(enumerate(more))))

    return jax.jit(mapped)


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
    return control.cond(agree, lambda: function(present[0]), lambda: function(present))


def shares_covariances(model: Model, data: Data, plan: Plan) -> bool:
    """Say whether all the sequences of a batch are known to have the same covariances."""
    return isinstance(model, LinearModel) and plan.outliers is None and bool(data.same_gaps)


def apart_from_failures(
    verb: Callable[..., Result], model: Model, data: Data, plan: Plan, *more: PyTree
) -> Result:
    """Call a compiled `verb`, so that a failed sequence adds nothing to a batch's derivatives.

    Its NaN would reach the gradient of the model that the batch shares. So the derivatives come
    from a second call, in which a sound sequence takes its place. Without differentiation that call
    is compiled away. Outside `jit`, a large batch is instead shared between the cores.

    The verb must return what `each_sequence` gives it, and that must have a `status`.
    """
    if own_fields(model):
        verb = functools.partial(verb)  # opens a partial, which would never match in the cache
        verb = _with_own_models(verb.func, **verb.keywords)
    if pieces := pieces_of(data, shares_covariances(model, data, plan), model, plan, more):
        return on_every_core(verb, pieces, lambda piece: (model, piece, plan, *more))
    if data.y.ndim == 2 or not is_traced((model, data, more)):
        return verb(model, data, plan, *more)
    values: PyTree = verb(*lax.stop_gradient((model, data, plan, *more)))
    sound = ~failed(values.status)
    model, data, more = constant_unless(sound.any(), (model, data, more))
    chosen = jnp.where(sound, jnp.arange(data.runs), jnp.argmax(sound))
    lender = verb(some_runs(model, chosen), data.take(chosen), plan, *more)
    return with_derivatives_of(values, lender, sound)


def constant_unless(condition: Array, tree: PyTree) -> PyTree:
    """Return `tree`, through which no derivative flows unless `condition` holds."""

    def hold(leaf: Array) -> Array:
        moves = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(condition, leaf, lax.stop_gradient(leaf)) if moves else leaf

    return jax.tree.map(hold, tree)


def with_derivatives_of(values: PyTree, lender: PyTree, sound: Array) -> PyTree:
    """Return `values`, whose `sound` sequences have the derivatives of `lender`."""

    def combine(value: Array, other: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        return _borrowing(value, other, jnp.expand_dims(sound, range(1, value.ndim)))

    return jax.tree.map(combine, values, lender)


@jax.custom_jvp
def _borrowing(value: Array, lender: Array, chosen: Array) -> Array:
    """Return `value`. Only its derivatives need `chosen`, and so the status that it comes from."""
    return value


@_borrowing.defjvp
def _borrowed_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return _borrowing(*primals), jnp.where(primals[2], tangents[1], 0)
