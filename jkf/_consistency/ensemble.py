"""Simulates and filters runs in blocks, and keeps only their sums."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jkf._base.arrays import as_array
from jkf._base.records import Record, static
from jkf._base.sharding import sharded
from jkf._base.types import PyTree
from jkf._consistency.innovations import set_aside
from jkf._engine import driver
from jkf._engine.batches import constant_unless, sharing_gaps, with_derivatives_of
from jkf._engine.status import Cause, is_failure
from jkf._gaussian.spread import cov_of
from jkf._linalg.factor import ldl
from jkf._linalg.products import diagonal, matvec, restrict
from jkf._linalg.sums import Sum
from jkf._model.system import System, require_reader
from jkf._step.method import Plan
from jkf._step.outliers.rules import only_skips
from jkf._switching import either
from jkf._switching.either import AnyModel, draw, system
from jkf._xla import control
from jkf._xla.runs import over_runs

DOUBTS = (Cause.MEAN_ROUNDED, Cause.COVARIANCE_ROUNDED, Cause.STATE_SPACE, Cause.MEASUREMENT_SPACE)


class Job(Record):
    """One study's arguments."""

    key: Array
    model: PyTree  # ordinary or switching
    source: PyTree  # a model, a function of a key, or None for the model itself
    u: PyTree
    runs: Array
    plan: Plan
    per_run: bool = static()
    steps: int = static()
    dtype: np.dtype = static()
    block: int = static()
    mesh: Mesh | None = static()
    blocks: int = static(default=1)  # on each device, in one call
    traced: bool = static(default=False)  # and so perhaps differentiated


class Totals(NamedTuple):
    """Sums over the runs that did not fail. All but the counts have a row per step."""

    good: Array
    diverged: Array
    doubted: Array  # how many runs had each of the `DOUBTS`
    error: Array
    white: Array  # the errors, whitened by the filter's covariance
    squares: Array
    cov: Array
    nees: Array  # (3, T): the values, their squares and their degrees of freedom
    nis: Array


def systems(job: Job) -> tuple[System, System | None]:
    """Return the filter's model and, unless it is a function, the source, checked together."""
    u = jax.tree.map(lambda a: a[0], job.u) if job.per_run else job.u
    checked = system(job.model, u, job.steps, job.dtype, must_read_u=False)
    source = checked if job.source is None else None
    if isinstance(job.source, AnyModel):
        source = system(job.source, u, job.steps, job.dtype, must_read_u=False)
    equations = [
        equation for one in (checked, source) if one for equation in (one.motion, one.sensor)
    ]
    require_reader(job.model, u, any(equation.reads_u for equation in equations))
    return checked, source


def _generate(job: Job, checked: System, source: System | None, key: Array, u: PyTree) -> PyTree:
    present = None
    if source is not None:
        *pair, present = draw(key, source, u, job.steps)
    else:
        pair = job.source(key)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"source(key) must return (states, measurements), not a {type(pair).__name__}."
            )
    arrays = []
    equations = checked.motion, checked.sensor
    for name, value, equation in zip(("states", "measurements"), pair, equations, strict=True):
        array = jnp.asarray(as_array(f"source's {name}", value), job.dtype)
        array = array[:, None] if array.ndim == 1 and equation.width == 1 else array
        if array.shape != (job.steps, equation.width):
            raise ValueError(
                f"source must give {name} of shape {(job.steps, equation.width)}, one row per step "
                f"and as wide as the model's, but it gives {array.shape}."
            )
        arrays.append(array)
    return *arrays, present


def _block(job: Job, indices: Array) -> Totals:
    """Sum some runs. A failed one is left out of the sums, and of their derivatives."""
    if not job.traced:
        return _reduce(indices < job.runs, *_runs(job, indices))
    causes, rows = _runs(lax.stop_gradient(job), indices)
    sound = _is_sound(causes, rows)
    stand_ins = jnp.where(sound, indices, indices[jnp.argmax(sound)])
    lender = _runs(constant_unless(sound.any(), job), stand_ins)[1]
    return _reduce(indices < job.runs, causes, with_derivatives_of(rows, lender, sound))


def _is_sound(causes: Array, rows: PyTree) -> Array:
    error, white = (jnp.moveaxis(array, 0, -1) for array in rows[:2])
    return ~is_failure(causes) & jnp.isfinite((jnp.square(white) + error).sum((0, 1)))


