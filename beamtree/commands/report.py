"""Write one HTML file that shows a run or a study, and works offline."""

import argparse
from pathlib import Path

from beamtree.bnb.io.text import escaped
from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write, reading
from beamtree.commands.case_argument import add_run_case_arguments, run_case
from beamtree.log.terminal import Terminal
from beamtree.report.page import MARK
from beamtree.report.run_page import run_page
from beamtree.report.stored_run import read_run
from beamtree.report.study_page import study_page
from beamtree.store.folder import REPORT_FILE
from beamtree.studies.study import is_study, load_study

_MARK_WITHIN = 500  # bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the folder of a run or a study")
    add(
        "--against",
        type=Path,
        metavar="DIR",
        help="another run, to set its doses, tree and bound beside",
    )
    add_run_case_arguments(parser)
    add("--out", type=Path, metavar="FILE", help=f"where to write (default: DIR/{REPORT_FILE})")
    add("--force", action="store_true", help="replace a file that is not an earlier report")


def run(args: argparse.Namespace) -> int:
    target: Path = args.out or args.folder / REPORT_FILE
    _check_target(target, args.force)
    page = _study(args, target) if is_study(args.folder) else _run(args)
    with atomic_write(target) as file:
        file.write(page.encode())
    _say(f"Wrote {target}.")
    return 0


def _study(args: argparse.Namespace, target: Path) -> str:
    if args.against or args.case or args.instance:
        raise InputError(
            f"{args.folder} holds a study; --instance, --against and --case are for a run"
        )
    return study_page(load_study(args.folder), target.parent)


def _run(args: argparse.Namespace) -> str:
    stored = read_run(args.folder, run_case(args, args.folder))
    for text in stored.missing:
        _say(text)
    if args.against is None:
        return run_page(stored)
    other = read_run(args.against, run_case(args, args.against))
    for text in other.missing:
        _say(f"{args.against}: {text}")
    return run_page(stored, other, args.against.resolve().name)


def _check_target(target: Path, force: bool) -> None:
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{target}: a report's name must end in .html")
    if target.exists() and not force:
        with reading(target) as file:
            if MARK.encode() not in file.read(_MARK_WITHIN):
                raise InputError("it exists, and is not a report; give --force to replace it")


def _say(text: str) -> None:
    Terminal().print(escaped(text), soft_wrap=True)
