import argparse
import json

import numpy as np
import pytest
from scipy.optimize import linprog

from beamtree import load_result
from beamtree.cases.audit import audit
from beamtree.cases.case_file import read_case
from beamtree.cases.errors import InputError
from beamtree.cases.plan_file import read_plan
from beamtree.cli import main
from beamtree.commands import import_case
from tests.cases.importers.sources import (
    constraint,
    cort,
    lung,
    matrad,
    objective,
    save_mat,
    structure,
    voxel_counts,
)
from tests.shared import shared


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_mat(tmp_path / "w.mat", matrad())

    def run(source, *options):
        parser = argparse.ArgumentParser()
        import_case.add_arguments(parser)
        return import_case.run(parser.parse_args([str(source), "--out", "c.npz", *options]))

    return run


def solve_with_beam(plan, beam):
    """The plan file's voxel limits and mean doses as a plain LP."""
    case, dose = plan.case, plan.case.dose.toarray()
    cost, rows, bounds = np.zeros(dose.shape[1]), [], []
    for name, goal in plan.prescription.structures.items():
        own = dose[case.structures[name].voxels]
        cost += goal.weight * own.mean(axis=0)
        rows += [-own, own]
        bounds += [[-goal.min_dose] * len(own), [min(goal.max_dose, 1e9)] * len(own)]
    is_open = [(0, None if owner == beam else 0) for owner in case.beamlet_beam]
    return linprog(cost, np.vstack(rows), np.concatenate(bounds), bounds=is_open)


def every_column_is_bounded(plan):
    goals, structures = plan.prescription.structures, plan.case.structures
    capped = [structures[name].voxels for name in goals if goals[name].max_dose < np.inf]
    return plan.case.dose[np.concatenate(capped)].sum(axis=0).all()


@pytest.mark.parametrize("mode", ["photons", "protons"])
def test_real_samples_go_from_import_to_a_feasible_plan(run, mode):
    assert run(shared(f"samples/matrad/{mode}_testData.mat"), "--linear") == 0
    plan = read_plan("c.toml")
    assert plan.prescription.structures["Target"].min_dose == 45
    assert every_column_is_bounded(plan)
    for beam in 0, 1:
        solution = solve_with_beam(plan, beam)
        assert solution.fun > 0
        assert audit(plan.case, plan.prescription, solution.x).feasible


def test_a_column_that_misses_the_target_is_bounded_too(run, tmp_path):
    target = structure("T", [0], objective("SquaredDeviation", 60.0), kind="TARGET")
    workspace = matrad(np.eye(60, 4), structures=[target, structure("Rest", range(1, 60))])
    run(save_mat(tmp_path / "w.mat", workspace), "--linear")
    assert every_column_is_bounded(read_plan("c.toml"))


def test_choices_are_reported_on_screen_and_in_the_plan_file(run, tmp_path, capsys):
    run("w.mat", "--overlap", "keep", "--fractions", "7", "--beams", "2", "--sample", "10")
    for text in capsys.readouterr().out, (tmp_path / "c.toml").read_text("utf-8"):
        assert all(part in text for part in ("multiplied by 7", "stays in every", "seed 0"))
    case = read_plan("c.toml").case
    assert (case.beam_gantry.tolist(), case.fractions) == ([90], 7)
    assert case.structures["Body"].volumes.sum() == 60
    assert case.dose.shape[0] <= 11


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_odd_names_stay_text(run, tmp_path, capsys, version):
    names = [
        'a"b\\t',
        "x\nmax_beams = 1",
        "[/bold]",
        "Öl :smile:",
        "\x1b[2J\x7f",
        "a.b",
        "a.b",
        " ",
    ]
    term = objective("SquaredDeviation", 60.0)
    structures = [structure(name, [0], term, kind="TARGET") for name in names]
    run(save_mat(tmp_path / "odd\n.mat", matrad(structures=structures), version))
    plan = read_plan("c.toml")
    assert list(plan.prescription.structures) == [
        'a"b\\t', "x max_beams = 1", "[/bold]", "Öl :smile:", "[2J", "a.b", "a.b (2)", "Unnamed",
    ]  # fmt: skip
    assert plan.settings.max_beams is None
    shown = capsys.readouterr().out
    assert "[/bold]" in shown and ":smile:" in shown and "\x1b[2J" not in shown


