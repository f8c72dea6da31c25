"""The default descent: optax's L-BFGS directions, with a line search that suits a likelihood."""

from typing import NamedTuple

import jax
import numpy as np
import optax

from jkf._base.types import PyTree
from jkf._tuning.objective import Numbers, Point
from jkf._tuning.search.curvature import MOST_MEASURED, Curvature
from jkf._tuning.search.state import Coordinates, Search, SearchState

_LBFGS = optax.scale_by_lbfgs(memory_size=20, scale_init_precond=False)
_SELF_SCALING = optax.scale_by_lbfgs(memory_size=20)
_ROUND = 20  # steps, after which the coordinates and the curvature are out of date
_LONGEST = 2.0  # step in a root's coordinate: a factor of about 50 in a variance
_WIDEST = 0.3  # step in a bounded parameter's angle: a fifth of the way between its limits
_TRIALS = 12
JUMP_GAIN = 0.1  # nats; stop approaching a jump in the loss once a step gains less than this


def _rule(size: int) -> optax.GradientTransformation:
    return _LBFGS if size <= MOST_MEASURED else _SELF_SCALING


@jax.jit
def _direction(gradient: Numbers, memory: PyTree, position: Numbers) -> tuple[Numbers, Numbers]:
    return _rule(len(position)).update(gradient, memory, position)


class Descent(NamedTuple):
    """Where a descent ended, and what its last line search ran into."""

    state: SearchState
    jump: Numbers
    not_finite: Numbers


def descend(
    search: Search,
    state: SearchState,
    coords: Coordinates,
    curvature: Curvature,
    steps: int = _ROUND,
) -> Descent:
    """Go downhill for one round, of at most so many steps."""
    xp = search.xp
    origin = search.array(np.zeros(search.size))
    shapes = jax.eval_shape(_rule(search.size).init, origin)
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    last_step = state.steps + (steps if search.size <= MOST_MEASURED else search.max_steps)

    def promising(state: SearchState) -> Numbers:
        gain = curvature.predicted_decrease(coords.gradient(xp, state.best))
        return (gain > search.goal) & search.can_step(state) & (state.steps < last_step)

    def body(carry: PyTree) -> Numbers:
        _, (state, _, _), position, memory = carry
        gradient = search.array(curvature.whiten(coords.gradient(xp, state.best)))
        uphill, memory = search.call(_direction, gradient, memory, position)
        length, point, jump, not_finite = _line_search(
            search, coords, state.best, -curvature.expand(uphill)
        )
        creeping = jump & (state.best.loss - point.loss < JUMP_GAIN)
        state = search.step(state, point, length > 0)
        go_on = (length > 0) & ~creeping & promising(state)
        return (
            go_on,
            Descent(state, jump, not_finite),
            search.array(position - length * uphill),
            memory,
        )

    start = promising(state), Descent(state, np.False_, np.False_), origin, memory
    return search.loop(lambda carry: carry[0], body, start)[1]


class _Line(NamedTuple):
    go_on: Numbers
    trials: Numbers
    trial: Numbers  # the length to try next
    length: Numbers  # the best so far, or 0
    point: Point
    jump: Numbers
    not_finite: Numbers


def _line_search(
    search: Search, coords: Coordinates, start: Point, direction: Numbers
) -> tuple[Numbers, ...]:
    """Return a length and its point, and whether it met a jump or a non-finite loss."""
    xp, theta = search.xp, coords.theta(search.xp, start.z)
    slope = (coords.gradient(xp, start) * direction).sum()
    weights = search.roots + search.array(search.kinds.is_angle * _LONGEST / _WIDEST)
    longest = _LONGEST / xp.maximum(abs(direction * weights).max(), 1e-6)

    def body(line: _Line) -> _Line:
        point = search.evaluate(coords.z(xp, theta + line.trial * direction))
        new_slope, rise = (coords.gradient(xp, point) * direction).sum(), point.loss - start.loss
        lower = (rise < 1e-4 * line.trial * slope) & (point.loss < line.point.loss)
        # Close to the optimum the loss's change is below rounding, but its slope is accurate.
        flatter = (point.loss <= line.point.loss + search.noise(start)) & (
            abs(new_slope) < -0.9 * slope
        )
        good = lower | flatter
        further = good & (new_slope < 0.9 * slope) & (line.trial < longest)
        further &= ((line.trials == 1) | (line.length > 0)) & ~search.is_unbounded(point)
        vertex = -slope * line.trial / (2 * (rise - slope * line.trial))
        shorter = line.trial * xp.where(vertex > 0.1, xp.minimum(vertex, 0.5), 0.1)
        return _Line(
            go_on=(further | (~good & (line.length == 0))) & (line.trials < _TRIALS),
            trials=line.trials + 1,
            trial=xp.where(good, xp.minimum(4 * line.trial, longest), shorter),
            length=xp.where(good, line.trial, line.length),
            point=search.pick(good, point, line.point),
            jump=line.jump | (~good & (point.diagnostics.rejected != start.diagnostics.rejected)),
            not_finite=line.not_finite | ~xp.isfinite(point.loss),
        )

    first = search.array(xp.minimum(1, longest))
    line = _Line(slope < 0, 1, first, search.array(0), start, np.False_, np.False_)
    return search.loop(lambda line: line.go_on, body, line)[3:]
