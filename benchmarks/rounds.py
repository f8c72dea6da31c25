"""Alternates jkf and one peer, each in a new process, for the benchmarks that stand alone."""

import json
import subprocess
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.markdown import table
from benchmarks.runner import environment

Rounds = list[tuple[dict[str, Any], dict[str, Any]]]


def alternate(module: str, peer: str) -> Rounds:
    """Return what `python -m module --only LIBRARY` prints, for jkf and the peer, three times."""

    def in_new_process(library: str) -> dict[str, Any]:
        command = [sys.executable, "-m", module, *sys.argv[1:], "--only", library]
        return json.loads(subprocess.check_output(command, env=environment(library)))

    return [(in_new_process("jkf"), in_new_process(peer)) for _ in range(3)]


def comparison(rounds: Rounds, jobs: Iterable[str], peer: str) -> str:
    """Return a table of each job's median seconds, and the median and range of their ratio."""
    rows = []
    for job in jobs:
        ours, theirs = np.array([[side[job] for side in pair] for pair in rounds]).T
        ratios = "{1:.3g} ({0:.3g} to {2:.3g})".format(*np.sort(theirs / ours))
        rows.append([job, f"{np.median(ours):.3g} s", f"{np.median(theirs):.3g} s", ratios])
    return table(["job", "jkf", peer, "its time over jkf's"], rows)
