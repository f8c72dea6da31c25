"""The search from start to finish: rescale, then rounds of measure, descend and probe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkf._tuning.objective import Numbers
from jkf._tuning.search import curvature, probes
from jkf._tuning.search.lbfgs import JUMP_GAIN, Descent
from jkf._tuning.search.state import Coordinates, Search, SearchState
from jkf._tuning.status import Reason

Descend = Callable[[Search, SearchState, Coordinates, curvature.Curvature], Descent]


class Outcome(NamedTuple):
    """Where a search stands."""

    state: SearchState
    reason: Numbers
    boundary: Numbers


def minimise(search: Search, state: SearchState, descend: Descend) -> Outcome:
    """Search until a whole round, with a fresh measure of the curvature, finds nothing more."""
    xp = search.xp

    def one_round(carry: tuple[Outcome, Numbers]) -> tuple[Outcome, Numbers]:
        (state, _, _), spacing = carry
        start = state.best
        coords = Coordinates.around(search, start.z)
        shape = curvature.measure(search, coords, start, spacing)
        state, jump, not_finite = descend(search, state, coords, shape)
        point = state.best
        gained = start.loss - point.loss
        close = shape.predicted_decrease(
            coords.gradient(xp, point)
        ) < search.enough + 10 * search.noise(point)
        settled = gained <= xp.where(jump & ~close, JUMP_GAIN, 0) + search.noise(start)
        state, improved, boundary = probes.probe(search, state, coords, shape, jump & settled)
        boundary |= search.at_limit(point.z, shape.diagonal)
        # Detect a likelihood that grows without bound as a variance approaches zero.
        vanishing = abs(point.z) < xp.where(not_finite, 1e-1, 1e-3) * xp.maximum(coords.scale, 1)
        unbounded = (vanishing & search.roots & (point.gradient * point.z > 0.25)).any()
        spent = state.steps >= search.max_steps
        verdicts = [
            (search.is_unbounded(state.best), Reason.UNBOUNDED),
            (~settled | (state.best.loss < point.loss), Reason.RUNNING),
            (point.diagnostics.below_resolution, Reason.UNBOUNDED),
            (close & ~improved, Reason.CONVERGED),
            (spent, Reason.OUT_OF_STEPS),
            (jump, Reason.AT_A_JUMP),
            (unbounded, Reason.UNBOUNDED),
        ]
        reason = np.int32(Reason.STALLED)
        for holds, verdict in reversed(verdicts):
            reason = xp.where(holds, np.int32(verdict), reason)
        return Outcome(state, reason, boundary), shape.spacing

    finite = xp.isfinite(state.best.loss)
    if not search.size:  # everything is fixed, so the start is the answer
        reason = xp.where(finite, np.int32(Reason.CONVERGED), np.int32(Reason.NOT_FINITE))
        return Outcome(state, reason, np.zeros(0, bool))
    state = probes.rescale(search, state, finite)
    reason = xp.where(finite, np.int32(Reason.RUNNING), np.int32(Reason.NOT_FINITE))
    start = Outcome(state, reason, np.zeros(search.size, bool))
    outcome, _ = search.loop(
        lambda carry: carry[0].reason == int(Reason.RUNNING),
        one_round,
        (start, curvature.first_spacing(search, state.best.z)),
    )
    suspect = finite & (outcome.state.best.diagnostics.status._cause != 0)
    suspect &= outcome.reason != int(Reason.UNBOUNDED)
    return outcome._replace(
        reason=xp.where(suspect, np.int32(Reason.FILTER_NOT_OK), outcome.reason)
    )
