"""A large tree, and the check that a run of it has lost nothing."""

import pytest

from beamtree import (
    read_trace,
)

LARGE_TREE = {"bounding": "lp", "fixing": False, "tighten": False, "branching": "random"}


def assert_whole(result, folder, objective):
    trace = read_trace(folder)
    assert result.status == trace.finished.status == "optimal", result.error
    assert result.objective == pytest.approx(objective, rel=1e-4)
    assert result.bound <= objective + 1e-7
    assert trace.by_fate == result.statistics.by_fate
    assert len(trace.nodes) == result.statistics.nodes
    assert [each.solution.objective for each in trace.incumbents] == [
        value for _, value in result.statistics.objectives
    ]
    times = [event.time for event in trace.events]
    assert times == sorted(times)
    assert {path.name for path in folder.iterdir()} <= {
        *("result.json", "plan.npz", "trace.jsonl", "stored-case.npz", ".lock")
    }
