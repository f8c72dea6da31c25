"""Time series as sums of components: trend, season, cycle, regression and ARIMA.

References:
    Durbin and Koopman, "Time Series Analysis by State Space Methods", 2nd edition, 2012, chapter 3.
"""

from jkf.series._arima import arima
from jkf.series._components import cycle, regression, seasonal, trend
from jkf.series._decompose import decompose
from jkf.series._sum import model

__all__ = ["arima", "cycle", "decompose", "model", "regression", "seasonal", "trend"]


def __dir__() -> list[str]:
    return __all__
