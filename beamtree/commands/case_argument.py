"""A case as it is named on the command line, for commands that read a run's folder."""

import argparse
from pathlib import Path

from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import prescription_fingerprint
from beamtree.cases.instances.identity import Identity
from beamtree.cases.instances.library import find_instance
from beamtree.cases.plan_file import read_plan

_MOVED = "the run's case or plan file, if it has moved"


def add_run_case_arguments(parser: argparse.ArgumentParser, case_help: str = _MOVED) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--case", type=Path, metavar="FILE", help=case_help)
    add("--instance", metavar="NAME", help="the instance that the run must be on")


def case_in(path: Path) -> Case:
    """The case in a case file, or the one that a plan file names."""
    return read_plan(path).case if path.suffix.lower() == ".toml" else read_case(path)


def run_case(args: argparse.Namespace, folder: Path) -> Case | None:
    """The case that --case or --instance gives for this run, if either does."""
    if args.instance is not None:
        return instance_case(args.instance, folder)
    return case_in(args.case) if args.case else None


def instance_case(name: str, folder: Path) -> Case:
    """The run's own copy if it has one, since another machine's may differ in the last bits."""
    from beamtree.store.settings import STORED_CASE  # it brings the solver

    case = find_instance(name).case()
    if not (folder / STORED_CASE).is_file():
        return case
    stored = read_case(folder / STORED_CASE)
    if not Identity.of(case).matches(Identity.of(stored)):
        raise InputError(f"{folder}: this run was not made on the instance {case.name}")
    return stored


def case_of_whole_instance(name: str, folder: Path) -> Case:
    """The same, once the run is known to pose the instance's own problem and no other."""
    from beamtree.problem import Problem, rules_of
    from beamtree.store.result_file import load_result

    wanted, case = find_instance(name), instance_case(name, folder)
    posed = load_result(folder, case).problem
    own = Problem(case, wanted.recipe.prescription(), wanted.recipe.max_beams)
    changed = [key for key, value in rules_of(own).items() if getattr(posed, key) != value]
    if prescription_fingerprint(posed.prescription) != prescription_fingerprint(own.prescription):
        changed.append("the prescription")
    if changed:
        raise InputError(f"{folder}: this run differs from {wanted.name} in {', '.join(changed)}")
    return case
