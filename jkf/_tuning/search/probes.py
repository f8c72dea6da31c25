"""Moves by orders of magnitude, which a descent makes slowly or not at all."""

from typing import NamedTuple

import numpy as np

from jkf._base.types import PyTree
from jkf._tuning.objective import Numbers, Point
from jkf._tuning.search.curvature import MOST_MEASURED, Curvature
from jkf._tuning.search.state import Chart, Search, Trail

_UP, _DOWN = 10**0.5, 1e-3  # factors on a standard deviation
_RUNGS = 200
_FIRM = 50.0  # curvature in a log-deviation that rules out being near zero


def _ladder(
    search: Search, start: Point, foot: Numbers, factor: Numbers, offset: Numbers, wanted: Numbers
) -> tuple[Point, Point]:
    """From `foot`, repeat z <- factor z + offset while it pays. Return the best and last rungs.

    Near zero the loss is flat in a log-variance, far below rounding, but the slope in the variance
    itself keeps its sign and grows with each rung. So the ladder follows the slope, not the loss.
    """

    def slope(point: Point) -> Numbers:
        return (point.gradient * (point.z * (factor - 1) + offset)).sum()

    def body(carry: PyTree) -> Numbers:
        _, rungs, best, last = carry
        point = search.evaluate(search.pick(rungs == 1, foot, last.z) * factor + offset)
        better = point.loss < best.loss - search.noise(best)
        onward = (slope(point) < 0) & (better | (slope(point) < slope(last)))
        onward &= (rungs < _RUNGS) & ~search.bottomless(point)
        return onward, rungs + 1, search.pick(better, point, best), point

    return search.loop(lambda carry: carry[0], body, (wanted, 1, start, start))[2:]


def rescale(search: Search, trail: Trail, wanted: Numbers) -> Trail:
    """Bring all the variances together to the data's order of magnitude."""
    xp, point = search.xp, trail.best
    too_large = (point.gradient * point.z * search.roots).sum() > 0
    factor = search.array(xp.where(search.roots, xp.where(too_large, 1 / _UP, _UP), 1))
    best, _ = _ladder(
        search, point, point.z, factor, 0, wanted & search.roots.any() & search.can_step(trail)
    )
    return search.step(trail, best, best.loss < point.loss)


class Probed(NamedTuple):
    """What the probes found."""

    trail: Trail
    improved: Numbers
    boundary: Numbers  # the pivots that are as good at zero, and want to be there


def probe(
    search: Search, trail: Trail, chart: Chart, curvature: Curvature, rough: Numbers
) -> Probed:
    """Try each loosely held variance far higher and at zero, then any way off a saddle.

    Where the loss is `rough` with the gate's jumps, every variance is tried a little way each way.
    """
    xp, size, index = search.xp, search.size, np.arange(search.size)
    z = trail.best.z
    firm = curvature.diagonal * xp.tanh(chart.theta(xp, z)) ** 2 > _FIRM
    pivots = search.free & search.kinds.is_pivot
    loose, nearby = pivots & ~firm, pivots & rough
    factors = search.array([_UP, _DOWN, 1.2, 1 / 1.2, 1.05, 1 / 1.05, 1.0])
    # An entry off a factor's diagonal is as stuck as a variance when its whole row is near zero.
    stuck = search.roots & ~pivots & (curvature.diagonal < 1) & (size <= MOST_MEASURED)
    wanted = xp.concatenate(
        [loose | stuck, loose, *[nearby] * 4, (curvature.escape != 0).any()[None]]
    )
    downhill = xp.where((chart.gradient(xp, trail.best) * curvature.escape).sum() > 0, -1, 1)
    escape = search.array(chart.z(xp, chart.theta(xp, z) + downhill * curvature.escape) - z)

    def next_wanted(after: Numbers) -> Numbers:
        order = np.arange(len(wanted))
        return xp.where(wanted & (order > after), order, len(wanted)).min()

    def body(carry: tuple[Numbers, Probed]) -> tuple[Numbers, Probed]:
        turn, (trail, improved, boundary) = carry
        kind, chosen, start = turn // size, index == turn % size, trail.best
        factor, offset = xp.where(chosen, factors[kind], 1), escape * (turn == len(wanted) - 1)
        # A root may need the other sign, and this near zero it can change sides for nothing.
        reach = xp.maximum(abs(start.z), chart.scale * ~pivots)
        foot = xp.where(chosen & (kind == 0), xp.where(start.gradient > 0, -reach, reach), start.z)
        best, last = _ladder(search, start, foot, factor, offset, np.True_)
        better = best.loss < start.loss
        at_zero = (last.loss <= start.loss + search.noise(start)) & (last.gradient * last.z > 0)
        boundary = xp.where(chosen & (kind == 1), at_zero, boundary)
        return next_wanted(turn), Probed(
            search.step(trail, best, better), improved | better, boundary
        )

    def go_on(carry: tuple[Numbers, Probed]) -> Numbers:
        return (carry[0] < len(wanted)) & ~search.bottomless(carry[1].trail.best)

    nothing = Probed(trail, np.False_, np.zeros(size, bool))
    return search.loop(go_on, body, (next_wanted(-1), nothing))[1]
