"""Seasonal ARIMA, in Harvey's state-space form."""

import functools

import numpy as np

from jkf._base import options
from jkf._base.records import is_traced
from jkf._base.types import ArrayLike
from jkf._linalg.bands import Band
from jkf.series._component import Component, namespace, numbers, precision_of, variance_of


def arima(
    variance: ArrayLike,
    *,
    ar: ArrayLike = (),
    ma: ArrayLike = (),
    differences: int = 0,
    seasonal_ar: ArrayLike = (),
    seasonal_ma: ArrayLike = (),
    seasonal_differences: int = 0,
    period: int | None = None,
) -> Component:
    """Return a series whose differences z follow an ARMA model with a mean of zero.

        z_k = ar[0] z_{k-1} + ... + w_k + ma[0] w_{k-1} + ...

    The signs are those of statsmodels. The states that undo the differences come first and start
    diffuse, so the likelihood is that of the differenced data. The others start stationary.

    Args:
        variance: of w.
        ar: the autoregressive coefficients, which must be stationary. For `fit`, use `Stable`.
        ma: the moving-average coefficients. For `fit`, use `Invertible`.
        differences: how many times the series is differenced.
        seasonal_ar: like `ar`, at multiples of `period`. The two polynomials are multiplied.
        seasonal_ma: likewise for `ma`.
        seasonal_differences: how many times it is differenced over a period.
        period: in rows.
    """
    given = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    lags = {name: numbers(name, value, 1).reshape(-1) for name, value in given.items()}
    d = options.count("differences", differences, least=0)
    D = options.count("seasonal_differences", seasonal_differences, least=0)
    if period is None and (D or lags["seasonal_ar"].size or lags["seasonal_ma"].size):
        raise ValueError("period is missing, but the seasonal terms need it: 12 for months.")
    s = 1 if period is None else options.count("period", period, least=2)
    for name in ("ar", "seasonal_ar"):
        _require_stationary(name, lags[name])

    left = _product(-lags["ar"], -lags["seasonal_ar"], s)
    right = _product(lags["ma"], lags["seasonal_ma"], s)
    sums, H = _integration(d, D, s)
    unknown, xp = len(sums), namespace(lags)
    n = unknown + max(len(left) - 1, len(right))
    shifts = np.eye(n, k=1)
    shifts[:unknown] = np.pad(sums, ((0, 0), (0, n - unknown - 1)))
    column = xp.pad(-left[1:], (unknown, n - unknown - len(left) + 1))
    full = d + (D > 0)
    return Component(
        "arima",
        F=shifts + column[:, None] * np.eye(n)[None, unknown],
        H=np.pad(H, (0, n - len(H))),
        variances={"arima": variance_of("variance", variance)},
        loadings={"arima": xp.pad(right, (unknown, n - unknown - len(right)))[:, None]},
        unknown=unknown,
        bands=(Band(0, full, None), Band(full, unknown, (-1,)), Band(unknown, n, (1,), unknown)),
        precision=precision_of(variance, *given.values()),
    )


def _require_stationary(name: str, coefficients: np.ndarray) -> None:
    if is_traced(coefficients):
        return
    size = np.abs(np.roots(np.append(1, -coefficients))).max(initial=0)
    if not size < 1:
        raise ValueError(
            f"{name} must be stationary, but its lag polynomial has a root of size {1 / size:.6g}, "
            "which is not outside the unit circle. For a unit root, raise "
            f"{name.replace('ar', 'differences')}. For jkf.fit, wrap it in jkf.Stable."
        )


def _product(short: np.ndarray, seasonal: np.ndarray, period: int) -> np.ndarray:
    """Return the coefficients of (1 + short[0] L + ...) (1 + seasonal[0] L^period + ...)."""
    xp, longest = namespace(short, seasonal), len(seasonal) * period
    first = xp.pad(short, (1, 0), constant_values=1)
    product = xp.pad(first, (0, longest))
    for k, coefficient in enumerate(seasonal, 1):
        product = product + coefficient * xp.pad(first, (k * period, longest - k * period))
    return product


def _integration(d: int, D: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of F that undo the differences, and H, over those states and z.

    The states are the last row's value and its first d - 1 differences, and then the last
    D * period values of its d-th difference.
    """
    seasonal_difference = np.r_[1, np.zeros(period - 1), -1]
    polynomial = functools.reduce(np.convolve, [seasonal_difference] * D, np.ones(1))
    unknown = d + D * period
    highest = np.r_[np.zeros(d), -polynomial[1:], 1]  # this row's d-th difference
    rows = np.eye(unknown, unknown + 1, k=-1)
    rows[: d + 1] = highest
    rows[:d, :d] = np.triu(np.ones((d, d)))
    return rows, rows[0] if d else highest
