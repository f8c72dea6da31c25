"""The search for a large nonlinear model with few parameters, which compiles only the loss.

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
from jkf._tuning.search.state import Chart, Search, Trail
from jkf._tuning.status import Reason

_UP, _DOWN = 10**0.5, 1e-3  # factors on a standard deviation
_FLAT = 1e-6  # nats; a smaller change is too near the loss's rounding to have a sign
_SMALL = 1e-3  # nats; a gain so small leaves the measured curvature as it was
_FIRM = 50.0  # a curvature in a log standard deviation that rules out being near zero
_RUNGS = 40


class ValueSearch(Search):
    """A `Search` whose gradients are forward differences."""

    def __init__(
        self, problem: Problem, free: Numbers, max_steps: int, on_step: Callable[[Trail], None]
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

    def step(self, trail: Trail, point: Point, taken: Numbers, count: Numbers = 1) -> Trail:
        trail = super().step(trail, point, taken, count)
        self.to_beat = trail.best.loss + 2 * self.noise(trail.best)
        return trail

    def measure(self, trail: Trail, mixed: bool) -> tuple[Trail, Chart, curvature.Curvature]:
        """Return the trail with an accurate gradient, and a chart and the curvature there."""
        z = trail.best.z
        sizes, chart = differences.sizes_of(self.problem, z), Chart.around(self, z)
        steps, how = sizes * self.errors / 70, "one side" if mixed else None
        gradient, hessian = differences.of_values(self.problem, z, self.free, steps, how)
        self.errors = np.minimum(abs(np.diag(hessian)) ** -0.5 / sizes, 1e3)
        stretch = np.where(chart.scale > 0, np.hypot(chart.scale, z), 1)
        hessian = hessian * np.outer(stretch, stretch) + np.diag((chart.scale > 0) * z * gradient)
        shape = curvature.from_hessian(self, chart.theta(np, z), np.nan_to_num(hessian), steps)
        return trail._replace(best=trail.best._replace(gradient=gradient)), chart, shape


def minimise(search: ValueSearch, trail: Trail) -> Outcome | None:
    """Return an optimum, or the best point when the steps run out; and otherwise None."""
    if not np.isfinite(trail.best.loss):
        return Outcome(trail, np.int32(Reason.NOT_FINITE), np.zeros(search.size, bool))
    trail, mixed, boundary = _rescaled(search, trail), False, None
    while trail.steps < search.max_steps:
        trail, chart, shape = search.measure(trail, mixed)
        start = trail.best
        if start.facts.exhausted or not np.isfinite(start.gradient).all():
            return None
        trail = lbfgs.descend(search, trail, chart, shape, 20 if mixed else 8).trail
        point, measured, mixed = trail.best, mixed, True
        settled = start.loss - point.loss < _SMALL
        close = shape.gain(chart.gradient(np, point)) < search.enough
        boundary = boundary if settled else None
        if boundary is None and (close or settled):
            trail, boundary = _probed(search, trail)
            if trail.best.loss < point.loss - _SMALL:
                boundary = None
                continue
        if settled and measured and trail.steps < search.max_steps:
            if not close or shape.escape.any() or boundary is None:
                return None
            reason = Reason.CONVERGED if trail.best.facts.status else Reason.FILTER_NOT_OK
            return Outcome(trail, np.int32(reason), boundary)
    return Outcome(trail, np.int32(Reason.OUT_OF_STEPS), np.zeros(search.size, bool))


def _rescaled(search: ValueSearch, trail: Trail) -> Trail:
    """Bring all the variances together to the data's order of magnitude."""
    best, factors = trail.best, np.where(search.roots, _UP, 1)
    for _ in range(_RUNGS if search.roots.any() else 0):
        other = min(search.values([best.z * factors, best.z / factors]), key=lambda p: p.loss)
        if not other.loss < best.loss or best.facts.exhausted:
            break
        best = other
    return search.step(trail, best, best is not trail.best)


def _probed(search: ValueSearch, trail: Trail) -> tuple[Trail, np.ndarray]:
    """Try each loosely held variance far higher and near zero. Also return which belong at zero."""
    boundary = np.zeros(search.size, bool)
    for k in np.flatnonzero(search.free & search.kinds.is_pivot & (search.errors**-2 < _FIRM)):
        start, chosen = trail.best, np.arange(search.size) == k
        above, below = search.values([start.z * np.where(chosen, f, 1) for f in (_UP, _DOWN)])
        best = start
        # Near zero the loss is flat, so climb fast until it shows which way it goes.
        for _ in range(_RUNGS // 4):
            flat, better = abs(above.loss - start.loss) < _FLAT, above.loss < best.loss - _FLAT
            if not (flat or better):
                break
            best = above if better else best
            above = search.values([above.z * np.where(chosen, 30 if flat else _UP, 1)])[0]
        boundary[k] = best is start and not flat and below.loss <= start.loss + search.noise(start)
        if boundary[k] and below.loss < start.loss - search.noise(start):
            best = below
        trail = search.step(trail, best, best is not start)
    return trail, boundary
