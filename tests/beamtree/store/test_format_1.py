"""format_1/ was written by beamtree 0.1.0, on the tiny phantom. Every later version must read it.

Never make it again: a new format gets a new folder. Its absolute paths are placeholders, as if the
folder had moved.
"""

import shutil
from pathlib import Path

import pytest

from beamtree import audit, load_problem, load_result, load_study, read_trace, resume, run_study
from beamtree.cli import main
from tests.beamtree.store.folders import contents
from tests.beamtree.tiny import best


def optimum():
    return pytest.approx(best(), rel=1e-4)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "stored")


def test_the_case_and_its_plan_file_open(stored):
    problem = load_problem(stored / "tiny.toml")
    assert (problem.case.beam_count, problem.max_beams) == (12, 3)
    assert problem.prescription.structures["PTV"].min_dose == 50


def test_a_result_opens_with_its_plans_and_its_trace(stored):
    result = load_result(stored / "finished")
    assert (result.status, result.objective, len(result.plans)) == ("optimal", optimum(), 2)
    checked = audit(result.problem.case, result.problem.prescription, result.plan.intensity)
    assert (checked.feasible, checked.objective) == (True, optimum())
    trace = read_trace(stored / "finished")
    assert (len(trace.nodes), trace.by_fate) == (result.nodes, result.statistics.by_fate)
    assert main(["trace", str(stored / "finished")]) == 0


@pytest.mark.parametrize("bounding", ["ascent", "lp"])
def test_a_checkpoint_resumes_to_the_optimum(stored, bounding):
    folder = stored / f"stopped-{bounding}"
    assert resume(folder, nodes=1).nodes == 5
    result = resume(folder)
    assert (result.status, result.objective) == ("optimal", optimum())
    assert len(read_trace(folder).nodes) == result.nodes


@pytest.mark.slow
def test_a_study_opens_and_only_its_missing_run_is_made(stored):
    study = load_study(stored / "study")
    assert (study.name, study.unfinished) == ("Format 1", 0)
    kept, lost = study.folders
    assert load_result(kept).objective == optimum()
    before, objective = contents(kept), load_result(lost).objective
    shutil.rmtree(lost)
    assert run_study(stored / "study.toml", stored / "study").folders == [kept, lost]
    assert contents(kept) == before
    assert load_result(lost).objective == pytest.approx(objective, rel=2e-4)
