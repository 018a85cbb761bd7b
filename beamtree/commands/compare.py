"""Set two runs side by side: the settings that differ, their searches and their doses."""

import argparse
from pathlib import Path

from beamtree.cases.errors import InputError
from beamtree.commands.case_argument import add_run_case_arguments, run_case
from beamtree.commands.output import print_export
from beamtree.log.terminal import Terminal
from beamtree.store.result_file import load_result
from beamtree.studies.side_by_side import side_by_side
from beamtree.studies.study import is_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "runs",
        nargs=2,
        type=Path,
        metavar="DIR",
        help="a result folder; changes are from the first",
    )
    add_run_case_arguments(parser, "the runs' case or plan file, if it has moved")
    add("--format", choices=("csv", "markdown", "latex"), help="default: for the terminal")


def run(args: argparse.Namespace) -> int:
    first, second = args.runs
    for folder in filter(is_study, args.runs):
        raise InputError(f"{folder} is a study; its runs are the folders in {folder / 'runs'}")
    results = [load_result(folder, run_case(args, folder)) for folder in args.runs]
    table = side_by_side(results[0], results[1], (str(first), str(second)))
    if args.format:
        print_export(getattr(table, args.format)())
    else:
        table.show(Terminal())
    return 0
