"""Describe a case: its size, structures and beams. Given a plan file, show its limits too."""

import argparse
from pathlib import Path

from rich.console import Console

from beamtree.cases.case_file import read_case
from beamtree.cases.errors import InputError
from beamtree.cases.plan_file import read_plan
from beamtree.log.case_summary import beam_table, case_summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a case (.npz) or a plan file (.toml)")


def run(args: argparse.Namespace) -> int:
    path, suffix = args.file, args.file.suffix.lower()
    if suffix == ".mat" or path.is_dir():
        raise InputError(f"{path}: it is no case or plan file; `beamtree import` makes those")
    if suffix == ".npz":
        case, prescription = read_case(path), None
    else:
        plan = read_plan(path)
        case, prescription = plan.case, plan.prescription
    console = Console(highlight=False)
    console.print(case_summary(case, prescription), "", beam_table(case))
    return 0
