"""Ready-made parts for robots: planar and inertial models, merged logs, von Mises headings."""

from jkf.robots._inertial import inertial
from jkf.robots._localisation import localisation
from jkf.robots._merge import merge
from jkf.robots._von_mises import von_mises_factor, von_mises_kappa, von_mises_variance

__all__ = [
    "inertial",
    "localisation",
    "merge",
    "von_mises_factor",
    "von_mises_kappa",
    "von_mises_variance",
]


def __dir__() -> list[str]:
    return __all__
