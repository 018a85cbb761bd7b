"""Whether a cut helps: the exact root gap, and a study's columns."""

from dataclasses import replace

import numpy as np
import pytest

from beamtree import (
    Case,
    Cut,
    Goal,
    InputError,
    Prescription,
    Problem,
    Strategy,
    check_cuts,
    load_result,
    load_study,
    root_gaps,
)
from beamtree.cli import main
from tests.beamtree.studies.files import column, study_of, write_plan, write_study
from tests.beamtree.tiny import best, tiny, values

OWN = """
from beamtree import Cut

def never_fires(node):
    return []

def placebo(node):
    "A row that the model already has."
    k = (node.min_dose - node.dose).argmax()
    row = node.case.dose[[k]].tocoo()
    return [Cut(x=dict(zip(row.col, row.data)), lower=node.min_dose[k], valid=True)]

def wrong(problem):
    yield Cut({0: 1, 2: 1}, upper=1, valid=True)

def very_wrong(problem):
    yield Cut(dict.fromkeys(range(6), 1), upper=0, valid=True)
"""


def three_beams():
    """Two free beams each reach one target voxel, but only one beam is allowed: the dear third."""
    dose = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]])
    case = Case.from_matrix(dose, range(3), {"target": [0, 1], "organ": [2]})
    return Problem(case, Prescription({"target": Goal(50, 60), "organ": Goal(weight=1)}, 1000.0), 1)


def test_the_gap_closed_is_that_worked_by_hand():
    def at_least(dose):
        return Cut(x={2: 1}, lower=dose, valid=True, name=f"<b>{dose}")

    gaps = root_gaps(three_beams(), Strategy(cuts=[at_least(10), at_least(30)], tighten=False))
    assert gaps.objective == pytest.approx(50)
    assert [each.bound for each in gaps.families] == pytest.approx([0, 10, 30, 30], abs=1e-5)
    assert [each.closed for each in gaps.families[1:]] == pytest.approx([20, 60, 60], abs=1e-4)
    assert "all together" in repr(gaps)
    assert "<b>" not in gaps._repr_html_()


def test_the_command_tells_a_placebo_from_a_wrong_cut(tmp_path, capsys):
    (tmp_path / "own.py").write_text(OWN)
    command = ["root-gap", str(write_plan(tmp_path)), "--plugin", str(tmp_path / "own.py")]
    assert main([*command, "--separators", "placebo", "--format", "markdown"]) == 0
    header, _, _, placebo = (line.split("|") for line in capsys.readouterr().out.splitlines())
    assert placebo[header.index(" gap closed % ")] == " 0.0 "
    assert main([*command, "--cuts", "very_wrong"]) == 1
    assert "WRONG" in capsys.readouterr().out


def test_a_false_optimum_and_an_empty_strategy_are_refused():
    with pytest.raises(InputError, match="1 is no optimum"):
        root_gaps(tiny(), Strategy(cuts=["beam-dose"]), optimum=1)
    with pytest.raises(InputError, match="nothing to measure"):
        root_gaps(tiny(), Strategy())


@pytest.mark.slow
def test_a_study_sweeps_m_and_says_what_each_family_did(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    text = 'plugin_files = "own.py"\nmax_intensity = [35, 1000]\n'
    study = study_of(
        tmp_path, text + 'separators = ["none", "never_fires", "placebo", "beam-dose"]'
    )
    columns = study.columns()
    assert columns["max_intensity"] == [35] * 4 + [1000] * 4
    assert columns["baseline"] == [columns["run"][0]] * 4 + [columns["run"][4]] * 4
    assert columns["objective"][4] < 0.9 * columns["objective"][0]
    assert columns["cuts_added"][4:6] == [None, 0]
    assert columns["cuts_added"][7] > 0
    assert column(study, "gap closed %")[4:7] == ["", "0.0", "0.0"]
    loose = load_result(study.folders[7])
    assert loose.problem.prescription.max_intensity == 1000
    exact = root_gaps(loose.problem, replace(loose.strategy, plugin_files=()), rounds=10)
    assert columns["gap_closed_percent"][7] == pytest.approx(exact.families[1].closed, rel=1e-2)
    assert columns["gap_closed_percent"][7] > 1
    assert all(seconds > 0 for seconds in columns["cpu_seconds"])
    assert len(repr(study)) < 80
    assert "separators placebo" in study._repr_html_()


@pytest.mark.slow
def test_optima_that_disagree_are_flagged_with_the_way_to_the_wrong_cut(tmp_path, capsys):
    (tmp_path / "own.py").write_text(OWN)
    path = write_study(tmp_path, 'plugin_files = "own.py"\ncuts = ["wrong", "none"]')
    assert main(["study", str(path), "--out", str(tmp_path / "out")]) == 1
    study = load_study(tmp_path / "out")
    assert column(study, "status") == ["optimal, CONTRADICTED", "optimal, baseline"]
    assert column(study, "node ratio") == ["", ""]
    assert f"--debug-solution {study.folders[1]}" in capsys.readouterr().out


@pytest.mark.slow
def test_a_separator_sees_the_cutoff_of_the_root_gap_and_of_the_checker():
    dear = [beams for beams, value in values().items() if value > 1.2 * best()]
    seen = set()

    def no_dear_set(node):
        seen.add(node.cutoff)
        sets = [beams for beams in dear if values()[beams] >= node.cutoff]
        cuts = [Cut({b: 1 for b in range(12) if b + 1 not in s}, lower=1, valid=True) for s in sets]
        return [cut for cut in cuts if cut.violation(node.y, node.x) > 1e-6]

    [_, family] = root_gaps(tiny(), Strategy(separators=[no_dear_set]), optimum=best()).families
    assert (seen, family.uses_cutoff, family.is_wrong) == ({best()}, True, False)
    seen.clear()
    check = check_cuts(tiny(), no_dear_set, cutoff=1.1 * best(), nodes=5)
    assert (seen, check.counterexample) == ({1.1 * best()}, None)


def test_a_cut_at_the_cutoff_closes_the_whole_gap_and_is_not_wrong():
    def nothing_is_cheaper(node):
        return [Cut({0: 1}, lower=2, valid=True)] if node.cutoff <= best() else []

    gaps = root_gaps(tiny(), Strategy(separators=[nothing_is_cheaper]), optimum=best())
    assert (gaps.families[1].closed, gaps.families[1].is_wrong) == (pytest.approx(100), False)
