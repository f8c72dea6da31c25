"""The search from start to finish: rescale, then rounds of measure, descend and probe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkf._tuning.objective import Numbers
from jkf._tuning.search import curvature, probes
from jkf._tuning.search.lbfgs import JUMP_GAIN, Descent
from jkf._tuning.search.state import Chart, Search, Trail
from jkf._tuning.status import Reason

Descend = Callable[[Search, Trail, Chart, curvature.Curvature], Descent]


class Outcome(NamedTuple):
    """Where a search stands."""

    trail: Trail
    reason: Numbers
    boundary: Numbers


def minimise(search: Search, trail: Trail, descend: Descend) -> Outcome:
    """Search until a whole round, with a fresh measure of the curvature, finds nothing more."""
    xp = search.xp

    def one_round(carry: tuple[Outcome, Numbers]) -> tuple[Outcome, Numbers]:
        (trail, _, _), spacing = carry
        start = trail.best
        chart = Chart.around(search, start.z)
        shape = curvature.measure(search, chart, start, spacing)
        trail, jump, wall = descend(search, trail, chart, shape)
        point = trail.best
        gained = start.loss - point.loss
        close = shape.gain(chart.gradient(xp, point)) < search.enough + 10 * search.noise(point)
        settled = gained <= xp.where(jump & ~close, JUMP_GAIN, 0) + search.noise(start)
        trail, improved, boundary = probes.probe(search, trail, chart, shape, jump & settled)
        # Detect a likelihood that grows without bound as a variance approaches zero.
        vanishing = wall | (abs(point.z) < 1e-3 * xp.maximum(chart.scale, 1))
        unbounded = (vanishing & search.roots & (point.gradient * point.z > 0.25)).any()
        spent = trail.steps >= search.max_steps
        verdicts = [
            (search.bottomless(trail.best), Reason.UNBOUNDED),
            (~settled | (trail.best.loss < point.loss), Reason.RUNNING),
            (point.facts.exhausted, Reason.UNBOUNDED),
            (close & ~improved, Reason.CONVERGED),
            (spent, Reason.OUT_OF_STEPS),
            (jump, Reason.AT_A_JUMP),
            (unbounded, Reason.UNBOUNDED),
        ]
        reason = np.int32(Reason.STALLED)
        for holds, verdict in reversed(verdicts):
            reason = xp.where(holds, np.int32(verdict), reason)
        return Outcome(trail, reason, boundary), shape.spacing

    finite = xp.isfinite(trail.best.loss)
    if not search.size:  # everything is fixed, so the start is the answer
        reason = xp.where(finite, np.int32(Reason.CONVERGED), np.int32(Reason.NOT_FINITE))
        return Outcome(trail, reason, np.zeros(0, bool))
    trail = probes.rescale(search, trail, finite)
    reason = xp.where(finite, np.int32(Reason.RUNNING), np.int32(Reason.NOT_FINITE))
    start = Outcome(trail, reason, np.zeros(search.size, bool))
    outcome, _ = search.loop(
        lambda carry: carry[0].reason == int(Reason.RUNNING),
        one_round,
        (start, curvature.first_spacing(search, trail.best.z)),
    )
    suspect = finite & (outcome.trail.best.facts.status._cause != 0)
    suspect &= outcome.reason != int(Reason.UNBOUNDED)
    return outcome._replace(
        reason=xp.where(suspect, np.int32(Reason.FILTER_NOT_OK), outcome.reason)
    )
