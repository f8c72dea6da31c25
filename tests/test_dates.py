"""A pandas index goes through the verbs, and dates that the model cannot explain get a warning."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jkf

MODEL = jkf.LinearModel(F=1, Q=1, H=1, R=2, prior=jkf.Gaussian(0, 1))
VALUES = np.arange(8.0)
MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS", name="month")


def bare(index):
    """Drop the frequency, as reading a file does."""
    return type(index)(list(index), name=index.name)


@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        bare(MONTHS),
        bare(MONTHS + pd.Timedelta(days=14)),
        bare(pd.date_range("2020-01-31", periods=12, freq="ME")),
        bare(pd.bdate_range("2024-01-03", periods=12)),
        bare(pd.date_range("2024-03-27", periods=12, freq="D", tz="Europe/Paris")),
        pd.period_range("2020Q1", periods=12, freq="Q"),
        pd.period_range("2020-01", periods=12, freq="2M"),
        bare(pd.timedelta_range(0, periods=12, freq="10ms")),
        pd.RangeIndex(12),
        pd.Index(np.arange(1871, 1895, 2)),
        pd.Index(2000 + np.arange(12) / 4),
    ],
)
def test_frames_carry_the_index_and_a_forecast_continues_it(index):
    result = pickle.loads(pickle.dumps(jkf.filter(MODEL, pd.Series(VALUES, index[:8]))))
    assert result.to_dataframe().index.equals(index[:8])
    future = jkf.forecast(MODEL, result.last, 4).to_dataframe().index
    assert future.equals(index[8:]) and future.name == index.name


def test_an_index_changes_no_number_and_no_structure():
    dated, plain = jkf.filter(MODEL, pd.Series(VALUES, MONTHS[:8])), jkf.filter(MODEL, VALUES)
    assert jax.tree.structure(dated) == jax.tree.structure(plain)
    pd.testing.assert_frame_equal(dated.to_dataframe(range(8)), plain.to_dataframe())


def test_each_rows_likelihood_is_the_density_of_its_innovation():
    result = jkf.filter(MODEL, np.where(VALUES == 3, np.nan, VALUES))
    expected = stats.norm.logpdf(
        result.innovation[:, 0], scale=result.innovation_cov[:, 0, 0] ** 0.5
    )
    np.testing.assert_allclose(result.log_likelihoods, np.nan_to_num(expected), rtol=1e-12)


def test_a_forecast_has_intervals_and_plots_have_dates():
    y = pd.Series(VALUES, MONTHS[:8].to_period())
    result = jkf.filter(MODEL, y)
    ahead = jkf.forecast(MODEL, result.last, 4)
    frame = ahead.to_dataframe(level=0.8)
    expected = stats.norm.interval(0.8, frame["y0"], frame["y0_std"])
    np.testing.assert_allclose(frame[["y0_lower", "y0_upper"]].T, expected)
    with pytest.raises(ValueError, match="level must be a probability"):
        ahead.to_dataframe(level=95)
    for moments, dates in ((result, MONTHS[:8]), (ahead.measurement, MONTHS[8:])):
        line = jkf.plot.estimate(moments, ax=Figure().subplots()).lines[0]
        assert (line.get_xdata() == dates.to_numpy()).all()


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (MONTHS[[0, 1, 2, 4, 3, 5, 6, 7]], "backwards at row 4 "),
        (MONTHS[:8][::-1], "backwards at row 1 "),
        (MONTHS[[0, 1, 1, 2, 3, 4, 5, 6]], "repeat at row 2 "),
        (MONTHS.delete(5)[:8], "unevenly spaced at row 5 "),
        (MONTHS.delete(1)[:8].to_period("M"), "unevenly spaced at row 1 "),
        (pd.bdate_range("2024-01-03", periods=9).delete(6), "unevenly spaced at row 6 "),
        (pd.to_timedelta([0, 1, 2, 3, 4.5, 5.5, 6.5, 7.5], unit="s"), "unevenly spaced at row 4 "),
        (pd.Index(MONTHS.delete(3)[:8].date), "unevenly spaced at row 3 "),
        (pd.Index(range(2019, 2011, -1)), "backwards at row 1 "),
        (pd.Index(range(1990, 1999)).delete(4), r"row 4 .*range\(1990, 1999\)"),
        (MONTHS.delete(2)[:8].strftime("%Y-%m-%d"), "row 2 .*to_datetime"),
        (MONTHS[:7].insert(2, pd.NaT), "missing at row 2"),
    ],
)
def test_bad_dates_warn_of_their_first_row(index, message):
    with pytest.warns(jkf.FilterWarning, match=message):
        result = jkf.filter(MODEL, pd.Series(VALUES, index))
    np.testing.assert_array_equal(result.mean, jkf.filter(MODEL, VALUES).mean)


def test_each_cure_for_uneven_dates_ends_the_warning():
    y = pd.Series(VALUES[:7], MONTHS[:8].delete(5))
    filled = jkf.filter(MODEL, y.asfreq("MS"))
    periods = y.to_period("M")
    by_period = jkf.filter(MODEL, periods.resample(periods.index.freq).asfreq())
    timed = jkf.filter(MODEL.replace(Q=jkf.PerStep([1, 1, 1, 1, 1, 2, 1])), y)
    np.testing.assert_allclose([by_period.last.mean, timed.last.mean], [filled.last.mean] * 2)
