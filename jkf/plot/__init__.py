"""Pictures of results. Each function takes and returns matplotlib axes.

It needs matplotlib, which is jkf's `plot` extra. Without `ax`, each makes a new figure.
"""

from jkf.plot._consistency import autocorrelation, innovations, nees, nis, rmse
from jkf.plot._series import components
from jkf.plot._states import estimate, track
from jkf.plot._tuning import history, noise_ratio

__all__ = [
    "autocorrelation",
    "components",
    "estimate",
    "history",
    "innovations",
    "nees",
    "nis",
    "noise_ratio",
    "rmse",
    "track",
]


def __dir__() -> list[str]:
    return __all__
