# ruff: noqa: F811
"""Dask workers bring their own aggregates and cuts, and number their own nodes."""

from dataclasses import replace

import pytest

import beamtree
from beamtree import Goal, Limits, Penalty, Prescription
from tests.beamtree.checker.runs import assumptions, proved, read_records, unpacked
from tests.beamtree.cluster.eagerness import eager, signing  # noqa: F401
from tests.beamtree.tiny import tiny
from tests.cluster import cluster  # noqa: F401

pytestmark = pytest.mark.slow


def test_aggregates_and_a_resume(cluster, eager, tmp_path):
    problem = beamtree.phantom_problem(3, voxels=700, beamlet_size=25, gantry=range(0, 360, 36))
    goals = {name: Goal(squared_overdose=Penalty(10, 1)) for name in problem.case.structures}
    goals["PTV"] = Goal(squared_deviation=Penalty(50, 10))
    problem, folder = replace(problem, prescription=Prescription(goals)), tmp_path / "run"
    strategy = beamtree.Strategy(branching=signing(tmp_path / "pids"))
    beamtree.solve(problem, strategy, Limits(nodes=30), out=folder, proof=True, client=cluster)
    assert assumptions(folder) == {}
    assert beamtree.resume(folder, strategy=strategy, client=cluster).error is None
    assert assumptions(folder) == {} and len(list((tmp_path / "pids").iterdir())) > 1
    lists = [record for record in read_records(folder) if record["type"] == "working rows"]
    assert any(unpacked(each["lengths"]).max(initial=0) > 1 for each in lists)


def test_cuts_and_branches_on_sums(cluster, eager, tmp_path):
    problem = tiny(neighbor=(2, 1), neighbor_mode="lazy")
    options = {"separators": ["target-cover"], "branching": "sector", "top": 2}
    assert proved(problem, tmp_path, client=cluster, **options).error is None
    assert {source for _, source in assumptions(tmp_path)} == {"neighbor"}
    assert beamtree.verify(tmp_path).checked["cuts"]
