"""Time jkf beside its peers in float64, and print Markdown tables.

The exit status is 1 if an answer is wrong or a library fails.
"""

import argparse
import sys
from fnmatch import filter as matching
from pathlib import Path

from benchmarks import runner, tables
from benchmarks.jobs import JOBS, LIBRARIES, QUICK


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    if options.list:
        print(*JOBS, sep="\n")
        return 0
    if options.json and not options.json.parent.is_dir():
        parser.error(f"there is no folder {options.json.parent} for --json")
    names = set()
    for pattern in options.only or (QUICK if options.quick else JOBS):
        names.update(matching(JOBS, pattern) or parser.error(f"no job {pattern!r}; see --list"))
    names |= {JOBS[name].baseline for name in names}
    jobs = [job.tiny() if options.quick else job for job in JOBS.values() if job.name in names]

    libraries = [library for library in LIBRARIES if library in options.libraries]
    run = runner.run(jobs, libraries, 0 if options.quick else options.seconds)
    if options.json:
        run.save(options.json)
    print(tables.answers(run) if options.quick else tables.timings(run))
    return int(bool(run.faults))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="check the answers at tiny sizes, and time nothing")
    add("--only", nargs="+", metavar="NAME", help="jobs, by name or by a pattern such as 'ekf*'")
    add("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    add("--seconds", type=float, default=0.6, help="to repeat each call for (default %(default)s)")
    add("--json", type=Path, metavar="FILE", help="save the run, for python -m benchmarks.report")
    add("--list", action="store_true", help="print the jobs' names")
    return parser


if __name__ == "__main__":
    sys.exit(main())
