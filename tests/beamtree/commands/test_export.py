import re
from dataclasses import replace

import highspy
import numpy as np
import pytest

import beamtree
from beamtree.bnb.arrays import FREE
from beamtree.cli import main
from beamtree.models.formulation.build import build_model
from beamtree.models.formulation.export import write_mip
from tests.cuts.problems import tiny_problem, with_helper_columns

PHANTOM = ["--phantom-voxels=60", "--phantom-beamlet-size=25", "--phantom-beams=8", "--max-beams=4"]


def read(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    return highs


def optimum(path):
    highs = read(path)
    highs.setOptionValue("mip_rel_gap", 1e-6)
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return None
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def solved(**settings):
    gantry = range(0, 360, 45)
    problem = beamtree.phantom_problem(4, voxels=60, beamlet_size=25, gantry=gantry, **settings)
    return beamtree.solve(problem, limits=beamtree.Limits(gap=1e-6)).objective


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize(
    ("flags", "settings", "changes_it"),
    [
        ("", {}, False),
        ("--no-tighten --cuts beam-dose", {}, False),
        ("--neighbor 2,1 --neighbor-mode lazy", {"neighbor": (2, 1)}, True),
        ("--keep-top 3", {"keep_top": 3}, True),
        ("--keep-top 3 --elimination-mode seed", {}, False),
        ("--require 5,6", {"require": [5, 6]}, True),
        ("--forbid 1,2,8", {"forbid": [1, 2, 8]}, True),
        ("--sbrt 1", {"sbrt": 1}, True),
    ],
)
def test_highs_finds_the_same_optimum(tmp_path, suffix, flags, settings, changes_it):
    path = tmp_path / f"model.{suffix}"
    assert main(["export", *PHANTOM, *flags.split(), "--out", str(path)]) == 0
    expected = solved(**settings)
    assert expected is not None
    assert optimum(path) == pytest.approx(expected, rel=1e-5)
    assert (expected != pytest.approx(solved(), rel=1e-4)) == changes_it


@pytest.mark.parametrize("suffix", ["MPS", "lp"])
def test_names_are_legal_and_unique_whatever_the_user_called_things(tmp_path, suffix):
    problem = with_helper_columns(tiny_problem())
    names = {"a b": [0], "a+b": [1], "肝": [2], "9\n" * 200: [3]}
    extra = {name: beamtree.Structure(np.array(voxels)) for name, voxels in names.items()}
    case = replace(problem.case, structures={**problem.case.structures, **extra})
    cuts = [beamtree.Cut({i: 1}, x={i: 1}, upper=1e4, valid=True, name="e: 1") for i in range(2)]
    cuts.append(beamtree.Cut({}, upper=1, valid=True))
    path, model = tmp_path / f"model.{suffix}", build_model(case, problem.prescription, 2)
    write_mip(path, case, model, np.full(6, FREE, np.int8), cuts)
    path = path.rename(path.with_suffix(path.suffix.lower()))
    lp = read(path).getLp()
    found = [*lp.row_names_, *lp.col_names_]
    assert len(set(found)) == len(found)
    assert all(re.fullmatch(r"[a-df-z][A-Za-z0-9_]{1,60}", name) for name in found)
    assert {"y_1", "y_6", "helper_25", "max_beams", "cut_e_1_2", "dose_organ_7"} <= set(found)
    assert optimum(path) == pytest.approx(beamtree.solve(problem).objective, rel=1e-4)


def test_a_users_cut_is_written_and_a_heuristic_one_is_announced(tmp_path, capsys):
    plugin, path = tmp_path / "mine.py", tmp_path / "model.lp"
    plugin.write_text(
        "from beamtree import Cut\nboth = Cut({4: 1, 5: 1}, lower=2, valid=False, name='both')"
    )
    flags = ["--plugin", str(plugin), "--cuts", "both", "--out", str(path)]
    assert main(["export", *PHANTOM, *flags]) == 0
    assert "restricted by both" in capsys.readouterr().out
    assert optimum(path) == pytest.approx(solved(require=[5, 6]), rel=1e-5)


def test_a_file_is_replaced_only_with_force(tmp_path, capsys):
    path = tmp_path / "model.mps"
    path.write_text("mine")
    assert main(["export", *PHANTOM, "--out", str(path)]) == 2
    assert "--force" in capsys.readouterr().err
    assert path.read_text() == "mine"
    assert main(["export", *PHANTOM, "--out", str(path), "--force"]) == 0
    assert path.read_text().startswith("NAME")


def test_an_unknown_format_is_refused(tmp_path, capsys):
    assert main(["export", "--out", str(tmp_path / "model.txt")]) == 2
    assert ".mps or .lp" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
