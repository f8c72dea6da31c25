"""A descent by the user's own optax optimiser, on all the data or on mini-batches of sequences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jkf._base.records import Record, static
from jkf._base.types import PyTree
from jkf._tuning import layout, objective
from jkf._tuning.objective import Numbers, Point, Problem
from jkf._tuning.search.curvature import Curvature
from jkf._tuning.search.lbfgs import Descent
from jkf._tuning.search.state import Coordinates, Search, SearchState


class Optimizer(Record):
    """The user's choices."""

    rule: optax.GradientTransformation = static()
    batch_size: int | None = static()
    key: Array | None


def _as_tree(problem: Problem, vector: Array) -> Numbers:
    """Give coordinates the parameters' structure, which masks and per-layer rules rely on."""

    def shaped(leaf: PyTree, part: Array) -> Array:
        return part.reshape(leaf.value.shape) if 0 < part.size == np.size(leaf.value) else part

    return layout.each_part(
        lambda leaf, part: shaped(leaf, part) if part.size else None, problem.params, vector
    )


def _as_vector(tree: PyTree) -> Array:
    return jnp.concatenate([leaf.reshape(-1) for leaf in jax.tree.leaves(tree)])


@functools.partial(jax.jit, static_argnums=0)
def _update(
    rule: PyTree,
    problem: Problem,
    coords: Coordinates,
    point: Point,
    memory: PyTree,
    chosen: Array | None,
) -> tuple[Array, Numbers]:
    """Return the optimiser's step. It sees the loss per measurement, so rates suit any length."""
    count = problem.data.y.size

    def value(tree: PyTree) -> Array:
        return objective.loss(problem, coords.z(jnp, _as_vector(tree)), chosen)[0] / count

    gradient = _as_tree(problem, coords.gradient(jnp, point) / count)
    updates, memory = optax.with_extra_args_support(rule).update(
        gradient,
        memory,
        _as_tree(problem, coords.theta(jnp, point.z)),
        value=point.loss / count,
        grad=gradient,
        value_fn=value,
    )
    return _as_vector(updates), memory


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sample(key: Array, step: Array, runs: int, size: int) -> Array:
    return jax.random.choice(jax.random.fold_in(key, step), runs, (size,), replace=False)


def descend(
    optimizer: Optimizer,
    search: Search,
    state: SearchState,
    coords: Coordinates,
    curvature: Curvature,
) -> Descent:
    """Take the optimiser's steps. Whatever it does, the best point is judged on all the data."""
    xp, problem = search.xp, search.problem
    rule, batch_size, key = optimizer.rule, optimizer.batch_size, optimizer.key
    own_coords = Coordinates.around(search, state.best.z, share=1e-2)  # kept for the whole descent
    epoch = 1 if batch_size is None else -(-problem.data.runs // batch_size)
    goal = search.enough / 1e3

    def promising(state: SearchState) -> Numbers:
        return (
            curvature.predicted_decrease(coords.gradient(xp, state.best)) > goal
        ) & search.can_step(state)

    def body(carry: PyTree) -> Numbers:
        (state, _, _), start, old_memory, damping = carry
        count = xp.minimum(epoch, search.max_steps - state.steps)

        def move(inner: PyTree) -> Numbers:
            done, z, memory = inner
            point, chosen = start, None
            if batch_size is not None:
                chosen = _sample(
                    key, np.int32(0) + state.steps + done, problem.data.runs, batch_size
                )
                point = search.evaluate(z, chosen)
            updates, memory = search.call(_update, rule, problem, own_coords, point, memory, chosen)
            moved = own_coords.z(xp, own_coords.theta(xp, z) + damping * updates)
            moved = xp.where(xp.isfinite(point.loss), moved, np.nan)
            return done + 1, search.array(xp.where(search.free, moved, z)), memory

        _, z, memory = search.loop(
            lambda inner: inner[0] < count, move, (np.int32(0), start.z, old_memory)
        )
        point = search.evaluate(z)
        finite = xp.isfinite(point.loss)
        # Within rounding of the best, the later point is the nearer to the optimum.
        best = search.pick(
            point.loss <= state.best.loss + search.noise(state.best), point, state.best
        )
        state = search.step(state, best, np.True_, count)
        point, memory = search.pick(finite, (point, memory), (start, old_memory))
        damping = search.array(xp.where(finite, xp.minimum(1.05 * damping, 1), damping / 4))
        return (
            Descent(state, point.diagnostics.rejected != start.diagnostics.rejected, ~finite),
            point,
            memory,
            damping,
        )

    memory = rule.init(_as_tree(problem, jnp.asarray(own_coords.theta(xp, state.best.z))))
    start = Descent(state, np.False_, np.False_), state.best, memory, search.array(1)
    return search.loop(lambda carry: promising(carry[0].state), body, start)[0]
