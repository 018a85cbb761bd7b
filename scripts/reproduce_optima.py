"""Solve the rows of optima.csv. Exits with 1 if any result differs from the table.

One exception is shown but passes: a better plan, checked on all voxels, for a row that no general
solver has confirmed.
"""

import argparse
import math
import sys
import time
from collections import Counter
from pathlib import Path

from optima import CASES, KINDS, agree, read_optima

import beamtree
from models.bounders import load_kernels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs="+", help="only these cases")
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS, help="only these rows")
    parser.add_argument("--bounding", choices=("auto", "ascent", "lp"), default="auto")
    parser.add_argument("--neighbor-mode", choices=("rows", "prune", "lazy"), default="rows")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=CASES, help="of the cases and optima.csv")
    arguments = parser.parse_args()
    if not (arguments.folder / "optima.csv").is_file():
        parser.error(f"there is no optima.csv in {arguments.folder}; give --folder")
    rows = read_optima(arguments.folder)
    if unknown := set(arguments.case or ()) - {row.case for row in rows}:
        parser.error(f"optima.csv has no case {min(unknown)}")
    rows = [r for r in rows if r.kind in arguments.kind and r.case in (arguments.case or [r.case])]
    if not rows:
        parser.error("no row of optima.csv passes these filters")
    load_kernels()
    verdicts = Counter(verdict(row, arguments) for row in rows)
    print(f"{verdicts['ok']} of {len(rows)} rows reproduced, {verdicts['BETTER']} beaten")
    return int(verdicts["MISMATCH"] > 0)


def verdict(row, arguments):
    problem = row.problem(arguments.folder, neighbor_mode=arguments.neighbor_mode)
    start = time.perf_counter()
    found = proved(problem, arguments)
    seconds = time.perf_counter() - start
    is_better = found < row.objective and not row.is_confirmed
    word = "ok" if agree(found, row.objective) else "BETTER" if is_better else "MISMATCH"
    figures = f"table {row.objective:10.6f}  found {found:10.6f}  {seconds:7.2f} s"
    print(f"{word:8} {row!s:48} {figures}", flush=True)
    return word


def proved(problem, arguments):
    """The optimum: infinite if there is no plan, and NaN if nothing was proved."""
    strategy = beamtree.Strategy(bounding=arguments.bounding, workers=arguments.workers)
    result = beamtree.solve(problem, strategy) if problem.max_beams else beamtree.ideal(problem)
    return {"optimal": result.objective, "infeasible": math.inf}.get(result.status, math.nan)


if __name__ == "__main__":
    sys.exit(main())
