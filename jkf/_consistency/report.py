"""What `check` returns, and how it reads."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jkf._base.records import Record, assemble, is_traced, static
from jkf._base.types import PyTree
from jkf._consistency.advice import advice
from jkf._consistency.text import IN_ERROR_COORDINATES, for_model, listed, verdict_line, wrapped
from jkf._engine.status import Status


class Finding(Record):
    """One test of a consistency check.

    Attributes:
        statistic: what was measured.
        p_value: the chance of one so extreme from a consistent filter.
        passed: whether that is above this test's share of `alpha`. A test with no data has a
            p-value of NaN, and has not passed.
        expected: the statistic's typical value for a consistent filter.
        band: three standard deviations either side of that, for orientation.
    """

    statistic: Array
    p_value: Array
    passed: Array
    expected: Array
    band: Array


class Check(Record):
    """The verdict on a filtered run. Print it for a report with advice.

    For a smoothed result, the fields that describe innovations are None.

    Attributes:
        consistent: whether the run is ok, has data, and passes every test.
        nis: the summed NIS against its chi-square law, on both sides.
        bias: whether the whitened innovations have zero mean.
        whiteness: the portmanteau statistic of their autocorrelations. Its p-value also covers a
            test of their sum, which sees small correlations of one sign.
        channels: the mean squared innovation, in its own standard deviations, of the channel that
            is furthest from 1. It catches errors that cancel in the NIS.
        largest: the largest single innovation, in its own standard deviations. It catches one row
            that supplies the whole NIS, as the first does when the prior is far from the data.
        nees: the mean NEES, allowing for its correlation in time; None without the truth.
        autocorrelation: sum v_k' v_{k-l} / sum v_k' v_k for each lag l from 0. A lag counts each
            channel's own readings, not rows.
        inside: the share of each channel's innovations inside its 3-sigma band.
        channel_nis: each channel's mean squared innovation, in its own standard deviations.
        rejected: the share of measured rows in which an outlier rule set a reading aside, by
            giving it under half its weight. The tests above leave those readings out.
        rejections: the share of readings set aside, in the channel with the most; None without an
            outlier rule.
        streak: the most consecutive readings of one channel set aside; None without a rule.
        state_bias: the mean of estimate minus truth, by component; None without the truth.
        rmse: the root mean squared error, by component; None without the truth.
        nees_by_row: each row's NEES, NaN where the truth is unknown; None without the truth.
        status: the run's `Status`.
        alpha: the verdict's false-alarm rate.
    """

    consistent: Array
    nis: Finding
    bias: Finding
    whiteness: Finding
    channels: Finding
    largest: Finding
    nees: Finding | None
    autocorrelation: Array
    inside: Array
    channel_nis: Array
    rejected: Array
    state_bias: Array | None
    rmse: Array | None
    nees_by_row: Array | None
    status: Status
    alpha: Array
    _channel_passed: Array
    _channel_bias: Array  # in standard errors
    _trend: Array  # the tapered sum of the autocorrelations, in standard errors
    _by_trend: Array  # whether that decided the whiteness
    _largest_at: Array  # the sequence, in a batch, and the row
    _largest_may_be_prior: Array
    rejections: Finding | None = None
    streak: Finding | None = None
    _set_aside_at: Array | None = None  # the channel of each of those two, and the streak's row
    _lag_scores: Array | None = None  # each lag's autocorrelation, in standard errors
    _gated: bool = static(default=True)
    _widened: bool = static(default=False)  # whether the covariance is a jackknife's
    _curved: bool = static(default=False)  # whether the errors are in a space's own coordinates
    _switching: bool = static(default=False)  # whether the tests are of normal scores

    @staticmethod
    def _of(**given: PyTree) -> "Check":
        """Return a check that has None for the fields not given."""
        unset = [field.name for field in dataclasses.fields(Check)]
        flags = {"_gated": True, "_widened": False, "_curved": False, "_switching": False}
        return assemble(Check, **dict.fromkeys(unset) | flags | given)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Check(traced)"
        return jax.device_get(self)._text()  # on the host, where formatting compiles nothing

    def _text(self) -> str:
        if np.ndim(self.consistent):
            return f"Check({np.sum(self.consistent)} of {np.size(self.consistent)} consistent)"
        lines = [verdict_line(self.consistent, self.alpha)]
        lines.append(f"  {'test':14}{'statistic':>11}{'expected':>10}  {'3-sigma band':20}{'p':>8}")
        tests = {"NIS": self.nis, "zero mean": self.bias, "whiteness": self.whiteness}
        tests |= {"worst channel": self.channels} if np.size(self.inside) > 1 else {}
        others = {
            "set aside": self.rejections,
            "longest streak": self.streak,
            "mean NEES": self.nees,
        }
        for name, test in (tests | {"largest": self.largest} | others).items():
            if test is None:
                continue
            verdict = "no data" if np.isnan(test.p_value) else "ok" if test.passed else "FAILED"
            band = f"{_figure(max(float(test.band[0]), 0))} to {_figure(test.band[1])}"
            lines.append(
                f"  {name:14}{_figure(test.statistic):>11}{_figure(test.expected):>10}  {band:20}"
                f"{test.p_value:8.2g}  {verdict}"
            )
        paragraphs = for_model(advice(self), self._switching)
        return "\n".join(lines + wrapped(self._figures(), "  ") + wrapped(paragraphs, "- "))

    def _figures(self) -> Iterator[str]:
        if self._switching:
            yield "the innovations are judged by their normal scores in the mixture of the modes"
        if self.nis is not None:
            yield f"inside 3 sigma (ideal 99.7%): {listed(100 * self.inside, '{:.1f}%')}"
            yield f"autocorrelation from lag 1: {listed(self.autocorrelation[1:6], '{:+.2f}')}"
        if self._by_trend and not self.whiteness.passed:
            yield f"whiteness fails on their tapered sum, which is {self._trend:+.1f} sigma"
        if self.rejected:
            how = "rejected by the gate" if self._gated else "a reading has under half weight in"
            yield f"{how}{':' * self._gated} {100 * self.rejected:.3g}% of the measured rows"
        if self.rmse is not None and self.state_bias is not None:
            rmse, bias = (listed(values, most=24) for values in (self.rmse, self.state_bias))
            yield f"RMSE{IN_ERROR_COORDINATES * self._curved}: {rmse}; bias: {bias}"


def _figure(value: Array | float) -> str:
    """Format a number in at most nine characters."""
    return (
        f"{value:.0f}" if 1e5 <= value < 1e9 else f"{value:.5g}" if value < 1e5 else f"{value:.3g}"
    )
