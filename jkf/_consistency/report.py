"""What `check` returns, and how it reads."""

import textwrap
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jkf._base.records import Record, is_traced
from jkf._engine.status import Status


class Finding(Record):
    """One test of a consistency check.

    Attributes:
        statistic: what was measured.
        p_value: the chance of one so extreme from a consistent filter.
        passed: whether that is above this test's share of `alpha`.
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
        autocorrelation: sum v_k' v_{k-l} / sum v_k' v_k for each lag l from 0.
        inside: the share of each channel's innovations inside its 3-sigma band.
        channel_nis: each channel's mean squared innovation, in its own standard deviations.
        rejected: the share of measured rows that the gate skipped. The tests leave them out.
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
    _trend: Array  # of the first autocorrelations; positive if the filter lags
    _by_trend: Array  # whether their tapered sum, in standard errors, decided the whiteness
    _largest_at: Array  # the sequence, in a batch, and the row
    _largest_may_be_prior: Array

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
        tests |= {"worst channel": self.channels} if len(self.inside) > 1 else {}
        tests |= {"largest": self.largest}
        tests |= {} if self.nees is None else {"mean NEES": self.nees}
        for name, test in tests.items():
            band = f"{max(test.band[0], 0):.5g} to {test.band[1]:.5g}"
            lines.append(
                f"  {name:14}{test.statistic:11.5g}{test.expected:10.5g}  {band:20}"
                f"{test.p_value:8.2g}  {'ok' if test.passed else 'FAILED'}"
            )
        return "\n".join(lines + wrapped(self._figures(), "  ") + wrapped(self._advice(), "- "))

    def _figures(self) -> Iterator[str]:
        yield f"inside 3 sigma (ideal 99.7%): {listed(100 * self.inside, '{:.1f}%')}"
        yield f"autocorrelation from lag 1: {listed(self.autocorrelation[1:6], '{:+.2f}')}"
        if self._by_trend and not self.whiteness.passed:
            yield f"whiteness fails on their tapered sum, which is {self._trend:+.1f} sigma"
        if self.rejected > 0:
            yield f"rejected by the gate: {100 * self.rejected:.3g}% of the measured rows"
        if self.rmse is not None and self.state_bias is not None:
            yield f"RMSE: {listed(self.rmse)}; bias: {listed(self.state_bias)}"

    def _advice(self) -> Iterator[str]:
        if not self.status:
            yield f"The run is not ok: {self.status}"
        if not self.nis.expected:
            yield "There are no measurements to judge the filter by."
        # An offset that makes up most of the excess NIS is the cause of what else fails.
        offset_first = self.bias.statistic > abs(self.nis.statistic - self.nis.expected) / 2
        if offset_first:
            yield from self._bias_advice("")
        # An overconfident filter has large innovations everywhere, and needs other advice.
        usual = max(1, float(self.nis.statistic / np.maximum(self.nis.expected, 1))) ** 0.5
        if not self.largest.passed and (
            self.nis.passed or self.largest.statistic > 1.5 * usual * self.largest.band[1]
        ):
            yield self._largest_advice()
        if not self.nis.passed:
            ratio = self.nis.statistic / self.nis.expected
            outliers = " Outliers may be inflating R: try a tighter gate." if self.rejected else ""
            yield (
                f"{judgement(ratio)}: the squared innovations are {ratio:.3g} times what the "
                f"filter expects. {remedy(ratio)}{outliers if ratio < 1 else ''}"
            )
        if not self.channels.passed and len(self.inside) > 1:
            ratios = np.asarray(self.channel_nis)
            for high in (True, False):
                off = np.flatnonzero(~np.asarray(self._channel_passed) & ((ratios > 1) == high))
                if off.size:
                    yield (
                        f"{judgement(ratios[off[0]])} on channel {listed(off, '{}')} "
                        f"({listed(ratios[off])} times the expected variance): "
                        f"{'raise' if high else 'lower'} R there."
                    )
        if not self.whiteness.passed:
            yield (
                "Lagging: successive innovations agree, so the filter follows too slowly. Raise Q "
                "against R, or model what is missing, such as a velocity or coloured noise."
                if self._trend > 0
                else "Chasing noise: successive innovations alternate. Lower Q against R."
            )
        if not offset_first:
            alone = self.nis.passed and self.whiteness.passed
            yield from self._bias_advice(
                "" if alone else " The faults above can cause this too: mend them first."
            )
        if self.nees is not None and not self.nees.passed:
            ratio = self.nees.statistic / self.nees.expected
            unseen = "The innovations cannot show this: try tuning with truth=."
            yield (
                f"{judgement(ratio)} about the state: the squared errors are {ratio:.3g} times "
                f"what the filter claims. {unseen if self.nis.passed else ''}"
            )

    def _largest_advice(self) -> str:
        at = np.asarray(self._largest_at)
        place = f"Row {at[-1]}" + (f" of sequence {listed(at[:-1], '{}')}" if len(at) > 1 else "")
        return f"{place} is {self.largest.statistic:.3g} sigma off. " + (
            "So early, it is likely that the prior is far from the data: move it, widen it or use "
            "jkf.Diffuse. If the prior is right, the row may be an outlier."
            if self._largest_may_be_prior
            else "If it is an outlier, skip such rows with jkf.Method(gate=0.999)."
        )

    def _bias_advice(self, caveat: str) -> Iterator[str]:
        if not self.bias.passed:
            worst = int(np.argmax(np.abs(self._channel_bias)))
            side = "above" if self._channel_bias[worst] > 0 else "below"
            yield (
                f"Biased: channel {worst} reads {side} its prediction on average. Look for a "
                f"sensor offset (r_mean), a missing input or a trend.{caveat}"
            )


def verdict_line(consistent: Array, alpha: Array) -> str:
    """Return a report's first line."""
    return (
        f"{'Consistent' if consistent else 'NOT consistent'}, at a false-alarm rate of {alpha:.3g}"
    )


def judgement(ratio: Array | float) -> str:
    """Name a ratio of actual to claimed variance."""
    return "Overconfident" if ratio > 1 else "Too cautious"


def remedy(ratio: Array | float) -> str:
    """Say what to do about it."""
    return f"{'Raise' if ratio > 1 else 'Lower'} Q and R, or let jkf.tune set them if it has not."


def listed(values: Array | np.ndarray, form: str = "{:.3g}") -> str:
    """Return the first few values."""
    shown = ("-" if np.isnan(value) else form.format(value) for value in np.asarray(values)[:8])
    return ", ".join(shown) + (", ..." if len(values) > 8 else "")


def wrapped(paragraphs: Iterator[str], lead: str) -> list[str]:
    """Return paragraphs that fit a terminal."""
    return [
        textwrap.fill(text, 88, initial_indent=lead, subsequent_indent="  ") for text in paragraphs
    ]
