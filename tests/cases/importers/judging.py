"""A plan under an import's terms, as they come back from the files that the import writes."""

import tempfile
from pathlib import Path

import numpy as np

from beamtree.cases.audit import audit
from beamtree.cases.case_file import write_case
from beamtree.cases.importers.plan_template import arrays_file, plan_template
from beamtree.cases.plan_file import read_plan


def judged(imported, weights):
    text, arrays = plan_template(imported, "case.npz")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_case(imported.case, folder / "case.npz")
        np.savez(folder / arrays_file("case.npz"), **arrays)
        (folder / "case.toml").write_text(text, "utf-8")
        plan = read_plan(folder / "case.toml")
    return audit(plan.case, plan.prescription, weights)


def broken(result):
    """By how much each limit is broken."""
    return {f"{each.structure} {each.limit}": each.excess for each in result.violations}


def values(result):
    return [verdict.value for verdict in result.departures]


def holds(result):
    return [verdict.holds for verdict in result.departures]
