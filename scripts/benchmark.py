"""Time beamtree beside release b4f78c6, HiGHS MIP and SCIP, and judge it against its targets.

    benchmark.py                          all the usual rows
    benchmark.py phantom-90 phantom-894   these rows; the phantom's need no outside data
    benchmark.py --report-only            the figures so far

Each run is saved in --out as it ends, and is not measured again until its solver's code or the
machine changes. So an interrupted benchmark goes on where it was, and a change to beamtree does
not repeat the baselines. Use an idle machine. The report is Markdown, on stdout. Exits with 1 if
objectives disagree or a run fails. For Linux and macOS.
"""

import argparse
import sys
from pathlib import Path

from benchmarking.report import disagreements, markdown
from benchmarking.runs import RELEASE_COMMIT, ROOT, SOLVERS, Runs
from benchmarking.targets import DEFAULT_ROWS, ROWS
from optima import add_data_flag

from beamtree.cases.errors import InputError


def main():
    args = _arguments()
    solvers = () if args.report_only else SOLVERS
    runs = Runs(args.out, args.data, solvers, args.release, args.cap, args.repeats, args.again)
    verdicts = [(row, *target.judged(runs)) for row in args.rows for target in ROWS[row]]
    print(markdown(verdicts, runs))
    has_failed = any(verdict.startswith("failed") for *_, verdict in verdicts)
    return int(has_failed or bool(disagreements(runs)))


def _arguments():
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add, extra = parser.add_argument, [row for row in ROWS if row not in DEFAULT_ROWS]
    rows = f"{', '.join(DEFAULT_ROWS)}; and only when named, {', '.join(extra)}"
    add("rows", nargs="*", default=DEFAULT_ROWS, help=rows)
    add_data_flag(parser)
    add("--out", type=Path, default=ROOT / "build" / "benchmark", help="(build/benchmark)")
    add("--release", type=Path, help=f"a folder with {RELEASE_COMMIT}; by default git unpacks it")
    add("--repeats", type=int, default=3, help="the most runs of a quick work (3)")
    add("--cap", type=float, default=900, help="seconds for one run (900)")
    add("--again", action="store_true", help="measure even what is saved")
    add("--report-only", action="store_true", help="measure nothing")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}; choose from {rows}")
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
