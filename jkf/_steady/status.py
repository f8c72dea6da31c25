"""Why a model has no steady state. The mode at fault is found when the status is printed."""

import jax
import numpy as np
from jax import Array

from jkf._base.records import is_traced
from jkf._engine.status import Cause, Status
from jkf._steady.modes import hidden_modes, lasting, on_circle
from jkf._steady.riccati import Problem


class SteadyStatus(Status):
    """Whether a stabilising solution was found. There are no rows: `step` is 0 if not, else -1."""

    _problem: Problem
    _closed_loop: Array

    def __str__(self) -> str:
        if is_traced(self):
            return "traced"
        status = jax.tree.map(np.asarray, self)
        bad = [tuple(index) for index in np.argwhere(status._cause).tolist()]
        if not bad:
            return "ok"
        if not status._cause.ndim:
            return _explain(status)
        lines = [f"{len(bad)} of {status._cause.size} models have no steady state."]
        for index in bad[:3]:
            one = jax.tree.map(lambda leaf, index=index: leaf[index], status)
            lines.append(f"Model {', '.join(map(str, index))}: {_explain(one)}")
        return "\n".join(lines)


def _explain(status: SteadyStatus) -> str:
    F, Q, H, R = map(np.asarray, status._problem)
    for name, matrix in zip("FQHR", (F, Q, H, R), strict=True):
        if not np.isfinite(matrix).all():
            return f"no steady state: {name} holds NaN or infinity. Replace it by a number."
        if name in "QR" and (np.diag(matrix) < 0).any():
            return f"no steady state: {name} has a negative variance. Keep it at zero or more."
    if status._cause in (Cause.INVALID_Q, Cause.INVALID_R):
        name = "Q" if status._cause == Cause.INVALID_Q else "R"
        return f"no steady state: {name} is indefinite. Build it as L @ L.T."
    if unseen := lasting(hidden_modes(F, H)):
        return (
            f"no steady state: the mode of F with eigenvalue {_shown(unseen[0])} is undetectable. "
            "It does not die away, and no channel sees it. Measure it, or drop it from the state."
        )
    if unreached := list(filter(on_circle, hidden_modes(F.T, Q))):
        return (
            f"no steady state: the mode of F with eigenvalue {_shown(unreached[0])} is on the unit "
            "circle, and no noise reaches it, so (F, Q) is not stabilisable. Its gain falls to "
            "zero and never corrects an error. Give it noise in Q, or use jkf.filter."
        )
    if status._cause == Cause.SINGULAR:
        return (
            "no steady state: the innovation covariance S becomes singular. Some measured "
            "combination has no uncertainty left, exactly or to rounding. Give it noise in R or Q, "
            "or drop a duplicate channel."
        )
    fix = "Use float64, or add" if F.dtype == np.float32 else "Add"
    slowest = ""
    if np.isfinite(status._closed_loop).all():
        mode = max(np.linalg.eigvals(status._closed_loop), key=lambda z: (abs(z), z.imag))
        slowest = f" (its slowest mode has eigenvalue {_shown(mode)})"
    return (
        f"no steady state in {F.dtype}: to rounding, the filter is not stable{slowest}. A mode is "
        "barely seen or barely reached by noise, or an exact channel has a zero on the unit "
        f"circle. {fix} noise to Q and R, or measure more of the state."
    )


def _shown(mode: complex) -> str:
    if abs(mode.imag) <= 1e-3 * abs(mode):  # rounding splits a repeated eigenvalue into a pair
        return f"{mode.real:.6g}"
    real = mode.real if abs(mode.real) > 1e-7 * abs(mode) else 0
    return f"{real:.6g} +/- {abs(mode.imag):.6g}j"
