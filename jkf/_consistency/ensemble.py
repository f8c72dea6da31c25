"""Simulates and filters runs in blocks, and keeps only their sums."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jkf._base.arrays import as_array
from jkf._base.records import Record, static
from jkf._base.sharding import sharded
from jkf._engine import driver
from jkf._engine.batches import sharing_gaps
from jkf._engine.status import failed
from jkf._gaussian.spread import cov_of
from jkf._inference.simulation import draw
from jkf._linalg.factor import ldl
from jkf._linalg.products import diagonal, matvec, restrict
from jkf._linalg.sums import Sum
from jkf._model.models import LinearModel, Model, NonlinearModel
from jkf._model.system import System, require_reader, system
from jkf._step.method import Plan


class Job(Record):
    """One study's arguments."""

    key: Array
    model: Model
    source: Any  # a model, a function of a key, or None for the model itself
    u: Any
    runs: Array
    plan: Plan
    per_run: bool = static()
    steps: int = static()
    dtype: np.dtype = static()
    block: int = static()
    mesh: Mesh | None = static()


class Totals(NamedTuple):
    """Sums over the runs that did not fail. All but the counts have a row per step."""

    good: Array
    diverged: Array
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
    if isinstance(job.source, LinearModel | NonlinearModel):
        source = system(job.source, u, job.steps, job.dtype, must_read_u=False)
    equations = [
        equation for one in (checked, source) if one for equation in (one.motion, one.sensor)
    ]
    require_reader(job.model, u, any(equation.reads_u for equation in equations))
    return checked, source


def _generate(job: Job, checked: System, source: System | None, key: Array, u: Any) -> Any:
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


def _block(job: Job, checked: System, source: System | None, indices: Array) -> Totals:
    own_u = (
        jax.tree.map(lambda a: a[jnp.minimum(indices, len(a) - 1)], job.u) if job.per_run else job.u
    )
    u_axis = 0 if job.per_run else None

    def generate(index: Array, u: Any) -> Any:
        return _generate(job, checked, source, jax.random.fold_in(job.key, index), u)

    states, y, present = jax.vmap(generate, (0, u_axis), (0, 0, None))(indices, own_u)

    def keep(row: driver.Row) -> Any:
        cov = cov_of(row.filtered.spread)
        factors = ldl(restrict(cov, diagonal(cov) != jnp.inf, 0))
        error = -checked.motion.space.minus(row.inputs.extra, row.filtered.mean)
        white = matvec(factors.whitener, error)
        return error, white, cov, factors.kept.sum(), row.evidence.nis, row.evidence.dof

    def one(states: Array, y: Array, present: Array, u: Any) -> Any:
        inputs = driver.Inputs(y, present, u, checked.varying, states)
        run = driver.run(checked, job.plan, inputs, keep=keep)
        return ~failed(run.status), run.kept

    def reduced(present: Array) -> Totals:
        axes = 0, 0, (0 if present.ndim == 3 else None), u_axis
        return _reduce(indices < job.runs, *jax.vmap(one, axes)(states, y, present, own_u))

    if present is not None:
        return reduced(present)
    return sharing_gaps(reduced, checked, job.plan, ~jnp.isnan(y))


def _reduce(wanted: Array, sound: Array, rows: Any) -> Totals:
    error, white, cov, rank, nis, dof = rows
    good = wanted & sound & jnp.isfinite(jnp.square(white).sum((1, 2)) + error.sum((1, 2)))

    def kept(array: Array) -> Array:
        return jnp.where(jnp.expand_dims(good, range(1, array.ndim)), array, 0).astype(error.dtype)

    def moments(values: Array, dof: Array) -> Array:
        return jnp.stack([values.sum(0), jnp.square(values).sum(0), kept(dof).sum(0)])

    error, white = kept(error), kept(white)
    nees = jnp.square(white).sum(2)
    # A chi-square with n degrees of freedom passes this limit less than once in 1e9 draws.
    n, late = white.shape[2], nees[:, -max(1, nees.shape[1] // 4) :]
    diverged = late.mean(1) > n + 2 * (21 * n) ** 0.5 + 42
    return Totals(
        good=good.sum(dtype=jnp.int32),
        diverged=diverged.sum(dtype=jnp.int32),
        error=error.sum(0),
        white=white.sum(0),
        squares=(error[:, :, :, None] * error[:, :, None, :]).sum(0),
        cov=kept(cov).sum(0),
        nees=moments(nees, rank),
        nis=moments(kept(nis), dof),
    )


@functools.partial(jax.jit, static_argnums=2)
def totals(job: Job, first: Array, blocks: int) -> Totals:
    """Sum `blocks` blocks on each device, from run number `first` on."""

    def on_device(job: Job, start: Array) -> Totals:
        checked, source = systems(job)

        # A gradient repeats each block instead of storing it, so its memory stays flat too.
        @jax.jit
        @jax.checkpoint
        def block(number: Array) -> Totals:
            indices = start[0] + number * job.block + jnp.arange(job.block, dtype=jnp.int32)
            return _block(job, checked, source, indices)

        zero = Sum.zeros_like(jax.eval_shape(block, jnp.int32(0)))
        sums = lax.fori_loop(0, blocks, lambda k, sums: sums.add(block(jnp.int32(k))), zero)
        return jax.tree.map(lambda a: a[None], sums.value)

    devices = 1 if job.mesh is None else job.mesh.size
    starts = first + blocks * job.block * jnp.arange(devices, dtype=jnp.int32)
    return jax.tree.map(
        lambda a: a.sum(0, dtype=a.dtype), sharded(on_device, job.mesh, job, starts)
    )
