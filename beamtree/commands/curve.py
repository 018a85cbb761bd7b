"""Solve for each number of beams, and show the objective above that of the ideal plan.

Exits with 0 if any run has a plan, 1 if none has, and 2 for bad input or a failed plug-in.
"""

import argparse
import io
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from beamtree.bnb.io.text import escaped
from beamtree.bnb.limits import Limits, Status
from beamtree.cases.checks import real
from beamtree.cases.errors import InputError, shown
from beamtree.cases.files import atomic_write
from beamtree.cases.scorecard import tally
from beamtree.commands import options, output
from beamtree.log.terminal import Terminal, counted, figure, listed, percent
from beamtree.log.verdict import RunVerdict
from beamtree.problem import Problem
from beamtree.result import Result
from beamtree.running.ideal import ideal
from beamtree.running.interrupts import catching_interrupts
from beamtree.running.solve import solve
from beamtree.store.folder import RunFolder
from beamtree.store.result_file import json_text, result_to_json
from beamtree.strategy import Strategy
from beamtree.studies.table import Table

FORMAT = 1
_MOST = 7  # beams, if neither the flag nor the plan file says
_BAR_WIDTH = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser, has_max_beams=False)
    add = parser.add_argument
    add(
        "--max-beams",
        dest="counts",
        metavar="FROM-TO",
        help=f"as in 3-9; N alone means 1-N (default: the plan file's max_beams, or {_MOST})",
    )
    add(
        "--within",
        type=float,
        default=5.0,
        metavar="PERCENT",
        help="beams are enough once they come this close to the ideal plan (default: 5)",
    )
    add("--out", type=Path, metavar="DIR", help="write each run, the table and curve.svg")
    add("--force", action="store_true", help="replace earlier runs in DIR")
    output.add_output_arguments(parser)
    options.add_strategy_arguments(parser)
    options.add_limit_arguments(parser)


def run(args: argparse.Namespace) -> int:
    strategy, limits = options.strategy_from(args), options.limits_from(args)
    within, problem = real(args.within, "--within") / 100, options.problem_from(args)
    counts = _counts(args.counts, problem)
    folders = {count: args.out and args.out / f"nmax-{count}" for count in counts}
    for folder in filter(None, folders.values()):
        RunFolder(folder, args.force)  # which refuses an earlier run before any time is spent
    with output.stdout_reserved(args), catching_interrupts():
        console, runs = Terminal(expendable=True), []
        best = ideal(problem, Limits(seconds=limits.seconds))
        for result in _runs(problem, strategy, limits, folders, args.force):
            runs.append(result)
            if not args.quiet:
                said = f"{RunVerdict.of(result)}, objective {figure(result.objective)}"
                console.print(escaped(f"Nmax {result.problem.max_beams}: {said}"), soft_wrap=True)
        table, enough = _table(runs, best), _enough(runs, best, within)
        if not args.quiet:
            console.line()
            table.compact(keep=("Nmax", "objective")).show(console)
        if not (args.json and args.quiet):
            console.print(escaped(_verdict(runs, best, enough, within)), soft_wrap=True)
    if args.out:
        _save(args.out, table, runs, best)
    if args.json:
        listed_runs = [{"max_beams": r.problem.max_beams, **result_to_json(r)} for r in runs]
        found = {"enough": enough and enough.problem.max_beams, "ideal": result_to_json(best)}
        print(json_text({"format": FORMAT, **found, "runs": listed_runs}))
    if error := runs[-1].error:
        print(f"beamtree: {error}", file=sys.stderr)
        return 2
    return 0 if any(each.plan for each in runs) else 1


def _counts(text: str | None, problem: Problem) -> range:
    """No fewer than the required beams, and no more than the candidates."""
    typed = str(problem.max_beams or _MOST) if text is None else text.strip()
    match = re.fullmatch(r"(?:([0-9]{1,5}) ?- ?)?([0-9]{1,5})", typed)
    first, last = (int(match[1] or 1), int(match[2])) if match else (0, 0)
    if not 1 <= first <= last:
        raise InputError(f"--max-beams takes a range, as in 3-9, not {shown(text)}")
    if last < (fewest := len(problem.require)):
        raise InputError(f"{fewest} beams are required, but --max-beams ends at {last}")
    most = problem.case.beam_count
    return range(min(max(first, fewest), most), min(last, most) + 1)


def _runs(
    problem: Problem,
    strategy: Strategy,
    limits: Limits,
    folders: dict[int, Path | None],
    force: bool,
) -> Iterator[Result]:
    """Each starts from the beams of the one before. Ctrl-C or an error ends them."""
    for count, folder in folders.items():
        result = solve(replace(problem, max_beams=count), strategy, limits, out=folder, force=force)
        yield result
        if result.status in (Status.INTERRUPTED, Status.ERROR):
            return
        strategy = replace(strategy, start=result.beams or strategy.start)


def _above(result: Result, best: Result) -> float | None:
    """As a part of the ideal plan's objective."""
    if result.objective is None or not best.objective:
        return None
    return (result.objective - best.objective) / abs(best.objective)


def _enough(runs: Sequence[Result], best: Result, within: float) -> Result | None:
    close = (run for run in runs if (part := _above(run, best)) is not None and part <= within)
    return next(close, None)


def _table(runs: Sequence[Result], best: Result) -> Table:
    rows, widest = [], max((_above(each, best) or 0.0 for each in runs), default=0.0)
    for result, before in zip(runs, [None, *runs], strict=False):
        above, last = _above(result, best), before and before.objective
        gain = None if not last or result.plan is None else 1 - result.plan.objective / last
        rows.append(
            {
                "Nmax": str(result.problem.max_beams),
                **_cells(result),
                "gain": "" if gain is None or not last else percent(gain * (1 if last > 0 else -1)),
                "above ideal": "" if above is None else percent(above),
                " ": "#" * round(_BAR_WIDTH * (above or 0.0) / (widest or 1.0)),
                "beams": listed(result.beams) if result.plan else "",
            }
        )
    return Table.of([*rows, {"Nmax": "ideal", **_cells(best)}]).without_empty()


def _cells(result: Result) -> dict[str, str]:
    second = result.relaxation_bound
    return {
        "status": str(RunVerdict.of(result)),
        "objective": figure(result.objective) if result.plan else "",
        "gap": percent(result.gap) if result.plan and result.status is not Status.OPTIMAL else "",
        "bound for every plan": "" if second is None else figure(second),
        "goals met": tally(each for each in result.scorecard if not each.is_limit),
    }


def _verdict(runs: Sequence[Result], best: Result, enough: Result | None, within: float) -> str:
    if best.plan is None:
        return f"There is no ideal plan to measure by: {best.explanation or RunVerdict.of(best)}"
    goal = f"within {100 * within:g}% of the ideal plan, {figure(best.objective)}"
    if enough:
        return f"With {counted(enough.problem.max_beams or 0, 'beam')}, a plan comes {goal}."
    return f"No plan was found, up to Nmax {runs[-1].problem.max_beams}, that comes {goal}."


def _save(folder: Path, table: Table, runs: Sequence[Result], best: Result) -> None:
    from beamtree.figures.curve import beam_curve  # matplotlib is slow to load

    table.without(" ").save(folder, "curve")
    drawn = io.BytesIO()
    beam_curve(runs, best).savefig(drawn, format="svg")
    with atomic_write(folder / "curve.svg") as file:
        file.write(drawn.getvalue())
