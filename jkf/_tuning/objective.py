"""What is minimised: minus the log-likelihood, or minus the log-density of the truth."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jkf._base.records import Record, evolve, static
from jkf._base.sharding import sharded
from jkf._engine import driver
from jkf._engine.batches import each_sequence, system_for
from jkf._engine.status import Status, failed
from jkf._engine.truth import state_error
from jkf._gaussian.gaussian import LOG_TWO_PI
from jkf._gaussian.spread import cov_of, finite_cov
from jkf._linalg.products import diagonal, matmul
from jkf._model.data import Data
from jkf._model.functions import explained
from jkf._step.method import Plan
from jkf._tuning.layout import natural


class Problem(Record):
    """Everything that a fit's compiled functions need. Only new shapes or functions recompile."""

    build: Any
    params: Any
    data: Data
    plan: Plan
    truth: Array | None
    penalty: Any
    mesh: Mesh | None = static()


class Facts(NamedTuple):
    """What the search needs to know of a point besides its loss."""

    log_likelihood: Array
    rejected: Array  # rows skipped by the gate; a change marks a jump in the loss
    exhausted: Array  # some innovation's variance is below the resolution of the data
    status: Status  # of the first sequence that is not ok
    sequence: Array


class Point(NamedTuple):
    """Coordinates, and what they give. The loss is inf unless it and its gradient are finite."""

    z: Any
    loss: Any
    gradient: Any
    facts: Facts


def _below_resolution(row: driver.Row) -> Array:
    _, H, R = row.evidence.sensor
    variances = (matmul(H, finite_cov(row.predicted.spread)) * H).sum(1) + diagonal(R)
    limits = jnp.finfo(variances.dtype)
    size = row.inputs.y if row.inputs.y.shape == variances.shape else 0
    floor = jnp.square(2 * limits.eps * size) + max(float(limits.tiny) * 1e8, 1e-150)
    return (row.evidence.seen & (variances < floor)).any() & (row.evidence.dof > 0)


def _traced(problem: Problem, name: str, z: Array) -> Any:
    """Call the user's `build` or `penalty`."""
    try:
        return getattr(problem, name)(natural(problem.params, z))
    except (jax.errors.JAXTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise explained(f"{name}(params)", "traced parameters", error) from error


def _per_sequence(problem: Problem, z: Array, data: Data, truth: Array | None) -> Any:
    system = system_for(_traced(problem, "build", z), data)

    def terms(row: driver.Row) -> Any:
        exhausted = _below_resolution(row).astype(jnp.int32)
        if truth is None:
            return exhausted, None
        belief = row.filtered.mean, cov_of(row.filtered.spread)
        error, _, factors = state_error(system.motion.space, row.inputs.extra, *belief)
        constant = factors.kept.sum().astype(error.dtype) * LOG_TWO_PI
        return exhausted, -(factors.distance(error) + factors.log_det + constant) / 2

    def one(inputs: driver.Inputs) -> Any:
        run = driver.run(system, problem.plan, inputs, add=terms)
        exhausted, density = run.totals
        score = run.log_likelihood if truth is None else density
        score = jnp.where(failed(run.status), -jnp.inf, score)
        rejected = jnp.int32(0) if run.rejections is None else run.rejections.rejected
        return score, run.log_likelihood, rejected, exhausted, run.status

    return each_sequence(one, system, problem.plan, data, truth)


def _sequences(problem: Problem, z: Array, chosen: Array | None) -> Any:
    """Return the results of each chosen sequence, by default all, along a leading axis."""
    data, mesh = problem.data, problem.mesh
    if data.y.ndim == 2:
        return jax.tree.map(lambda a: a[None], _per_sequence(problem, z, data, problem.truth))
    if mesh is None and chosen is None:
        return _per_sequence(problem, z, data, problem.truth)

    def part(shared: Any, own: Any) -> Any:
        (problem, z), (y, u, truth) = shared, own
        data = evolve(problem.data, y=y, u=u if problem.data.per_run else problem.data.u)
        return _per_sequence(problem, z, data, truth)

    count = data.runs if chosen is None else len(chosen)
    # Repeats fill the last device's share, and their results are dropped.
    order = np.arange(count + (0 if mesh is None else -count % mesh.size)) % count
    picked = order if chosen is None else chosen[order]
    some, truth = data.take(picked), jax.tree.map(lambda a: a[picked], problem.truth)
    own = some.y, some.u if data.per_run else None, truth
    bare = evolve(
        problem, truth=None, data=evolve(data, y=None, u=None if data.per_run else data.u)
    )
    return jax.tree.map(lambda a: a[:count], sharded(part, mesh, (bare, z), own))


def loss(problem: Problem, z: Array, chosen: Array | None = None) -> tuple[Array, Facts]:
    """Return the loss, or its estimate from the `chosen` sequences."""
    scores, log_likelihoods, rejected, exhausted, statuses = _sequences(problem, z, chosen)
    value = -scores.sum() * (problem.data.runs / len(scores))
    if problem.penalty is not None:
        penalty = jnp.asarray(_traced(problem, "penalty", z))
        if penalty.shape:
            raise ValueError(
                f"penalty must return a scalar, but it returned shape {penalty.shape}. Sum it."
            )
        value += penalty.astype(value.dtype)
    worst = jnp.argmax(2 * failed(statuses) + ~statuses.ok)
    status = jax.tree.map(lambda a: a[worst], statuses)
    sequence = worst if problem.data.y.ndim == 3 else jnp.asarray(-1)
    return value, Facts(log_likelihoods.sum(), rejected.sum(), exhausted.any(), status, sequence)


@jax.jit
def evaluate(problem: Problem, z: Array, chosen: Array | None = None) -> Point:
    """Return the loss and its gradient."""
    (value, facts), gradient = jax.value_and_grad(loss, 1, has_aux=True)(problem, z, chosen)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return Point(z, jnp.where(finite, value, jnp.inf), jnp.where(finite, gradient, 0), facts)


def gradient(problem: Problem, z: Array) -> Array:
    """Return the gradient alone."""
    return jax.grad(lambda z: loss(problem, z)[0])(z)


def hessian(problem: Problem, z: Array) -> Array:
    """Return the exact Hessian, a column at a time so that it needs one gradient's memory."""
    at = functools.partial(jax.jvp, functools.partial(gradient, problem), (z,))
    return jax.lax.map(lambda unit: at((unit,))[1], jnp.eye(len(z), dtype=z.dtype))
