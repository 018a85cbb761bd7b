"""Time beamtree beside the HiGHS MIP solver and SCIP, and print the figures as Markdown.

With --json, measurements gather in one file, so the slow peers need to run only once:

    benchmark.py --solvers highs scip --json figures.json
    benchmark.py --solvers default lp --json figures.json

Exits with 1 if the optima disagree.
"""

import argparse
import json
import os
import platform
import sys
from datetime import UTC, datetime
from importlib import metadata, util
from pathlib import Path

from benchmarking import measure
from benchmarking.report import disagreements, markdown
from benchmarking.works import PEERS, PRODUCT, START_UP, WORKS
from optima import CASES

from cases.errors import InputError
from cases.files import atomic_write, check_format, reading

FORMAT = 1
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_PACKAGES = {"default": "beamtree", "lp": "beamtree", "highs": "highspy", "scip": "pyscipopt"}


def main():
    arguments = _arguments()
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # the new processes inherit them
    store = _read(arguments.json)
    for name in [] if arguments.report_only else arguments.works:
        for _ in _measure_into(store, name, arguments):
            if arguments.json:
                with atomic_write(arguments.json) as file:
                    file.write(json.dumps(store, indent=1).encode())
    print(markdown(store))
    return int(bool(disagreements(store["runs"])))


def _arguments():
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    names, solvers = [*WORKS, START_UP], PRODUCT + PEERS
    parser.add_argument("works", nargs="*", default=names, help=f"any of: {', '.join(names)}")
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--repeats", type=int, default=3, help="of beamtree's runs (3)")
    parser.add_argument("--cap", type=float, default=1200, help="seconds for a search (1200)")
    parser.add_argument("--json", type=Path, help="add the measurements to this file")
    parser.add_argument("--report-only", action="store_true", help="measure nothing")
    parser.add_argument("--folder", type=Path, default=CASES, help="of the cases and optima.csv")
    arguments = parser.parse_args()
    if unknown := set(arguments.works) - set(names):
        parser.error(f"there is no work {min(unknown)}; choose from {', '.join(names)}")
    if arguments.repeats < 1 or not arguments.cap > 0:
        parser.error("--repeats and --cap must be above 0")
    if not arguments.report_only:
        if not (arguments.folder / "optima.csv").is_file():
            parser.error(f"there is no optima.csv in {arguments.folder}; give --folder")
        if "scip" in arguments.solvers and not util.find_spec("pyscipopt"):
            parser.error("SCIP is missing: install the benchmark extra, or give --solvers")
    return arguments


def _read(path):
    if path is None or not path.exists():
        return {"format": FORMAT, "runs": {}}
    with reading(path) as file:
        try:
            store = json.load(file)
            check_format(store["format"], FORMAT)
            return {**store, "runs": dict(store["runs"])}
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError("it holds no benchmark figures") from None


def _measure_into(store, name, arguments):
    """Yields after each new entry, so that it can be saved."""
    if name == START_UP:
        if "default" in arguments.solvers:
            store["start_up"] = {"seconds": measure.start_up(arguments.folder), "measured": _now()}
            yield
        return
    for solver in WORKS[name].solvers:
        if solver in arguments.solvers:
            run = _median_run(WORKS[name], solver, arguments)
            print(f"{name}, {solver}: {run['status']} in {run['seconds']:.2f} s", file=sys.stderr)
            store["runs"].setdefault(name, {})[solver] = run
            yield


def _median_run(work, solver, arguments):
    runs = [
        measure.in_new_process(measure.measure, work, solver, arguments.folder, arguments.cap)
        for _ in range(1 if solver in PEERS else arguments.repeats)
    ]
    runs.sort(key=lambda run: run["seconds"])
    package = _PACKAGES[solver]
    return runs[len(runs) // 2] | {
        "all_seconds": [run["seconds"] for run in runs],
        "bytes": max(run["bytes"] for run in runs),
        "sgemm": None if solver in PEERS else measure.in_new_process(measure.sgemm_rate),
        "table": measure.table_optimum(work, arguments.folder),
        "measured": f"{_now()}, {package} {metadata.version(package)}",
        "machine": f"{_processor()}, {platform.system()}, Python {platform.python_version()}",
    }


def _now():
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
