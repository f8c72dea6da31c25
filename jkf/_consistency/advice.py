"""Turns a check's failed tests into advice. Only the likeliest cause gets a remedy.

One fault makes several tests fail, and their separate remedies could contradict each other.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from jkf._consistency.text import judgement, listed, remedy
from jkf._engine.status import Cause

if TYPE_CHECKING:
    from jkf._consistency.report import Check, Finding

_STANDS_OUT = 3.0  # standard errors


class _Fault(NamedTuple):
    symptom: str
    remedy: str


def advice(check: "Check") -> Iterator[str]:
    """Yield the paragraphs that end a report."""
    faults = list(_faults(check))
    if faults:
        yield " ".join(faults[0])
    if len(faults) > 1:
        yield "Mend that first, as it may also explain what follows."
        yield from (fault.symptom for fault in faults[1:])
    if faults and check._switching and check.status and _is_near(check.nis):
        yield (
            "The IMM is an approximation. If its modes differ widely, even the right model can "
            "fail narrowly: compare with the check of a run from jkf.simulate."
        )
    can_widen = check.nis is not None and not (check._widened or check._switching)
    if can_widen and _pattern(check) in ("lagging", "periodic"):
        yield (
            "If the innovations stay correlated after tuning, the filter's covariance is too "
            "small, even with a right NIS. jkf.jackknife gives error bars that allow for that."
        )


def _is_near(test: "Finding") -> bool:
    return bool(abs(test.statistic - test.expected) < test.expected / 5)


def _failed(test: "Finding | None") -> bool:
    return test is not None and not test.passed and not np.isnan(test.p_value)


def _faults(check: "Check") -> Iterator[_Fault]:
    """Yield the faults, the likeliest cause first."""
    locked_out = _failed(check.streak) and np.all(check.status._cause == Cause.LOCKED_OUT)
    if not check.status and not locked_out:
        yield _Fault(f"The run is not ok: {check.status}", "")
    if check.nis is not None:
        if not check.nis.expected:
            yield _Fault("There are no measurements to judge the filter by.", "")
        yield from _rule_faults(check)
        # An offset that makes up most of the excess NIS is the cause of what else fails.
        offset_first = check.bias.statistic > abs(check.nis.statistic - check.nis.expected) / 2
        yield from _bias_fault(check) if offset_first else ()
        yield from _outlier_fault(check)
        yield from _noise_faults(check)
        yield from () if offset_first else _bias_fault(check)
    if check.nees is not None and np.isnan(check.nees.p_value):
        yield _Fault("No true state could be compared with an estimate.", "Give more of the truth.")
    elif check.nees is not None and not check.nees.passed:
        ratio = check.nees.statistic / check.nees.expected
        yield _Fault(
            f"{judgement(ratio)} about the state: the squared errors are {ratio:.3g} times what "
            "the covariance claims.",
            "Try tuning with truth=."
            if check.nis is None
            else "The innovations cannot show this: try tuning with truth=.",
        )


def _rule_faults(check: "Check") -> Iterator[_Fault]:
    if check.streak is None or check.rejections is None or check._set_aside_at is None:
        return
    most, channel, row = check._set_aside_at
    if _failed(check.streak):
        yield _Fault(
            f"Locked out: {check.streak.statistic:.0f} readings in a row of channel {channel} were "
            f"set aside, from row {row}.",
            "Unless that sensor was faulty, the filter lost track: raise Q"
            + (", and prefer jkf.StudentT to a gate." if check._gated else "."),
        )
    elif _failed(check.rejections):
        yield _Fault(
            f"{100 * check.rejections.statistic:.3g}% of channel {most}'s readings were set aside.",
            "Unless so many are outliers, the noise is too small: let jkf.tune set Q and R.",
        )


def _bias_fault(check: "Check") -> Iterator[_Fault]:
    if _failed(check.bias):
        worst = int(np.argmax(np.abs(check._channel_bias)))
        side = "above" if check._channel_bias[worst] > 0 else "below"
        yield _Fault(
            f"Biased: channel {worst} reads {side} its prediction on average.",
            "Look for a sensor offset (r_mean), a missing input or a trend.",
        )


def _outlier_fault(check: "Check") -> Iterator[_Fault]:
    # An overconfident filter has large innovations everywhere, and needs other advice.
    usual = max(1, float(check.nis.statistic / np.maximum(check.nis.expected, 1))) ** 0.5
    alone = check.nis.passed or check.largest.statistic > 1.5 * usual * check.largest.band[1]
    if not (_failed(check.largest) and alone):
        return
    at = np.asarray(check._largest_at)
    place = f"Row {at[-1]}" + (f" of sequence {listed(at[:-1], '{}')}" if len(at) > 1 else "")
    fix = (
        "If it is an outlier, weaken such readings with jkf.Method(outliers=jkf.StudentT(4)), "
        "which is safer than a gate."
    )
    if check.streak is not None:
        fix = "The outlier rule let it through: make the rule stricter, or give it groups."
    if check._largest_may_be_prior:
        fix = (
            "So early, it is likely that the prior is far from the data: move it or widen it. If "
            "the prior is right, the row may be an outlier."
        )
    yield _Fault(f"{place} is {check.largest.statistic:.3g} sigma off.", fix)


def _lag_scores(check: "Check") -> np.ndarray:
    if check._lag_scores is not None:
        return np.asarray(check._lag_scores)
    return np.asarray(check.autocorrelation[1:] * np.sqrt(check.nis.expected))  # an old pickle


def _pattern(check: "Check") -> str:
    """Say how the innovations are correlated: "white", "lagging", "chasing" or "periodic"."""
    if not _failed(check.whiteness):
        return "white"
    scores = _lag_scores(check)
    highest = np.abs(scores).max()
    if abs(scores[0]) > max(2, highest / 2) or abs(scores[:3].sum()) > 1.5 * highest:
        return (
            "lagging" if (scores[0] if abs(scores[0]) > 2 else scores[:3].sum()) > 0 else "chasing"
        )
    if abs(check._trend) > highest:
        return "lagging" if check._trend > 0 else "chasing"
    return "periodic"


def _noise_faults(check: "Check") -> Iterator[_Fault]:
    """Read the size of the innovations and their correlation together."""
    pattern, ratio = _pattern(check), check.nis.statistic / np.maximum(check.nis.expected, 1)
    size = (
        f"{judgement(ratio)}: the squared innovations are {ratio:.3g} times what the filter "
        "expects."
    )
    channels = list(_channel_faults(check))
    if pattern == "periodic":
        yield _periodic_fault(check)
    if pattern in ("lagging", "chasing"):
        lags = pattern == "lagging"
        symptom = (
            "Lagging: successive innovations agree, so the filter follows too slowly."
            if lags
            else "Chasing noise: each innovation tends to undo the ones before it."
        )
        fix = "Raise Q against R" if lags else "Lower Q against R"
        if _failed(check.nis):
            symptom = f"{size} {symptom}"
            fix = (
                ("Raise Q" if lags else "Raise R")
                if ratio > 1
                else ("Lower R" if lags else "Lower Q")
            )
        missing = " If that does not help, add what is missing, such as a velocity."
        yield _Fault(symptom, f"{fix}, or let jkf.tune set both.{missing * lags}")
    elif _failed(check.nis) and (not channels or _all_channels_agree(check, ratio)):
        yield _Fault(size, remedy(ratio) + _inflated(check, ratio))
    yield from channels


def _inflated(check: "Check", ratio: Array) -> str:
    if not (check.rejected and ratio < 1):
        return ""
    cure = "a stricter rule" if check._gated else "a rule with heavier tails, like jkf.StudentT(1)"
    return f" If R was tuned, outliers may have inflated it: tune with {cure}."


def _all_channels_agree(check: "Check", ratio: Array) -> bool:
    ratios = np.asarray(check.channel_nis)
    return bool((np.abs(np.log(ratios[ratios > 0] / ratio)) < abs(np.log(ratio)) / 2).all())


def _periodic_fault(check: "Check") -> _Fault:
    scores = np.abs(_lag_scores(check))
    lags = 1 + np.flatnonzero(scores >= min(_STANDS_OUT, scores.max()))
    sizes = listed(np.asarray(check.autocorrelation)[lags], "{:+.2f}")
    return _Fault(
        f"The innovations are correlated at lag {listed(lags, '{}')} ({sizes}).",
        "No ratio of Q to R removes that. Give the model states for what repeats after so many "
        "readings, such as a season, a cycle or a delay.",
    )


def _channel_faults(check: "Check") -> Iterator[_Fault]:
    if not _failed(check.channels) or len(check.inside) < 2:
        return
    ratios, parts, fixes = np.asarray(check.channel_nis), [], []
    for high in (True, False):
        off = np.flatnonzero(~np.asarray(check._channel_passed) & ((ratios > 1) == high))
        if off.size:
            names = listed(off, "{}")
            parts.append(
                f"{judgement(ratios[off[0]])} on channel {names} ({listed(ratios[off])} times the "
                "expected variance)."
            )
            fixes.append(f"{'Raise' if high else 'Lower'} R on channel {names}.")
    yield _Fault(" ".join(parts), " ".join(fixes))
