"""Moves by orders of magnitude, which a descent makes slowly or not at all."""

from typing import NamedTuple

import numpy as np

from jkf._base.types import PyTree
from jkf._tuning.objective import Numbers, Point
from jkf._tuning.search.curvature import MOST_MEASURED, Curvature
from jkf._tuning.search.state import Coordinates, Search, SearchState

_UP, _DOWN = 10**0.5, 1e-3  # factors on a standard deviation
_MOST_TRIES = 200
_FIRM = 50.0  # a curvature in a log standard deviation that rules out being near zero


def _keep_scaling(
    search: Search, start: Point, origin: Numbers, factor: Numbers, offset: Numbers, wanted: Numbers
) -> tuple[Point, Point]:
    """From `origin`, repeat z <- factor z + offset while that helps. Return the best and last.

    Near zero, scaling a variance changes the loss by less than its rounding. The slope is still
    accurate there, so it decides whether to go on.
    """

    def slope(point: Point) -> Numbers:
        return (point.gradient * (point.z * (factor - 1) + offset)).sum()

    def body(carry: PyTree) -> Numbers:
        _, tries, best, last = carry
        point = search.evaluate(search.pick(tries == 1, origin, last.z) * factor + offset)
        better = point.loss < best.loss - search.noise(best)
        onward = (slope(point) < 0) & (better | (slope(point) < slope(last)))
        onward &= (tries < _MOST_TRIES) & ~search.is_unbounded(point)
        return onward, tries + 1, search.pick(better, point, best), point

    return search.loop(lambda carry: carry[0], body, (wanted, 1, start, start))[2:]


def rescale(search: Search, state: SearchState, wanted: Numbers) -> SearchState:
    """Bring all the variances together to the data's order of magnitude."""
    xp, point = search.xp, state.best
    too_large = (point.gradient * point.z * search.roots).sum() > 0
    factor = search.array(xp.where(search.roots, xp.where(too_large, 1 / _UP, _UP), 1))
    best, _ = _keep_scaling(
        search, point, point.z, factor, 0, wanted & search.roots.any() & search.can_step(state)
    )
    return search.step(state, best, best.loss < point.loss)


class Probed(NamedTuple):
    """What the probes found."""

    state: SearchState
    improved: Numbers
    boundary: Numbers  # the variances whose optimum is zero


def probe(
    search: Search, state: SearchState, coords: Coordinates, curvature: Curvature, rough: Numbers
) -> Probed:
    """Try each poorly determined variance far higher and near zero, and step off any saddle point.

    If a gate's jumps make the loss `rough`, also try small changes to every variance.
    """
    xp, size, index = search.xp, search.size, np.arange(search.size)
    z = state.best.z
    firm = curvature.diagonal * xp.tanh(coords.theta(xp, z)) ** 2 > _FIRM
    pivots = search.free & search.kinds.is_pivot
    loose, nearby = pivots & ~firm, pivots & rough
    factors = search.array([_UP, _DOWN, 1.2, 1 / 1.2, 1.05, 1 / 1.05, 1.0])
    # The loss is also flat in a factor's off-diagonal entry, if its whole row is near zero.
    stuck = search.roots & ~pivots & (curvature.diagonal < 1) & (size <= MOST_MEASURED)
    wanted = xp.concatenate(
        [loose | stuck, loose, *[nearby] * 4, (curvature.escape != 0).any()[None]]
    )
    downhill = xp.where((coords.gradient(xp, state.best) * curvature.escape).sum() > 0, -1, 1)
    escape = search.array(coords.z(xp, coords.theta(xp, z) + downhill * curvature.escape) - z)

    def next_wanted(after: Numbers) -> Numbers:
        order = np.arange(len(wanted))
        return xp.where(wanted & (order > after), order, len(wanted)).min()

    def body(carry: tuple[Numbers, Probed]) -> tuple[Numbers, Probed]:
        turn, (state, improved, boundary) = carry
        kind, chosen, start = turn // size, index == turn % size, state.best
        factor, offset = xp.where(chosen, factors[kind], 1), escape * (turn == len(wanted) - 1)
        # Near zero, flipping the sign barely changes the loss, so start on the downhill side.
        distance = xp.maximum(abs(start.z), coords.scale * ~pivots)
        origin = xp.where(
            chosen & (kind == 0), xp.where(start.gradient > 0, -distance, distance), start.z
        )
        best, last = _keep_scaling(search, start, origin, factor, offset, np.True_)
        better = best.loss < start.loss
        at_zero = (last.loss <= start.loss + search.noise(start)) & (last.gradient * last.z > 0)
        boundary = xp.where(chosen & (kind == 1), at_zero, boundary)
        return next_wanted(turn), Probed(
            search.step(state, best, better), improved | better, boundary
        )

    def go_on(carry: tuple[Numbers, Probed]) -> Numbers:
        return (carry[0] < len(wanted)) & ~search.is_unbounded(carry[1].state.best)

    nothing = Probed(state, np.False_, np.zeros(size, bool))
    return search.loop(go_on, body, (next_wanted(-1), nothing))[1]
