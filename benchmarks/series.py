"""Time two time series jobs beside statsmodels: `python -m benchmarks.series`.

One is the weekly CO2 record with a trend and 52 seasonal dummies, 53 states. The other is a batch
of ARMA(1, 1) series, each with its own fit from a start of zeros. Each library runs in a new
process, in float64, and they alternate for three rounds.
"""

import argparse
import json
import sys
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from scipy.signal import lfilter

from benchmarks.rounds import alternate, comparison

CO2 = sm.datasets.co2.load_pandas().data["co2"]
VARIANCES = {"R": 0.1, "level": 0.05, "slope": 1e-5, "seasonal": 1e-3}
ROWS = 200  # of each ARMA series


class Jobs(NamedTuple):
    likelihood: Callable[[], Any]
    fit: Callable[[], dict[str, float]]  # prints its report too, and returns the variances
    batch: Callable[[np.ndarray], np.ndarray]  # returns each fit's log-likelihood


def arma_series(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    coefficients = rng.uniform(-0.9, 0.9, (count, 2))
    runs = [lfilter([1, ma], [1, -ar], rng.normal(size=2 * ROWS)) for ar, ma in coefficients]
    return np.array(runs)[:, ROWS:]


def with_jkf() -> Jobs:
    import jax

    import jkf
    from jkf import series

    def weekly(R: float, level: float, slope: float, seasonal: float) -> jkf.LinearModel:
        return series.model(series.trend(level, slope), series.seasonal(52, seasonal), R=R)

    def fit() -> dict[str, float]:
        fitted = jkf.tune(weekly(1, 1, 1, 1), CO2)
        str(fitted)
        return {name: float(value) for name, value in fitted.params.items()}

    def arma(params: dict[str, Any]) -> jkf.LinearModel:
        return series.model(series.arima(**params))

    def batch(ys: np.ndarray) -> np.ndarray:
        start = {"variance": jkf.Positive(1.0), "ar": jkf.Stable([0]), "ma": jkf.Invertible([0])}
        return np.asarray(jax.vmap(lambda y: jkf.fit(arma, start, y))(ys).log_likelihood)

    model = weekly(**VARIANCES)
    return Jobs(lambda: float(jkf.log_likelihood(model, CO2)), fit, batch)


def with_statsmodels() -> Jobs:
    warnings.simplefilter("ignore")

    def weekly() -> Any:  # with its default start, a large variance, which is its faster one
        return sm.tsa.UnobservedComponents(CO2, "local linear trend", seasonal=52)

    def fit() -> dict[str, float]:
        fitted = weekly().fit(disp=False)
        str(fitted.summary())
        return dict(zip(VARIANCES, fitted.params, strict=True))

    def one(y: np.ndarray) -> float:  # with no standard errors and no smoothing, like jkf's
        model = sm.tsa.SARIMAX(y, order=(1, 0, 1))
        return model.loglike(model.fit([0, 0, 1], disp=False, return_params=True))

    model = weekly()
    return Jobs(
        lambda: model.loglike(list(VARIANCES.values())), fit, lambda ys: np.array([*map(one, ys)])
    )


def measure(library: str, count: int) -> dict[str, Any]:
    """Time the fit first, while nothing is compiled."""
    jobs, found = {"jkf": with_jkf, "statsmodels": with_statsmodels}[library](), {}

    def timed(call: Callable[[], Any]) -> tuple[float, Any]:
        start = perf_counter()
        result = call()
        return perf_counter() - start, result

    found["weekly CO2: fit and print, cold"], variances = timed(jobs.fit)
    jobs.likelihood()
    found["weekly CO2: likelihood, warm"] = np.median([timed(jobs.likelihood)[0] for _ in range(9)])
    ys = arma_series(count)
    if library == "jkf":
        jobs.batch(ys)
    found[f"{count:,} ARMA(1, 1) fits, warm"], optima = timed(lambda: jobs.batch(ys))
    return found | {"variances": variances, "optima": optima.tolist()}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.series", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="series (default %(default)s)")
    parser.add_argument("--only", choices=["jkf", "statsmodels"], help="run one, in this process")
    options = parser.parse_args()
    if options.only:
        print(json.dumps(measure(options.only, options.count)))
        return 0

    rounds = alternate("benchmarks.series", "statsmodels")
    print(
        comparison(
            rounds,
            [job for job in rounds[0][0] if job not in ("variances", "optima")],
            "statsmodels",
        )
    )

    exact = sm.tsa.UnobservedComponents(CO2, "lltrend", seasonal=52, use_exact_diffuse=True)
    ours, theirs = (exact.loglike([side["variances"][k] for k in VARIANCES]) for side in rounds[0])
    lead = np.subtract(*(side["optima"] for side in rounds[0]))
    print(f"\nBy statsmodels' exact likelihood, the CO2 fits reach {ours:.3f} and {theirs:.3f}.")
    print(f"jkf's ARMA optimum is higher for {(lead > 1e-3).sum()} series, and lower for", end=" ")
    print(f"{(lead < -1e-3).sum()}.")
    return int(ours < theirs - 1e-3 or np.median(np.abs(lead)) > 1e-4)


if __name__ == "__main__":
    sys.exit(main())
