"""Write a run saved by `python -m benchmarks --json` into the benchmark page, with its chart."""

import argparse
from pathlib import Path

from benchmarks import tables
from benchmarks.chart import save_chart
from benchmarks.results import Run

DOCS = Path(__file__).parent.parent / "docs"
BEGIN, END = "<!-- Written by python -m benchmarks.report -->", "<!-- End of what is written -->"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN.json")
    parser.add_argument("--page", type=Path, default=DOCS / "benchmarks.md", metavar="FILE.md")
    parser.add_argument("--chart", type=Path, default=DOCS / "speed.png", metavar="FILE.png")
    options = parser.parse_args()
    run = Run.load(options.run)
    if run.faults:
        parser.error("the run has faults, so nothing is written:\n" + "\n".join(run.faults))
    before, begin, rest = options.page.read_text().partition(BEGIN)
    _, end, after = rest.partition(END)
    if not (begin and end):
        parser.error(f"{options.page} must hold the lines {BEGIN} and {END}")
    save_chart(run, options.chart)
    options.page.write_text(f"{before}{BEGIN}\n\n{tables.timings(run)}\n\n{END}{after}")


if __name__ == "__main__":
    main()