def test_a_source_without_limits_lists_its_structures_to_fill_in(run, tmp_path, capsys):
    run(cort(tmp_path / "cort"), "--priority", "ptv_68", "--leaf-axis", "x")
    assert "fill in the limits" in capsys.readouterr().out
    assert voxel_counts(read_case("c.npz")) == {"BODY": 59, "PTV_68": 1}
    path = tmp_path / "c.toml"
    path.write_text(path.read_text().replace('# "PTV_68" = { weight', '"PTV_68" = { min_dose'))
    assert list(read_plan(path).prescription.structures) == ["PTV_68"]


@pytest.mark.parametrize("name", ["c.npz", "c.toml"])
def test_only_force_replaces_a_file(run, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run("w.mat")
    assert (tmp_path / name).read_text() == "mine"
    run("w.mat", "--force")
    assert read_plan("c.toml").case.beam_count == 2


def test_a_protocol_is_stated_by_one_import_with_its_arrays_beside_it(run, tmp_path, capsys):
    arguments = lung(tmp_path / "p"), "--protocol", "p/criteria.json", "p/parameters.json"
    (tmp_path / "c.terms.npz").write_text("mine")
    with pytest.raises(InputError, match=r"c\.terms\.npz exists"):
        run(*arguments)
    run(*arguments, "--force", "--sample", "4")
    for text in capsys.readouterr().out, (tmp_path / "c.toml").read_text("utf-8"):
        assert "PortPy's default problem lacks" in text and "Every term of the source" in text
    assert read_plan("c.toml").prescription.structures["LUNG"].limits == ("V20Gy <= 20%",)
    assert [row.matrix.shape for row in read_plan("c.toml").prescription.rows] == [(8, 12), (6, 12)]


def test_a_departure_reaches_the_log_and_the_stored_result(run, tmp_path, capfd):
    target = structure("T", [45], constraint("MinMaxDose", 60.0, 66.0), kind="TARGET")
    organ = structure("O", [0], objective("MeanDose", 0.0), objective("EUD", 0.0, 0.5, penalty=9.0))
    run(save_mat(tmp_path / "w.mat", matrad(structures=[target, organ])))
    capfd.readouterr()
    assert main(["solve", "c.toml", "--max-beams", "1", "--out", "run"]) == 0
    assert "O: EUD (0 Gy, k = 0.5, quadratic, penalty 9) was left out" in capfd.readouterr().out
    value = pytest.approx(
        9 * (20 / 4 * 0.125) ** 2
    )  # the last beamlet alone gives 20 Gy a fraction
    assert json.loads((tmp_path / "run/result.json").read_text())["departures"][0]["value"] == value
    assert load_result("run").departures[0].value == value


def test_a_case_that_cannot_be_written_leaves_the_old_plan(run, tmp_path):
    (tmp_path / "c.npz").mkdir()
    (tmp_path / "c.toml").write_text("mine")
    with pytest.raises(InputError, match="cannot be written"):
        run("w.mat", "--force")
    assert (tmp_path / "c.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.mat", "no such file"),
        (".", "neither CORT's"),
        ("w.mat --out w.mat --force", "must end in .npz"),
        ("w.mat --beams 0", "numbers from 1"),
        ("w.mat --beams 2-1", "numbers from 1"),
        ("w.mat --beams 1-3", "only 2 beams"),
        ("w.mat --fractions 0", "fractions must be"),
        ("w.mat --sample 0", "at least 1"),
        ("w.mat --sample 5 --seed -1", "seed"),
        ("w.mat --priority Bod", "did you mean 'Body'"),
        ("w.mat --leaf-axis x", "is for CORT"),
        ("w.mat --protocol a.json", "--protocol is for PortPy"),
        ("w.mat --merge-voxels 1 0 1", "at least 1"),
    ],
)
def test_a_wrong_request_writes_nothing(run, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments.split())
    assert [path.name for path in tmp_path.iterdir()] == ["w.mat"]
