"""Pieces of text that the reports share."""

import textwrap
from collections.abc import Iterable

import numpy as np
from jax import Array

IN_ERROR_COORDINATES = " in the coordinates of the space's error"


def verdict_line(consistent: Array, alpha: Array) -> str:
    """Return a report's first line."""
    return (
        f"{'Consistent' if consistent else 'NOT consistent'}, at a false-alarm rate of {alpha:.3g}"
    )


def judgement(ratio: Array | float) -> str:
    """Name a ratio of actual to claimed variance."""
    return "Overconfident" if ratio > 1 else "Too cautious"


def remedy(ratio: Array | float) -> str:
    """Say what to do about such a ratio."""
    return f"{'Raise' if ratio > 1 else 'Lower'} Q and R, or let jkf.tune set them if it has not."


def listed(values: Array | np.ndarray, form: str = "{:.3g}", most: int = 8) -> str:
    """Return the first few values."""
    shown = ("-" if np.isnan(value) else form.format(value) for value in np.asarray(values)[:most])
    return ", ".join(shown) + (", ..." if len(values) > most else "")


def for_model(paragraphs: Iterable[str], switching: bool) -> Iterable[str]:
    """Return advice that can be followed. A switching model is tuned by `fit`, not by `tune`."""
    return (text.replace("jkf.tune", "jkf.fit") if switching else text for text in paragraphs)


def wrapped(paragraphs: Iterable[str], lead: str) -> list[str]:
    """Return paragraphs that fit a terminal."""
    return [
        textwrap.fill(text, 88, initial_indent=lead, subsequent_indent="  ") for text in paragraphs
    ]