@functools.partial(jax.jit, inline=True)
def _runs(job: Job, indices: Array) -> tuple[Array, PyTree]:
    """Simulate and filter these runs. Return each one's cause, and what is kept of its rows."""
    checked, source = systems(job)
    own_u = jax.tree.map(
        lambda a: a[jnp.minimum(indices, len(a) - 1)], job.u if job.per_run else None
    )
    rows = job.blocks * job.block * job.steps

    def generate(run: tuple[Array, PyTree]) -> PyTree:
        key, u = jax.random.fold_in(job.key, run[0]), run[1] if job.per_run else job.u
        return _generate(job, checked, source, key, u)

    if str(jax.random.key_impl(job.key)) == "threefry2x32":
        states, y, masks = over_runs(generate, (indices, own_u), rows)
    else:  # under vmap, the other generators draw every run from the block's first key
        states, y, masks = lax.map(generate, (indices, own_u))

    def keep(row: driver.Row) -> PyTree:
        cov = cov_of(row.filtered.spread)
        factors = ldl(restrict(cov, diagonal(cov) != jnp.inf, 0))
        error = -checked.motion.space.minus(row.inputs.extra, row.filtered.mean)
        white = matvec(factors.whitener, error)
        nis, dof, weights = row.evidence.nis, row.evidence.dof, row.evidence.weights
        # Leave outliers out of the NIS. Leaving out a gate's rows would make it too low.
        if weights is not None and not only_skips(job.plan.outliers):
            outlier = (row.evidence.seen & set_aside(weights)).any()
            nis, dof = jnp.where(outlier, 0, nis), jnp.where(outlier, 0, dof)
        return error, white, cov, factors.kept.sum(), nis, dof

    def one(present: Array, own: PyTree) -> PyTree:
        states, y, u = own
        present = present if present.ndim == 2 else ~jnp.isnan(y)
        inputs = driver.Inputs(y, present, u if job.per_run else job.u, checked.varying, states)
        run = either.run(checked, job.plan, inputs, keep=keep)
        return run.status._cause, run.kept

    def filtered(present: Array) -> tuple[Array, PyTree]:
        return over_runs(functools.partial(one, present), (states, y, own_u), rows)

    if masks is not None:  # a model's runs all have the same channels
        return filtered(masks[0])
    return sharing_gaps(filtered, checked, job.plan, ~jnp.isnan(y))


def _reduce(wanted: Array, causes: Array, rows: PyTree) -> Totals:
    good = wanted & _is_sound(causes, rows)
    dtype = rows[0].dtype

    def kept(array: Array) -> Array:
        """Put the runs last, as the loops left them, with zeros for those that do not count."""
        array = jnp.moveaxis(array, 0, -1)
        return jnp.where(jnp.expand_dims(good, range(array.ndim - 1)), array, 0).astype(dtype)

    def total(array: Array) -> Array:
        return array.sum(-1)

    def moments(values: Array, dof: Array) -> Array:
        return jnp.stack([total(values), total(jnp.square(values)), total(dof)])

    error, white, cov, rank, nis, dof = map(kept, rows)
    nees = jnp.square(white).sum(1)
    # A chi-square with n degrees of freedom passes this limit less than once in 1e9 draws.
    n, late = white.shape[1], nees[-max(1, len(nees) // 4) :]
    diverged = late.mean(0) > n + 2 * (21 * n) ** 0.5 + 42
    return Totals(
        good=good.sum(dtype=jnp.int32),
        diverged=diverged.sum(dtype=jnp.int32),
        doubted=jnp.stack([(good & (causes == int(c))).sum(dtype=jnp.int32) for c in DOUBTS]),
        error=total(error),
        white=total(white),
        squares=jnp.matmul(error, error.mT, precision="highest"),
        cov=total(cov),
        nees=moments(nees, rank),
        nis=moments(nis, dof),
    )


@jax.jit
def totals(job: Job, first: Array) -> Totals:
    """Sum the job's blocks on each device, from run number `first` on."""
    blocks = job.blocks

    def on_device(job: Job, start: Array) -> Totals:
        # A gradient repeats each block instead of storing it, so its memory stays flat too.
        @jax.jit
        @jax.checkpoint
        def block(number: Array) -> Totals:
            indices = start[0] + number * job.block + jnp.arange(job.block, dtype=jnp.int32)
            return _block(job, indices)

        zero = Sum.zeros_like(jax.eval_shape(block, jnp.int32(0)))
        sums = control.fori_loop(0, blocks, lambda k, sums: sums.add(block(jnp.int32(k))), zero)
        return jax.tree.map(lambda a: a[None], sums.value)

    devices = 1 if job.mesh is None else job.mesh.size
    starts = first + blocks * job.block * jnp.arange(devices, dtype=jnp.int32)
    return jax.tree.map(
        lambda a: a.sum(0, dtype=a.dtype), sharded(on_device, job.mesh, job, starts)
    )
