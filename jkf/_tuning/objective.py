"""What is minimised: minus the log-likelihood, or minus the log-density of the truth.

References:
    Schweppe, "Evaluation of likelihood functions for Gaussian signals", IEEE Transactions on
    Information Theory 11(1), 1965.
    Abbeel, Coates, Montemerlo, Ng and Thrun, "Discriminative training of Kalman filters", 2005.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jkf._base.records import Record, evolve, static
from jkf._base.sharding import sharded
from jkf._base.threads import cores, in_threads
from jkf._base.types import PyTree
from jkf._engine import driver
from jkf._engine.batches import each_model, each_sequence
from jkf._engine.pieces import Piece, pieces_of
from jkf._engine.status import Status, failed
from jkf._engine.truth import state_error
from jkf._gaussian.gaussian import LOG_TWO_PI
from jkf._gaussian.spread import cov_of, projected_variances
from jkf._linalg.products import diagonal
from jkf._model.data import Data
from jkf._model.models import Model
from jkf._model.runs import some_runs
from jkf._model.staged import staged_call
from jkf._model.structural import StructuralModel, with_variances
from jkf._model.wrappers import Blocks, PerRun, PerStep
from jkf._step.method import Plan
from jkf._switching import either
from jkf._switching.either import AnyModel, likelihood_runner, staged_for, system_for
from jkf._tuning.constraints import times
from jkf._tuning.layout import natural

# An array of the search: NumPy's or a Python scalar when Python drives it, and JAX's when traced.
Numbers: TypeAlias = Any


class Problem(Record):
    """What is to be fitted. A `Fit` keeps this, with the user's own functions in it."""

    build: Callable[[PyTree], AnyModel]
    params: PyTree  # of constraints
    data: Data
    plan: Plan
    truth: Array | None
    penalty: Callable[[PyTree], Array] | None
    mesh: Mesh | None = static()
    partial_truth: bool = static(default=False)
    linearised: int = static(default=0)  # the number of states, if the model is nonlinear
    has_shortcut: bool = static(default=False)  # whether `wide_start` applies to the likelihood
    switching: bool = static(default=False)  # whether the likelihood is the IMM's approximation


class WithNoise(Record):
    """The `build` of `tune`: it puts "R", and "Q" or the components' variances, into a model."""

    model: Model

    def fields(self, params: dict[str, Array]) -> dict[str, PyTree]:
        """Return the new Q and R."""

        def field(old: PyTree, new: Array) -> PyTree:
            if isinstance(old, PerStep | PerRun):
                return jax.tree.map(lambda array: times(array, new), old)
            return evolve(old, cov=new) if isinstance(old, Blocks) else new

        return {
            name: field(getattr(self.model, name), params[name]) for name in "QR" if name in params
        }

    def tied(self, params: dict[str, Array]) -> Model:
        """Return the model with its components' new variances, if it has components."""
        if not isinstance(self.model, StructuralModel):
            return self.model
        return with_variances(self.model, {name: params[name] for name in self.model._variances})

    def __call__(self, params: dict[str, Array]) -> Model:
        return self.tied(params).replace(**self.fields(params))


def _noise_at(build: WithNoise, params: PyTree, z: Array) -> Model:
    values = natural(params, z)
    return evolve(build.tied(values), **build.fields(values))


