"""Time beamtree on groups of problems, beside release 3937fe4, HiGHS MIP and SCIP.

    benchmark.py                   the groups that need no outside data
    benchmark.py easy peers        these groups
    benchmark.py --report-only     the figures so far

Each run is saved in --out as it ends, and is not measured again until its solver's code or the
machine changes. So an interrupted benchmark goes on where it was, and a change to beamtree does
not repeat the baselines. Use an idle machine. The report is Markdown, on stdout. Exits with 1 if
objectives disagree or a run fails. For Linux and macOS.
"""

import argparse
import sys
from pathlib import Path

from benchmarking.report import disagreements, markdown
from benchmarking.runs import RELEASE_COMMIT, ROOT, FailedError, NotMeasuredError, Runs
from benchmarking.works import GROUPS, OWN_GROUPS
from optima import NoDataError, add_data_flag

from beamtree.cases.errors import InputError


def main():
    args, failures = _arguments(), 0
    runs = Runs(args.out, args.data, args.release, args.cap, args.repeats, args.again)
    works = [] if args.report_only else [work for group in args.groups for work in GROUPS[group]]
    for work in works:
        for solver in work.solvers:
            try:
                runs.measure(work, solver)
            except (NoDataError, NotMeasuredError, FailedError) as error:
                failures += isinstance(error, FailedError)
                print(f"{work.name}, {solver} is left out: {error}", file=sys.stderr)
    print(markdown(args.groups, runs))
    return int(bool(failures or disagreements(args.groups, runs)))


def _arguments():
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add, others = parser.add_argument, [group for group in GROUPS if group not in OWN_GROUPS]
    groups = f"{', '.join(OWN_GROUPS)}; and with outside data, {', '.join(others)}"
    add("groups", nargs="*", default=OWN_GROUPS, help=groups)
    add_data_flag(parser)
    add("--out", type=Path, default=ROOT / "build" / "benchmark", help="(build/benchmark)")
    add("--release", type=Path, help=f"a folder with {RELEASE_COMMIT}; by default git unpacks it")
    add("--repeats", type=int, default=3, help="the most runs of a quick work (3)")
    add("--cap", type=float, default=900, help="seconds for one run (900)")
    add("--again", action="store_true", help="measure even what is saved")
    add("--report-only", action="store_true", help="measure nothing")
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}; choose from {groups}")
    if args.repeats < 1 or not args.cap > 0:
        parser.error("--repeats and --cap must be above 0")
    if args.release and not (args.release / "beamtree").is_dir():
        parser.error(f"{args.release} holds no beamtree")
    return args


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("\ninterrupted; the same command goes on from the saved runs", file=sys.stderr)
        sys.exit(130)
