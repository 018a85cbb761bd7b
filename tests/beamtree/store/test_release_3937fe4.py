"""release_3937fe4/ was written by that release, on a random case of 8 beams and 24 voxels.

Every later version must read it. Never make it again. Its absolute paths are placeholders, as if
the folder had moved.
"""

import json
import shutil

import pytest

import beamtree
from beamtree.cases.fingerprint import case_fingerprint, prescription_fingerprint
from tests.beamtree.store.folders import contents
from tests.beamtree.store.stored_runs import RUNS, STORED

# Each finished run's objective, and what its proof takes as given.


def about(value, rel):
    return None if value is None else pytest.approx(value, rel=rel)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.mark.parametrize("name", ["linear", "squared", "tails"])
def test_a_plan_file_gives_the_problem_with_the_same_fingerprints(name):
    problem = beamtree.load_problem(STORED / f"{name}.toml")
    settings = json.loads((STORED / name / "result.json").read_text())["settings"]
    assert case_fingerprint(problem.case) == settings["case"]["fingerprint"]
    assert prescription_fingerprint(problem.prescription) == settings["prescription_fingerprint"]
    assert beamtree.verify(STORED / name, STORED / f"{name}.toml")


@pytest.mark.parametrize("name", RUNS)
def test_a_result_opens_with_its_plans_and_its_trace(name):
    result = beamtree.load_result(STORED / name)
    assert result.objective == about(RUNS[name][0], 1e-8)
    assert len(result.plans) == {"top": 3, "infeasible": 0}.get(name, 1)
    for plan in result.plans:
        checked = beamtree.audit(result.problem.case, result.problem.prescription, plan.intensity)
        assert (checked.feasible, checked.objective) == (True, pytest.approx(plan.objective))
    trace = beamtree.read_trace(STORED / name)
    assert (len(trace.nodes), trace.by_fate) == (result.nodes, result.statistics.by_fate)


@pytest.mark.parametrize("name", RUNS)
def test_a_proof_verifies(name):
    found, (objective, given) = beamtree.verify(STORED / name), RUNS[name]
    assert (found.failure, [each.kind for each in found.assumptions]) == (None, given)
    assert found.proved_bound == about(objective, 1.1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("bounding", "name"), [("ascent", "squared"), ("lp", "tails")])
def test_a_checkpoint_resumes_to_the_optimum_and_its_proof_goes_on(stored, bounding, name):
    folder = stored / f"stopped-{bounding}"
    found = beamtree.verify(folder)
    assert (found.failure, found.status) == (None, "node_limit")
    result = beamtree.resume(folder)
    assert (result.status, result.objective) == ("optimal", pytest.approx(RUNS[name][0], rel=1e-4))
    assert len(beamtree.read_trace(folder).nodes) == result.nodes
    found = beamtree.verify(folder)
    assert (found.failure, found.status, found.assumptions) == (None, "optimal", ())


@pytest.mark.slow
def test_a_study_opens_and_only_its_missing_run_is_made(stored):
    study = beamtree.load_study(stored / "study")
    assert (study.name, study.unfinished) == ("Release 3937fe4", 0)
    kept, lost = study.folders
    before = contents(kept)
    shutil.rmtree(lost)
    assert beamtree.run_study(stored / "study.toml", stored / "study").folders == [kept, lost]
    assert contents(kept) == before
    assert beamtree.load_result(lost).objective == pytest.approx(RUNS["top"][0], rel=1e-4)
