"""One picture of every warm ratio, losses included."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.jobs import PEERS
from benchmarks.results import Run, ratio

# Okabe and Ito's colours, and a shape each, for readers who see colour differently.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000")
_STYLES = {
    peer: {"color": colour, "marker": marker, "markersize": 5, "linestyle": ""}
    for peer, colour, marker in zip(PEERS, _COLOURS, "osD^vP", strict=True)
}


def save_chart(run: Run, path: Path) -> None:
    """Draw a row for each job and a mark for each peer."""
    jobs = [job for job in run.jobs if job.peers]
    figure = Figure(figsize=(8, 1.4 + 0.28 * len(jobs)), layout="constrained")
    axes = figure.subplots()
    for row, job in enumerate(jobs):
        results = run.results[job.name]
        for peer, style in _STYLES.items():
            if found := ratio(results.get(peer), results.get("jkf")):
                spread = [[found.median - found.low], [found.high - found.median]]
                axes.errorbar(found.median, row, xerr=spread, elinewidth=1, **style)
    axes.set(xscale="log", xlabel="peer's time / jkf's (shaded: jkf is slower)")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(color="0.9")
    low, high = axes.get_xlim()
    low, high = min(low, 0.5), max(high, 2)
    axes.axvspan(low, 1, color="#f8e3e0", zorder=0)
    axes.set(xlim=(low, high), ylim=(len(jobs) - 0.5, -0.5))
    axes.set_yticks(range(len(jobs)), [job.title for job in jobs])
    handles = [Line2D([], [], label=peer, **style) for peer, style in _STYLES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(PEERS), frameon=False)
    figure.savefig(path, dpi=120)
