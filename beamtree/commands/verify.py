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
from beamtree.checker.verification import Assumption, Verification, verify
from beamtree.commands import output
from beamtree.log.terminal import Terminal, counted, figure, listed

_LINE_SECONDS = 5.0  # between two lines of progress, where there is no terminal to draw a bar on
_WORDS = {
    "neighbor cut": "{counted}",
    "eliminated beam": "{counted}",
    "aperture": "a pool of {counted}",
    "cost ceiling": "that no plan is wanted that costs more than {source}",
    "cut": "{counted} from '{source}'",
    "heuristic cut": "{counted} from '{source}'",
    "local cut": "{counted} from '{source}'",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of a run with --proof")
    parser.add_argument(
        "--case",
        type=Path,
        metavar="FILE",
        help="the case file, if it has moved; or a plan file, whose prescription must be the run's",
    )
    output.add_output_arguments(parser.add_argument_group("output"))


def run(args: argparse.Namespace) -> int:
    with output.stdout_reserved(args):
        console = Terminal(expendable=True)
        console.quiet = args.quiet
        with _progress(console) as progress:
            found = verify(args.folder, args.case, progress=progress)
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
    if not found.verified:
        return escaped(f"Not verified: {found.failure}.")
    given = ", ".join(map(_assumed, found.assumptions))
    floor = f"no plan costs less than {figure(found.proved_bound)}"
    if found.status == "infeasible":
        claim = "there is no plan"
    elif found.status == "optimal":
        claim = f"the plan at {figure(found.objective)} is optimal"
        claim += "" if found.proved_bound is None else f", as {floor}"
    else:
        parts = [] if found.objective is None else [f"its plan costs {figure(found.objective)}"]
        parts += [] if found.proved_bound is None else [floor]
        claim = f"the run was stopped; {', and '.join(parts) or 'it claims no plan and no bound'}"
    return escaped(f"Verified, given {given}: {claim}." if given else f"Verified: {claim}.")


def _assumed(each: Assumption) -> str:
    count = counted(each.steps, each.kind).replace("branchs", "branches")
    return _WORDS.get(each.kind, "{counted} by '{source}'").format(
        counted=count, source=each.source
    )


def _checked(found: Verification) -> str:
    nouns = {"plans": "plan", "column_bounds": "column bound", "nodes": "node", "bounds": "bound"}
    parts = [counted(found.checked[key], noun) for key, noun in nouns.items()]
    problem = found.problem
    asked = [f"at most {counted(problem['max_beams'], 'beam')}"]
    asked += [f"{key} {listed(problem[key])}" for key in ("require", "forbid") if problem[key]]
    asked += [f"the best {problem['top']} plans"] * (problem["top"] > 1)
    return (
        escaped(f"Case '{problem['case']}': {', '.join(asked)}, to a gap of {problem['gap']:g}.")
        + f"\nChecked {', '.join(parts)} and {counted(found.checked['fixings'], 'fixing')}."
    )


def _to_json(found: Verification) -> Json:
    assumptions = [each._asdict() | {"text": _assumed(each)} for each in found.assumptions]
    return {"format": 1, "verified": found.verified, **vars(found), "assumptions": assumptions}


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
