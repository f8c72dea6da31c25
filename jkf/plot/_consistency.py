"""Pictures of errors, beside what the filter expects of them."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from jkf._base.types import ArrayLike
from jkf._consistency.checking import check
from jkf._consistency.jackknife_report import Jackknife
from jkf._consistency.report import Check
from jkf._consistency.study import Study
from jkf._inference.results import Filtered
from jkf.plot._drawing import (
    ALARM,
    MAIN,
    QUIET,
    Axes,
    axes,
    column,
    finish,
    frame,
    read_times,
    require,
    shade,
)

_BOUND = "Cramér-Rao bound"


def innovations(
    filtered: Filtered | Jackknife,
    *,
    channel: int = 0,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one channel's innovations in their 3-sigma band, marking those outside it."""
    filtered = filtered.filtered if isinstance(filtered, Jackknife) else filtered
    require("filtered", filtered, Filtered)
    k = column("channel", channel, filtered.innovation)
    values = np.asarray(filtered.innovation)[:, k]
    width = 3 * np.sqrt(np.asarray(filtered.innovation_cov)[:, k, k])
    times, ax, outside = read_times(times, len(values), filtered), axes(ax), np.abs(values) > width
    shade(ax, times, -width, width, "3 sigma")
    ax.axhline(0, color=QUIET, linewidth=0.5)
    ax.plot(times[~outside], values[~outside], ".", color=MAIN, markersize=4, label="innovation")
    if outside.any():
        ax.plot(times[outside], values[outside], ".", color=ALARM, markersize=5, label="outside")
    frame(ax, values, width)
    return finish(ax, "time", f"innovation {k}")


def autocorrelation(result: Filtered | Jackknife | Check, *, ax: Axes | None = None) -> Axes:
    """Plot the innovations' autocorrelation by lag, with the band for 95% of white noise's."""
    require("result", result, Filtered, Jackknife, Check)
    report = result if isinstance(result, Check) else check(result)
    if report.nis is None:
        raise ValueError("result is the check of a smoothed run, which has no innovations.")
    values, ax = np.asarray(report.autocorrelation)[1:], axes(ax)
    lags, limit = np.arange(1, len(values) + 1), 1.96 / np.sqrt(float(report.nis.expected))
    ax.axhspan(-limit, limit, color=MAIN, alpha=0.18, linewidth=0, label="white noise, 95%")
    ax.bar(lags, values, width=0.4, color=np.where(np.abs(values) > limit, ALARM, MAIN))
    ax.axhline(0, color=QUIET, linewidth=0.5)
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "lag", "autocorrelation")


def _against_time(
    name: str, result: Any, values: Any, times: Any, label: str | None, ax: Axes
) -> Axes:
    values, ax = np.asarray(values), axes(ax)
    times, first = read_times(times, len(values), result), not ax.lines
    if isinstance(result, Study):
        ax.plot(times, values, linewidth=1, label=label or f"mean of {int(result.runs):,} runs")
        expected = np.asarray(getattr(result, f"{name}_expected"))
        if first:
            band = np.asarray(getattr(result, f"{name}_band"))
            shade(ax, times, band[:, 0], band[:, 1], "consistent", QUIET)
    else:
        ax.plot(times, values, ".", markersize=3, label=label or "each row")
        dof = (~np.isnan(result.innovation)).sum(1) if name == "nis" else result.nees.expected
        expected = np.where(np.asarray(dof) > 0, dof, np.nan) * np.ones(len(values))
        if first:
            shade(ax, times, 0 * expected, chdtri(expected, 0.003), "99.7% of rows", QUIET)
    if first:
        ax.plot(times, expected, "--", color="black", linewidth=0.8, label="expected")
    return finish(ax, "time", name.upper())


def nees(
    result: Study | Check,
    *,
    times: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the NEES against time, of a study or of a check with the truth.

    Several results may share the axes, under their own labels; the band is the first one's.
    """
    require("result", result, Study, Check)
    values = result.nees if isinstance(result, Study) else result.nees_by_row
    if values is None or values.ndim != 1:
        raise ValueError("result has no NEES by row. Check one run with jkf.check(run, truth=...).")
    return _against_time("nees", result, values, times, label, ax)


def rmse(
    study: Study,
    *,
    component: int = 0,
    times: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one component's RMSE against time, with the filter's claim and any Cramér-Rao bound.

    Several studies may share the axes, under their own labels; the bound is drawn once.
    """
    require("study", study, Study)
    k, ax = column("component", component, study.bias), axes(ax)
    times = read_times(times, len(study.bias))

    def deviations(covs: ArrayLike) -> np.ndarray:
        return np.sqrt(np.asarray(covs)[:, k, k])

    (line,) = ax.plot(times, deviations(study.mse), linewidth=1.2, label=label or "RMSE")
    claim = f"{label} claims" if label else "claimed"
    ax.plot(times, deviations(study.cov), ":", color=line.get_color(), linewidth=1, label=claim)
    if study.bound is not None and _BOUND not in [drawn.get_label() for drawn in ax.lines]:
        ax.plot(times, deviations(study.bound), "--", color="black", linewidth=1, label=_BOUND)
    return finish(ax, "time", f"RMSE of component {k}")


def nis(
    result: Study | Filtered | Jackknife,
    *,
    times: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the NIS against time, of a study or of one run."""
    result = result.filtered if isinstance(result, Jackknife) else result
    require("result", result, Study, Filtered)
    values = np.asarray(result.nis)
    if isinstance(result, Filtered):
        values = np.where(np.isnan(result.innovation).all(1), np.nan, values)
    return _against_time("nis", result, values, times, label, ax)
