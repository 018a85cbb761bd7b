"""Describe a case: its size, structures and beams. Show the terms of a plan file or instance."""

import argparse
from pathlib import Path

from rich.console import Console

from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case
from beamtree.cases.errors import InputError
from beamtree.cases.instances.library import find_instance
from beamtree.cases.plan_file import read_plan
from beamtree.cases.prescription import Prescription
from beamtree.log.case_summary import beam_table, case_summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", type=Path, help="a case (.npz) or a plan file (.toml)")
    source.add_argument("--instance", metavar="NAME", help="one of `beamtree instances`")


def run(args: argparse.Namespace) -> int:
    case, prescription = _read(args)
    console = Console(highlight=False)
    console.print(case_summary(case, prescription), "", beam_table(case))
    return 0


def _read(args: argparse.Namespace) -> tuple[Case, Prescription | None]:
    if args.instance is not None:
        instance = find_instance(args.instance)
        return instance.case(), instance.recipe.prescription()
    path, suffix = args.file, args.file.suffix.lower()
    if suffix == ".mat" or path.is_dir():
        raise InputError(f"{path}: it is no case or plan file; `beamtree import` makes those")
    if suffix == ".npz":
        return read_case(path), None
    plan = read_plan(path)
    return plan.case, plan.prescription