def staged(problem: Problem, z: Array) -> Problem:
    """Return the problem for compiled code, with the user's functions traced as they are now.

    Its `build` and `penalty` take the constraints and their coordinates, `(params, z)`.
    """

    def model_at(build: Callable[[PyTree], Model], params: PyTree, z: Array) -> Model:
        return staged_for(build(natural(params, z)), problem.data)

    def penalty_at(penalty: Callable[[PyTree], Array], params: PyTree, z: Array) -> Array:
        return jnp.asarray(penalty(natural(params, z)))

    def trace(name: str, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        own = Partial(function, getattr(problem, name))
        return staged_call(f"{name}(params)", own, problem.params, z)

    if isinstance(problem.build, WithNoise):  # its noise is valid whatever the parameters
        build: PyTree = Partial(_noise_at, WithNoise(staged_for(problem.build.model, problem.data)))
    else:
        build, problem = (
            trace("build", model_at),
            evolve(problem, plan=evolve(problem.plan, validate=True)),
        )
    return evolve(
        problem,
        build=build,
        penalty=None if problem.penalty is None else trace("penalty", penalty_at),
    )


class Diagnostics(NamedTuple):
    """What the search needs to know of a point besides its loss."""

    log_likelihood: Array
    rejected: Array  # readings skipped by a gate; a change marks a jump in the loss
    below_resolution: Array  # some innovation's variance is below the resolution of the data
    status: Status  # of the first sequence that is not ok
    sequence: Array


class Point(NamedTuple):
    """Coordinates, and what they give. The loss is inf unless it and its gradient are finite."""

    z: Numbers
    loss: Numbers
    gradient: Numbers
    diagnostics: Diagnostics


def _below_resolution(row: driver.Row) -> Array:
    _, H, R = row.evidence.sensor
    variances = jnp.maximum(projected_variances(row.predicted.spread, H), 0) + diagonal(R)
    limits = jnp.finfo(variances.dtype)
    size = row.inputs.y if row.inputs.y.shape == variances.shape else 0
    floor = jnp.square(2 * limits.eps * size) + max(float(limits.tiny) * 1e8, 1e-150)
    return (row.evidence.seen & (variances < floor)).any() & (row.evidence.dof > 0)


def _per_sequence(
    problem: Problem, z: Array, data: Data, truth: Array | None, picked: Array | None = None
) -> PyTree:
    """Return each sequence's results. `picked` says which ones `data` holds, if not all."""
    model = cast(Callable[..., Model], problem.build)(problem.params, z)
    model = model if picked is None else some_runs(model, picked)
    return each_model(functools.partial(_under, problem), model, data, problem.plan, truth)


def _under(problem: Problem, model: Model, data: Data, truth: Array | None) -> PyTree:
    system, plan = system_for(model, data), problem.plan

    def terms(row: driver.Row) -> tuple[Array, Array | None]:
        below = [_below_resolution(own) for own in either.rows_of(row)]
        below_resolution = jnp.stack(below).any().astype(jnp.int32)
        if truth is None:
            return below_resolution, None
        belief = row.filtered.mean, cov_of(row.filtered.spread)
        space, partial = system.motion.space, problem.partial_truth
        error, _, factors, _ = state_error(space, row.inputs.extra, *belief, partial)
        constant = factors.kept.sum().astype(error.dtype) * LOG_TWO_PI
        return below_resolution, -(factors.distance(error) + factors.log_det + constant) / 2

    def one(inputs: driver.Inputs) -> PyTree:
        if truth is None:
            run = likelihood_runner(model, data, system, plan, terms)(inputs)
        else:
            run = either.run(system, plan, inputs, add=terms)
        below_resolution, density = run.totals
        score = run.log_likelihood if truth is None else density
        score = jnp.where(failed(run.status), -jnp.inf, score)
        rejected = jnp.int32(0) if run.rejections is None else run.rejections.rejected
        return score, run.log_likelihood, rejected, below_resolution, run.status

    return each_sequence(one, system, plan, data, truth)


def _sequences(problem: Problem, z: Array, chosen: Array | None) -> PyTree:
    """Return the results of each chosen sequence, by default all, along a leading axis."""
    data, mesh = problem.data, problem.mesh
    if data.y.ndim == 2:
        return jax.tree.map(lambda a: a[None], _per_sequence(problem, z, data, problem.truth))
    if mesh is None and chosen is None:
        return _per_sequence(problem, z, data, problem.truth)

    def part(shared: PyTree, own: PyTree) -> PyTree:
        (problem, z), (y, u, truth, picked) = shared, own
        data = evolve(problem.data, y=y, u=u if problem.data.per_run else problem.data.u)
        return _per_sequence(problem, z, data, truth, picked)

    count = data.runs if chosen is None else len(chosen)
    # Repeats fill the last device's share, and their results are dropped.
    order = np.arange(count + (0 if mesh is None else -count % mesh.size)) % count
    picked = order if chosen is None else chosen[order]
    some, truth = data.take(picked), jax.tree.map(lambda a: a[picked], problem.truth)
    own = some.y, some.u if data.per_run else None, truth, jnp.asarray(picked)
    bare = evolve(
        problem, truth=None, data=evolve(data, y=None, u=None if data.per_run else data.u)
    )
    return jax.tree.map(lambda a: a[:count], sharded(part, mesh, (bare, z), own))


def _worst(statuses: Status) -> Array:
    """Return the place of the first failure, or else of the first status that is not ok."""
    return jnp.argmax(2 * failed(statuses) + ~statuses.ok)


def loss(problem: Problem, z: Array, chosen: Array | None = None) -> tuple[Array, Diagnostics]:
    """Return the loss, or its estimate from the `chosen` sequences."""
    scores, log_likelihoods, rejected, below_resolution, statuses = _sequences(problem, z, chosen)
    data, first, share = problem.data, cast(Numbers, 0), problem.data.runs / len(scores)
    if isinstance(data, Piece):  # its part of the sums, of which the first piece has the penalty
        parts = scores, log_likelihoods, rejected
        scores, log_likelihoods, rejected = (jnp.where(data.is_new, a, 0) for a in parts)
        first, share = data.start, 1
    value = -scores.sum() * share
    if problem.penalty is not None:
        penalty = cast(Callable[..., Array], problem.penalty)(problem.params, z)
        if penalty.shape:
            raise ValueError(
                f"penalty must return a scalar, but it returned shape {penalty.shape}. Sum it."
            )
        if isinstance(data, Piece):
            penalty = jnp.where(data.first == 0, penalty, 0)
        value += penalty.astype(value.dtype)
    worst = _worst(statuses)
    status = jax.tree.map(lambda a: a[worst], statuses)
    sequence = first + worst if problem.data.y.ndim == 3 else jnp.asarray(-1)
    return value, Diagnostics(
        log_likelihoods.sum(), rejected.sum(), below_resolution.any(), status, sequence
    )


@jax.jit
def evaluate(problem: Problem, z: Array, chosen: Array | None = None) -> Point:
    """Return the loss and its gradient."""
    (value, diagnostics), gradient = jax.value_and_grad(loss, 1, has_aux=True)(problem, z, chosen)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return Point(z, jnp.where(finite, value, jnp.inf), jnp.where(finite, gradient, 0), diagnostics)


def evaluate_on_every_core(problem: Problem, z: Array, chosen: Array | None = None) -> Point:
    """Like `evaluate`. Outside `jit`, a large batch is shared between the cores."""
    shares = bool(problem.data.same_gaps) and not problem.linearised
    whole = chosen is None and problem.mesh is None
    pieces = pieces_of(problem.data, shares, problem, z) if whole else []
    if not pieces:
        return evaluate(problem, z, chosen)
    calls = [(evolve(problem, data=piece), z, None) for piece in pieces]
    return _total(in_threads(evaluate, calls, cores()))


@jax.jit
def _total(parts: list[Point]) -> Point:
    z, losses, gradients, each = jax.tree.map(lambda *arrays: jnp.stack(arrays), *parts)
    value, worst = losses.sum(), _worst(each.status)
    status, sequence = jax.tree.map(lambda a: a[worst], (each.status, each.sequence))
    sums = each.log_likelihood.sum(), each.rejected.sum(), each.below_resolution.any()
    gradient = jnp.where(jnp.isfinite(value), gradients.sum(0), 0)
    return Point(z[0], value, gradient, Diagnostics(*sums, status, sequence))


@jax.jit
def without_gradient(problem: Problem, z: Array) -> Point:
    """Return the loss, with zeros for its gradient."""
    value, diagnostics = loss(problem, z)
    return Point(z, jnp.where(jnp.isfinite(value), value, jnp.inf), jnp.zeros_like(z), diagnostics)


def gradient(problem: Problem, z: Array) -> Array:
    """Return the gradient alone."""
    return jax.grad(lambda z: loss(problem, z)[0])(z)


def hessian(problem: Problem, z: Array) -> Array:
    """Return the exact Hessian, a column at a time so that it needs one gradient's memory."""
    at = functools.partial(jax.jvp, functools.partial(gradient, problem), (z,))
    return jax.lax.map(lambda unit: at((unit,))[1], jnp.eye(len(z), dtype=z.dtype))
