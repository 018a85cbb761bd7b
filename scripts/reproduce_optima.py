"""Solve the rows of optima.csv and optima-more.csv. Exits with 1 if any result differs from them.

One exception is shown but passes: a better plan, checked on all voxels, for a row that no other
solver has confirmed. A row whose case is absent is skipped. With --verify, each run writes a
proof, which must verify.
"""

import argparse
import math
import sys
import time
from collections import Counter
from dataclasses import replace
from tempfile import TemporaryDirectory

from optima import KINDS, NoDataError, add_data_flag, agree, read_optima

import beamtree
from beamtree.models.kernels import load_kernels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs="+", help="only these cases")
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS, help="only these rows")
    parser.add_argument("--bounding", choices=("auto", "ascent", "lp"), default="auto")
    parser.add_argument("--neighbor-mode", choices=("rows", "prune", "lazy"), default="rows")
    parser.add_argument("--workers", type=int, default=1)
    add_data_flag(parser)
    parser.add_argument("--verify", action="store_true", help="write and check each run's proof")
    arguments = parser.parse_args()
    if not (rows := read_optima(*arguments.data)):
        parser.error("there is no table of optima; give its folder with --data")
    if unknown := set(arguments.case or ()) - {row.case for row in rows}:
        parser.error(f"the tables have no case {min(unknown)}")
    rows = [r for r in rows if r.kind in arguments.kind and r.case in (arguments.case or [r.case])]
    if not rows:
        parser.error("no row passes these filters")
    load_kernels()
    verdicts = Counter(verdict(row, arguments) for row in rows)
    others = f"{verdicts['BETTER']} beaten, {verdicts['skipped']} skipped"
    print(f"{verdicts['ok']} of {len(rows)} rows reproduced, {others}")
    return int(verdicts["MISMATCH"] > 0)


def verdict(row, arguments):
    try:
        problem = row.problem(arguments.data, neighbor_mode=arguments.neighbor_mode)
    except NoDataError as error:
        print(f"skipped  {row!s:48} {error}", flush=True)
        return "skipped"
    start = time.perf_counter()
    found, remark = (verified if arguments.verify else proved)(problem, arguments)
    seconds = time.perf_counter() - start
    is_better = found < row.objective and not row.is_confirmed
    word = "ok" if agree(found, row.objective) else "BETTER" if is_better else "MISMATCH"
    figures = f"table {row.objective:12.6f}  found {found:12.6f}  {seconds:7.2f} s{remark}"
    print(f"{word:8} {row!s:48} {figures}", flush=True)
    return word


def proved(problem, arguments, **output):
    """The optimum, infinite if there is no plan and NaN if nothing was proved; and a remark."""
    strategy = beamtree.Strategy(bounding=arguments.bounding, workers=arguments.workers)
    if problem.max_beams:
        result = beamtree.solve(problem, strategy, **output)
    else:
        result = beamtree.ideal(problem)
    return {"optimal": result.objective, "infeasible": math.inf}.get(result.status, math.nan), ""


def verified(problem, arguments):
    """The same, if its proof verifies with no assumption but the row's own."""
    if not problem.max_beams:  # only a search writes a proof, so pose the ideal plan as one
        unlimited = replace(problem.prescription, max_intensity=None)
        problem = replace(problem, prescription=unlimited, max_beams=problem.case.beam_count)
    with TemporaryDirectory() as folder:
        found, _ = proved(problem, arguments, out=folder, proof=True)
        check = beamtree.verify(folder, problem.case)
    if not check.verified:
        return math.nan, f"  not verified: {check.failure}"
    kinds = {each.kind for each in check.assumptions}
    own = {"neighbor cut": problem.neighbor, "aperture": problem.sbrt}
    own["eliminated beam"] = problem.eliminate
    remark = (
        f"  verified{', given ' * bool(kinds)}{', '.join(f'{kind}s' for kind in sorted(kinds))}"
    )
    return found if all(map(own.get, kinds)) else math.nan, remark


if __name__ == "__main__":
    sys.exit(main())
