"""Check a run's result against its proof, the case and the prescription, without the solver.

Exits with 0 if it is verified, 1 if it is not, and 2 for a damaged file or a run with no proof.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from beamtree.bnb.io.serialise import Json
from beamtree.bnb.io.text import escaped
from beamtree.cases.scorecard import tally
from beamtree.checker.verification import Verification, verify
from beamtree.commands import output
from beamtree.commands.case_argument import add_run_case_arguments, case_of_whole_instance
from beamtree.log.terminal import Terminal, counted, figure, listed

_LINE_SECONDS = 5.0  # between two lines of progress, where there is no terminal to draw a bar on


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of a run with --proof")
    add_run_case_arguments(
        parser, "the case file, if it has moved; or a plan file, to hold the run against"
    )
    parser.add_argument("--strict", action="store_true", help="fail if anything is assumed")
    output.add_output_arguments(parser.add_argument_group("output"))


def run(args: argparse.Namespace) -> int:
    with output.stdout_reserved(args):
        console = Terminal(expendable=True)
        console.quiet = args.quiet
        case = args.case
        if args.instance is not None:
            case = case_of_whole_instance(args.instance, args.folder)
        with _progress(console) as progress:
            found = verify(args.folder, case, progress=progress, strict=args.strict)
        if found.verified:
            console.print(_checked(found), soft_wrap=True)
        if args.json:
            console.print(verdict(found), soft_wrap=True)
    if args.json:
        print(json.dumps(_to_json(found), allow_nan=False))
    else:
        Terminal().print(verdict(found), soft_wrap=True)
    return 0 if found.verified else 1


def verdict(found: Verification) -> str:
    """The whole claim, on one line: what is assumed, what is proved, and of which problem."""
    if not found.verified:
        return escaped(f"Not verified: {found.failure}.")
    given = f", given {', '.join(map(str, found.assumptions))}" if found.assumptions else ""
    said = [f"Verified{given}: {_claim(found)}.", _asked(found), *_plans(found)]
    if found.scorecard:
        said.append(f"Of the protocol's lines, it meets {tally(found.scorecard)}.")
    if found.relaxation_bound is not None:
        floor = figure(found.relaxation_bound)
        said.append(f"Whichever voxels are exempt, no plan costs less than {floor}.")
    return escaped(" ".join(said))


def _claim(found: Verification) -> str:
    floor = f"no plan costs less than {figure(found.proved_bound)}"
    if found.status == "infeasible":
        return "there is no plan"
    if found.status == "no_plan_found":
        return "there is no plan with those exempt voxels, though there may be one with others"
    if found.status == "optimal":
        claim = f"the plan at {figure(found.objective)} is optimal"
        return claim if found.proved_bound is None else f"{claim}, as {floor}"
    parts = [] if found.objective is None else [f"its plan costs {figure(found.objective)}"]
    parts += [] if found.proved_bound is None else [floor]
    return f"the run was stopped; {', and '.join(parts) or 'it claims no plan and no bound'}"


def _asked(found: Verification) -> str:
    problem = found.problem
    asked = [f"at most {counted(problem['max_beams'], 'beam')}"]
    for key, word in ("require", "required"), ("forbid", "forbidden"):
        asked += [f"{_beams(problem[key])} {word}"] if problem[key] else []
    asked += [f"to a gap of {problem['gap']:g}"] * (found.status == "optimal")
    text = f"That is for the case '{problem['case']}', with {', '.join(asked)}."
    if count := problem["departures"]:
        text += f" Its prescription replaces or leaves out {counted(count, 'term')} of its source."
    return text


def _plans(found: Verification) -> list[str]:
    if not found.plans:
        return []
    said, top = [f"The plan has {_beams(found.plans[0]['beams'])}."], found.problem["top"]
    if top > 1 and found.status == "optimal":
        costs = ", ".join(figure(plan["objective"]) for plan in found.plans)
        is_short = len(found.plans) < top
        said += [f"The best {top:,} plans cost {costs}{'; there are no more' * is_short}."]
    if not found.worst_violation:
        return [*said, "No limit is missed."]
    return [*said, f"The worst violation of a limit is {found.worst_violation:.2g} Gy."]


def _beams(numbers: list[int]) -> str:
    return f"beam{'s' * (len(numbers) > 1)} {listed(numbers)}" if numbers else "no beam"


def _checked(found: Verification) -> str:
    nouns = {"plans": "plan", "column_bounds": "column bound", "cuts": "cut", "nodes": "node"}
    counts = found.checked
    parts = [counted(counts[key], noun) for key, noun in nouns.items() if counts[key]]
    parts += [counted(counts["bounds"], "bound")]
    return f"Checked {', '.join(parts)} and {counted(counts['fixings'], 'fixing')}."


def _to_json(found: Verification) -> Json:
    assumptions = [each._asdict() | {"text": str(each)} for each in found.assumptions]
    listed = {"assumptions": assumptions, "scorecard": [vars(each) for each in found.scorecard]}
    return {"format": 1, "verified": found.verified, **vars(found), **listed}


@contextmanager
def _progress(console: Terminal) -> Iterator[Callable[[int, int], None]]:
    columns = "Checking the proof", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    due = 0.0

    def show(done: int, total: int) -> None:
        nonlocal due
        if (now := time.monotonic()) < due:
            return
        if console.is_terminal:
            bar.update(task, completed=done, total=total)
        else:
            console.print(f"Checking the proof: {done:,} of {total:,} records")
        due = now + (0.1 if console.is_terminal else _LINE_SECONDS)

    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)
        yield show
