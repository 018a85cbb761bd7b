"""Makes a small search spread over the workers, and shows which took part."""

import os

import pytest

from beamtree import Branch
from beamtree.bnb.parallel import coordinator


@pytest.fixture
def eager(monkeypatch):
    """Even a tiny tree goes to the workers, in many jobs."""
    monkeypatch.setattr(coordinator, "RAMP_UP", 0.1)
    monkeypatch.setattr(coordinator, "_RAMP_UP_UNSOLVED", 0.1)
    monkeypatch.setattr(coordinator, "job_seconds", lambda elapsed, is_starved: 0.005)


def signing(folder):
    """A branching rule that leaves the id of each process that calls it."""

    def rule(node):
        (folder / str(os.getpid())).touch()
        return Branch.on(max(node.free, key=lambda beam: node.y[beam]))

    folder.mkdir()
    return rule
