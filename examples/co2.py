"""Split the Mauna Loa CO2 record into a trend, a season and an autoregressive remainder.

The data are those of C. D. Keeling and T. P. Whorf (Scripps Institution of Oceanography), 1958 to
2001, in the copy that statsmodels ships: pip install statsmodels.
"""

import argparse
from pathlib import Path

import jax
from statsmodels.datasets import co2

import jkf
from jkf import series


def build(params: dict[str, jax.Array]) -> jkf.LinearModel:
    return series.model(
        series.trend(0, params["slope"]),
        series.seasonal(12, params["seasonal"], harmonics=3),
        series.arima(params["remainder"], ar=params["ar"]),
        R=params["R"],
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE", type=Path, help="save a picture of the parts")
    picture = parser.parse_args(arguments).plot
    jax.config.update("jax_enable_x64", True)

    y = co2.load_pandas().data["co2"].resample("MS").mean()
    start = {name: jkf.Positive(0.01) for name in ("slope", "seasonal", "remainder", "R")}
    fit = jkf.fit(build, start | {"ar": jkf.Stable([0.5])}, y)
    print(fit)
    future = jkf.forecast(fit.model, jkf.filter(fit.model, y).last, 3).to_dataframe(level=0.95)
    print(future[["y0", "y0_lower", "y0_upper"]].round(2))
    if picture is not None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 5.5), layout="constrained")
        parts = series.decompose(fit.model, jkf.smooth(fit.model, y))
        jkf.plot.components(parts, sigmas=2, ax=figure.subplots(3, sharex=True))
        figure.suptitle("CO2 at Mauna Loa, in ppm")
        figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main()
