"""Pictures of a search, and of the likelihood around its end."""

import jax
import numpy as np

from jkf._base.types import ArrayLike, InputsLike
from jkf._inference.filtering import filter
from jkf._model.models import Model, require_model
from jkf._model.runs import one_run
from jkf._step.method import Method
from jkf._tuning.result import Fit
from jkf.plot._drawing import (
    ALARM,
    MAIN,
    QUIET,
    Axes,
    axes,
    finish,
    require,
)


def history(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot how far below its final value a fit's objective was at each step."""
    require("fit", fit, Fit)
    values, ax = np.asarray(fit.history)[: int(fit.steps) + 1], axes(ax)
    ax.plot(values[-1] - values, ".-", color=MAIN, clip_on=False, label=f"ends at {values[-1]:.3f}")
    ax.set_yscale("symlog", linthresh=1e-3)
    ax.locator_params(axis="x", integer=True)
    finish(ax, "step", "objective still to gain").set_ylim(bottom=0)
    return ax


def noise_ratio(
    model: Model,
    y: ArrayLike,
    u: InputsLike = None,
    *,
    decades: float = 4,
    method: Method | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the likelihood against the ratio of Q to R, which is what sets the gain.

    Q is multiplied by each factor within `decades` of 1. The common scale of all the covariances,
    which moves no gain, is then set to its best value, so only the ratio is left.
    """
    require_model(one_run(model))
    factors, values = np.logspace(-decades, decades, 49), []
    for factor in factors:
        Q = jax.tree.map(lambda cov, factor=float(factor): factor * cov, model.Q)
        run = filter(model.replace(Q=Q), y, u, method=method)
        # A measurement that pins a Diffuse state has no variance to scale.
        finite = np.isfinite(np.diagonal(run.innovation_cov, axis1=-2, axis2=-1))
        dof, total = int((finite & ~np.isnan(run.innovation)).sum()), float(np.sum(run.nis))
        values.append(
            float(np.sum(run.log_likelihood)) + (total - dof * (1 + np.log(total / dof))) / 2
        )
    best, ax = int(np.nanargmax(values)), axes(ax)
    ax.semilogx(factors, values, color=MAIN)
    ax.axvline(1, color=QUIET, linestyle="--", linewidth=0.8, label="this model")
    ax.plot(factors[best], values[best], "o", color=ALARM, label=f"best, near {factors[best]:.2g}")
    for place, side, text in ((0.02, "left", "← lags"), (0.98, "right", "chases noise →")):
        ax.text(place, 0.03, text, ha=side, color=QUIET, transform=ax.transAxes)
    return finish(ax, "Q against R, relative to this model", "log-likelihood")
