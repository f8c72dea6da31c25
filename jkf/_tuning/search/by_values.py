"""The search for a large model with few parameters, which compiles only the loss.

The exact gradient of such a model takes many seconds to compile, and as long to run as ten losses.
Differences of the loss give the same directions sooner, and run on every core. This search only
ever finds an optimum. Whatever else it meets, it hands over to the one with exact gradients.
"""

from collections.abc import Callable

import numpy as np

from jkf._tuning import differences
from jkf._tuning.objective import Numbers, Point, Problem
from jkf._tuning.search import curvature, lbfgs
from jkf._tuning.search.rounds import Outcome
from jkf._tuning.search.state import Coordinates, Search, SearchState
from jkf._tuning.status import Reason

_UP, _DOWN = 10**0.5, 1e-3  # factors on a standard deviation
_FLAT = 1e-6  # nats; a smaller change is too near the loss's rounding to have a sign
_SMALL = 1e-3  # nats; a gain so small leaves the measured curvature as it was
_FIRM = 50.0  # a curvature in a log standard deviation that rules out being near zero
_MOST_TRIES = 40


class ValueSearch(Search):
    """A `Search` whose gradients are forward differences."""

    def __init__(
        self,
        problem: Problem,
        free: Numbers,
        max_steps: int,
        on_step: Callable[[SearchState], None],
    ) -> None:
        super().__init__(problem, free, max_steps, False, on_step)
        self.goal, self.to_beat = 1e-5, np.inf
        # Each coordinate's standard error with the others fixed, as a share of its size.
        self.errors = np.full(self.size, 1e-3)

    def values(self, coordinates: list[np.ndarray]) -> list[Point]:
        """Return these points without their gradients."""
        return differences.points_at(self.problem, coordinates)

    def evaluate(self, z: Numbers, chosen: Numbers = None) -> Point:
        steps = differences.sizes_of(self.problem, z) * np.minimum(self.errors / 2000, 1e-3)
        moves = np.diag((z + steps) - z)[self.free]
        point, *near = self.values([z, *(z + move for move in moves[:1])])
        if point.loss > self.to_beat:  # a line search has no use for this point's gradient
            return point
        near += self.values([z + move for move in moves[1:]])
        gradient = np.zeros(self.size)
        gradient[self.free] = [other.loss - point.loss for other in near] / moves.sum(1)
        if not np.isfinite(gradient).all():
            return point._replace(loss=np.inf)
        return point._replace(gradient=gradient)

    def step(
        self, state: SearchState, point: Point, taken: Numbers, count: Numbers = 1
    ) -> SearchState:
        state = super().step(state, point, taken, count)
        self.to_beat = state.best.loss + 2 * self.noise(state.best)
        return state

    def measure(
        self, state: SearchState, mixed: bool
    ) -> tuple[SearchState, Coordinates, curvature.Curvature]:
        """Return the state with an accurate gradient, and the coordinates and curvature there."""
        z = state.best.z
        sizes, coords = differences.sizes_of(self.problem, z), Coordinates.around(self, z)
        steps, how = sizes * self.errors / 70, "one side" if mixed else None
        gradient, hessian = differences.of_values(self.problem, z, self.free, steps, how)
        self.errors = np.minimum(abs(np.diag(hessian)) ** -0.5 / sizes, 1e3)
        stretch = np.where(coords.scale > 0, np.hypot(coords.scale, z), 1)
        hessian = hessian * np.outer(stretch, stretch) + np.diag((coords.scale > 0) * z * gradient)
        shape = curvature.from_hessian(self, coords.theta(np, z), np.nan_to_num(hessian), steps)
        return state._replace(best=state.best._replace(gradient=gradient)), coords, shape


def minimise(search: ValueSearch, state: SearchState) -> Outcome | None:
    """Return an optimum, or the best point when the steps run out; and otherwise None."""
    if not np.isfinite(state.best.loss):
        return Outcome(state, np.int32(Reason.NOT_FINITE), np.zeros(search.size, bool))
    state, mixed, boundary = _rescaled(search, state), False, None
    while state.steps < search.max_steps:
        state, coords, shape = search.measure(state, mixed)
        start = state.best
        if start.diagnostics.below_resolution or not np.isfinite(start.gradient).all():
            return None
        state = lbfgs.descend(search, state, coords, shape, 20 if mixed else 8).state
        point, measured, mixed = state.best, mixed, True
        settled = start.loss - point.loss < _SMALL
        close = shape.predicted_decrease(coords.gradient(np, point)) < search.enough
        boundary = boundary if settled else None
        if boundary is None and (close or settled):
            state, boundary = _probed(search, state)
            if state.best.loss < point.loss - _SMALL:
                boundary = None
                continue
        if settled and measured and state.steps < search.max_steps:
            if not close or shape.escape.any() or boundary is None:
                return None
            reason = Reason.CONVERGED if state.best.diagnostics.status else Reason.FILTER_NOT_OK
            boundary |= search.at_limit(state.best.z, shape.diagonal)
            return Outcome(state, np.int32(reason), boundary)
    return Outcome(state, np.int32(Reason.OUT_OF_STEPS), np.zeros(search.size, bool))


def _rescaled(search: ValueSearch, state: SearchState) -> SearchState:
    """Bring all the variances together to the data's order of magnitude."""
    best, factors = state.best, np.where(search.roots, _UP, 1)
    for _ in range(_MOST_TRIES if search.roots.any() else 0):
        other = min(search.values([best.z * factors, best.z / factors]), key=lambda p: p.loss)
        if not other.loss < best.loss or best.diagnostics.below_resolution:
            break
        best = other
    return search.step(state, best, best is not state.best)


def _probed(search: ValueSearch, state: SearchState) -> tuple[SearchState, np.ndarray]:
    """Try each poorly determined variance far higher and near zero, and say which belong at 0."""
    boundary = np.zeros(search.size, bool)
    for k in np.flatnonzero(search.free & search.kinds.is_pivot & (search.errors**-2 < _FIRM)):
        start, chosen = state.best, np.arange(search.size) == k
        above, below = search.values([start.z * np.where(chosen, f, 1) for f in (_UP, _DOWN)])
        best = start
        # Near zero the loss is flat, so climb fast until it shows which way it goes.
        for _ in range(_MOST_TRIES // 4):
            flat, better = abs(above.loss - start.loss) < _FLAT, above.loss < best.loss - _FLAT
            if not (flat or better):
                break
            best = above if better else best
            above = search.values([above.z * np.where(chosen, 30 if flat else _UP, 1)])[0]
        boundary[k] = best is start and not flat and below.loss <= start.loss + search.noise(start)
        if boundary[k] and below.loss < start.loss - search.noise(start):
            best = below
        state = search.step(state, best, best is not start)
    return state, boundary
