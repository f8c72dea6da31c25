"""The picture of a time series' components."""

from collections.abc import Mapping, Sequence

import numpy as np

from jkf._base.types import ArrayLike
from jkf._gaussian.gaussian import Gaussian
from jkf.plot._drawing import Axes, stacked_axes
from jkf.plot._states import estimate


def components(
    parts: Mapping[str, Gaussian],
    *,
    times: ArrayLike | None = None,
    sigmas: float = 3,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Plot each component of a time series with its band, one above the other.

    Args:
        parts: what `jkf.series.decompose` returns.
        times: the rows' places on the horizontal axis; by default the dates of y.
        sigmas: the bands' half-width in standard deviations.
        ax: axes to draw on, one for each component.
    """
    if not isinstance(parts, Mapping) or not parts:
        raise TypeError(
            f"parts must be what jkf.series.decompose(model, result) returns, not {parts!r:.60}."
        )
    panels = stacked_axes(len(parts)) if ax is None else np.ravel(np.array(ax, object))
    if len(panels) != len(parts):
        raise ValueError(f"ax must hold {len(parts)} axes, one a component, not {len(panels)}.")
    for (name, share), panel in zip(parts.items(), panels, strict=True):
        estimate(share, times=times, sigmas=sigmas, ax=panel).set_ylabel(name)
    for panel in panels[:-1]:
        panel.set_xlabel("")
    panels[0].legend(loc="best", fontsize="small", ncols=2)
    for panel in panels[1:]:
        panel.get_legend().remove()
    return list(panels)
