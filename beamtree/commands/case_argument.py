"""A case as it is named on the command line."""

from pathlib import Path

from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case
from beamtree.cases.plan_file import read_plan


def case_in(path: Path) -> Case:
    """The case in a case file, or the one that a plan file names."""
    return read_plan(path).case if path.suffix.lower() == ".toml" else read_case(path)
