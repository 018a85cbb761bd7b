"""docs/proofs.md says enough: a checker that follows it accepts real proofs, and no others."""

import shutil
from dataclasses import replace

import pytest

import beamtree
from scripts.random_problems import RICHER, draw
from tests.beamtree.checker import second_checker
from tests.beamtree.checker.agreement import check_both_agree
from tests.beamtree.checker.runs import doctored_proof, doctored_result, proved, unpacked
from tests.beamtree.store.stored_runs import RUNS, STORED
from tests.solver.mixed_problems import mixed_problem


@pytest.mark.parametrize("name", [*RUNS, "stopped-ascent", "stopped-lp"])
def test_it_accepts_the_stored_proofs(name):
    check_both_agree(STORED / name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_it_accepts_new_proofs_with_every_term(seed, tmp_path):
    proved(mixed_problem(seed), tmp_path, bounding=["ascent", "lp"][seed % 2], top=1 + seed % 3)
    check_both_agree(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6689, *range(RICHER, RICHER + 20)])
def test_it_accepts_proofs_with_measures_and_scenarios(seed, tmp_path):
    """The first needs the rule on the cost of no dose."""
    drawn = replace(draw(seed), unit=1.0)
    problem, strategy, _ = drawn.in_its_unit()
    beamtree.solve(problem, strategy, out=tmp_path, proof=True)
    check_both_agree(tmp_path)


@pytest.mark.parametrize("name", ["linear", "squared", "tails"])
@pytest.mark.parametrize("fault", ["beams", "box"])
def test_it_refuses_a_false_claim(name, fault, tmp_path):
    shutil.copy(STORED / "small.npz", tmp_path)
    run = shutil.copytree(STORED / name, tmp_path / "run")
    with doctored_result(run) as data, doctored_proof(run) as records:
        if fault == "beams":
            data["settings"]["problem"]["max_beams"] = 5
        else:
            records[0]["upper"] = (0.1 * unpacked(records[0]["upper"])).tolist()
    with pytest.raises(
        AssertionError, match="bounded only by" if fault == "beams" else "no reason"
    ):
        second_checker.check(run)
