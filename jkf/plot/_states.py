"""Pictures of estimated states."""

import numpy as np

from jkf import spaces
from jkf._base import options
from jkf._base.types import ArrayLike
from jkf._consistency.jackknife_report import Jackknife
from jkf._gaussian.gaussian import Gaussian
from jkf._inference.results import Filtered, Smoothed
from jkf.plot._drawing import (
    ALARM,
    MAIN,
    QUIET,
    Axes,
    axes,
    column,
    finish,
    frame,
    read_rows,
    read_times,
    require,
    shade,
)


def _moments(result: Filtered | Smoothed | Jackknife | Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """Return means and covariances in the state's own coordinates."""
    require("result", result, Filtered, Smoothed, Jackknife, Gaussian)
    space = getattr(result, "_space", None)
    plain = result if space is None else spaces.to_plain(space, result)
    return np.asarray(plain.mean), np.asarray(plain.cov)


def estimate(
    result: Filtered | Smoothed | Jackknife | Gaussian,
    *,
    component: int = 0,
    y: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    times: ArrayLike | None = None,
    sigmas: float = 3,
    ax: Axes | None = None,
) -> Axes:
    """Plot one component of the state, with its band.

    Args:
        result: from `filter`, `smooth` or `jackknife`, or a forecast's `.state` or `.measurement`.
        component: which one.
        y: measurements of that component, (T,), to show as dots.
        truth: the true states, (T, n).
        times: the rows' places on the horizontal axis; by default the dates of y.
        sigmas: the band's half-width in standard deviations.
        ax: the axes to draw on.
    """
    mean, cov = _moments(result)
    k, times = column("component", component, mean), read_times(times, len(mean), result)
    ax = axes(ax)
    width, shown = sigmas * np.sqrt(np.maximum(cov[:, k, k], 0)), [mean[:, k]]
    ax.plot(times, mean[:, k], color=MAIN, label="estimate")
    shade(ax, times, mean[:, k] - width, mean[:, k] + width, f"{sigmas:g} sigma")
    if y is not None:
        dots = read_rows("y", y, len(mean))
        if dots.shape[1] != 1:
            raise ValueError(f"y must be one channel, such as y[:, 0], not {dots.shape[1]}.")
        shown.append(dots[:, 0])
        ax.plot(times, shown[-1], ".", color=QUIET, markersize=4, label="measured", zorder=1)
    if truth is not None:
        truth = read_rows("truth", truth, len(mean))
        shown.append(truth[:, column("component", k, truth)])
        ax.plot(times, shown[-1], "--", color="black", linewidth=1, label="truth")
    frame(ax, np.concatenate(shown), width)
    return finish(ax, "time", f"component {k}")


def track(
    result: Filtered | Smoothed | Jackknife | Gaussian,
    *,
    components: tuple[int, int] = (0, 1),
    truth: ArrayLike | None = None,
    ellipses: int = 20,
    sigmas: float = 3,
    ax: Axes | None = None,
) -> Axes:
    """Plot two components of the state against each other, with covariance ellipses.

    Args:
        result: from `filter`, `smooth` or `jackknife`, or a forecast's `.state`.
        components: the horizontal and the vertical one; (1, 2) for a pose (theta, x, y).
        truth: the true states, (T, n).
        ellipses: how many to draw, evenly spaced in time.
        sigmas: their radius in standard deviations.
        ax: the axes to draw on.
    """
    mean, cov = _moments(result)
    pair, ax = [column("components", k, mean) for k in components], axes(ax)
    if len(pair) != 2:
        raise ValueError(f"components must name two components, not {components}.")
    if truth is not None:
        path = read_rows("truth", truth, len(mean))[:, pair]
        ax.plot(*path.T, "--", color="black", linewidth=0.8, label="truth")
    ax.plot(*mean[:, pair].T, color=MAIN, linewidth=1, label="estimate")
    angles = np.linspace(0, 2 * np.pi, 60)
    circle, label = sigmas * np.stack([np.cos(angles), np.sin(angles)]), f"{sigmas:g} sigma"
    count = options.count("ellipses", ellipses, least=0)
    for row in np.unique(np.linspace(0, len(mean) - 1, count + 1)[1:].astype(int)):
        block = cov[row][np.ix_(pair, pair)]
        if np.isfinite(block).all():
            variances, directions = np.linalg.eigh(block)
            outline = directions * np.sqrt(np.maximum(variances, 0)) @ circle
            ax.plot(*(mean[row, pair][:, None] + outline), color=ALARM, linewidth=0.7, label=label)
            label = "_"
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax, *(f"component {k}" for k in pair))
