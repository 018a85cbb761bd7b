import pytest

from beamtree import (
    write_case,
)
from tests.beamtree.store.folders import PLAN, RULE
from tests.beamtree.tiny import tiny


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    write_case(tiny().case, folder / "case.npz")
    (folder / "plan.toml").write_text(PLAN)
    (folder / "rules.py").write_text(RULE)
    return folder
