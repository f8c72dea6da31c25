"""Why a fit stopped."""

import enum

import numpy as np
from jax import Array

from jkf._base.arrays import float64_advice
from jkf._base.records import Record, is_traced
from jkf._engine.status import Status


class Reason(enum.IntEnum):
    """The first two are successes."""

    CONVERGED = 0
    AT_A_JUMP = 1
    OUT_OF_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4
    UNBOUNDED = 5
    FILTER_NOT_OK = 6
    INTERRUPTED = 7
    RUNNING = 8


_TEXT = {
    Reason.CONVERGED: ("converged", ""),
    Reason.AT_A_JUMP: (
        "converged at a jump",
        "a row crosses the gate here, so the likelihood jumps and its gradient is not zero, but no "
        "step nearby does better",
    ),
    Reason.OUT_OF_STEPS: (
        "out of steps",
        "this is the best point so far. Raise max_steps, or go on from here with "
        "jkf.fit(build, fit, y) or jkf.tune(fit.model, y)",
    ),
    Reason.STALLED: (
        "stalled",
        "the gradient is not zero, yet no step along it does better. The search may have met a "
        "kink, or the edge of the valid models, such as a variance of zero in Q, R or the prior. "
        "Wrap variances in jkf.Positive, probabilities in jkf.Probabilities, and other bounded "
        "parameters in jkf.Between or jkf.Stable",
    ),
    Reason.NOT_FINITE: ("not finite at the start", ""),
    Reason.UNBOUNDED: (
        "unbounded",
        "the likelihood grows without limit as a variance shrinks to zero, because the model can "
        "reproduce some data to the last digit (a constant series, a duplicated channel, or noise "
        "below this precision). Fix that variance, add a penalty, or drop the channel",
    ),
    Reason.FILTER_NOT_OK: ("filter not ok", ""),
    Reason.INTERRUPTED: ("interrupted", "this is the best point so far"),
}


class FitStatus(Record):
    """Why a fit stopped. `str(status)` explains it, and says what to try.

    Attributes:
        ok: whether the fit converged.
        reason: "converged", "converged at a jump", "out of steps", "stalled", "not finite at the
            start", "unbounded", "filter not ok" (it ran to the end, but its status is not ok) or
            "interrupted"; an array of them after `vmap`.
        step: the row at which the filter went wrong, or -1.
    """

    _reason: Array
    _run: Status
    _sequence: Array
    _on_boundary: Array

    @property
    def ok(self) -> Array:
        return self._reason <= int(Reason.AT_A_JUMP)

    @property
    def reason(self) -> str | np.ndarray:
        names = np.array([name for name, _ in _TEXT.values()])[np.asarray(self._reason)]
        return names if names.ndim else str(names)

    @property
    def step(self) -> Array:
        return self._run.step

    def __bool__(self) -> bool:
        return bool(np.all(np.asarray(self._reason) <= Reason.AT_A_JUMP))

    def __str__(self) -> str:
        if is_traced(self):
            return "traced"
        if np.ndim(self._reason):
            names, counts = np.unique(self.reason, return_counts=True)
            return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        reason = Reason(int(self._reason))
        name, detail = _TEXT[reason]
        if reason in (Reason.NOT_FINITE, Reason.FILTER_NOT_OK):
            sequence = f"in sequence {self._sequence}, " if self._sequence >= 0 else ""
            detail = sequence + str(self._run).rstrip(".")
        if reason == Reason.NOT_FINITE and self._run:
            detail = (
                "the filter runs, but the penalty or the gradient is NaN or infinite. Keep build, "
                "f and h differentiable, at missing channels too"
            )
        if reason == Reason.STALLED and self._run._setup.float32:
            detail += f", or {float64_advice()}"
        if self._on_boundary and self:
            name += ", on the boundary (a variance of zero, a covariance that has lost rank, or "
            name += "a bounded parameter at its limit)"
        return f"{name}: {detail}." if detail else name

    def __repr__(self) -> str:
        return f"FitStatus({self})"
