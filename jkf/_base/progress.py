"""A one-line display of progress, which also shows that a long compilation is still alive."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from jkf._base import options

_WIDTH = 24
_PATIENCE, _PAUSE = 1.0, 0.1  # seconds before the first line, and between lines
_showing = threading.local()


def is_watched() -> bool:
    """Say whether a person is likely to be looking: there is a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    label: str, total: int | None, show: bool | None, first: str = "compiling"
) -> Iterator[Callable[[int, str], None]]:
    """Yield `report(done, note)`. Unasked, it shows slow work on a terminal or in a notebook.

    Until the first report it shows the note `first`. Work inside another bar shows none of its own.
    """
    visible = is_watched() if show is None else options.flag("progress", show)
    nested, _showing.now = getattr(_showing, "now", False), True
    began, finished, text, shown = time.monotonic(), threading.Event(), first, 0

    def report(done: int, note: str) -> None:
        nonlocal text
        text = note
        if total is not None:
            text = f"[{'#' * (_WIDTH * done // max(total, 1)):{_WIDTH}}] {done:,}/{total:,} {note}"

    def draw() -> None:
        nonlocal shown
        line = f"{label} {text} ({time.monotonic() - began:.0f} s)"
        print(f"\r{line:{shown}}", end="", file=sys.stderr, flush=True)
        shown = len(line)

    def keep_drawing() -> None:
        wait = _PATIENCE if show is None else 0
        while not finished.wait(wait):
            draw()
            wait = _PAUSE

    # A thread draws, since the caller is blocked for as long as XLA compiles.
    drawer = threading.Thread(target=keep_drawing, daemon=True) if visible and not nested else None
    try:
        if drawer is not None:
            drawer.start()
        yield report
    finally:
        _showing.now = nested
        if drawer is not None:
            finished.set()
            drawer.join()
            if show:
                draw()
            if shown:
                print(f"\r{'':{shown}}\r", end="", file=sys.stderr, flush=True)
