import json

import numpy as np
import pytest
from scipy.io import loadmat

from beamtree.cases.case import Case
from beamtree.cases.case_file import write_case
from beamtree.cases.sampling import keep_beams, keep_voxels
from beamtree.cli import main

GOALS = '[structures]\nPTV = {min_dose = 50, max_dose = 60}\n"[red]x" = {weight = 1}\n'


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, capfd):
    """A full case, and a run on a sample that hides how cold beam 3 leaves one target voxel."""
    monkeypatch.chdir(tmp_path)
    dose = [[1, 1, 1], [1, 1, 0.5], [0.3, 0.2, 0.1]]
    full = Case.from_matrix(dose, [0, 1, 2], {"PTV": [0, 1], "[red]x": [2]})
    for name, case in ("full", full), ("small", keep_beams(keep_voxels(full, [0, 2]), [1, 2])):
        write_case(case, f"{name}.npz")
        (tmp_path / f"{name}.toml").write_text(f'case = "{name}.npz"\n{GOALS}')
    assert main(["solve", "small.toml", "--max-beams", "1", "--out", "run", "--quiet"]) == 0
    capfd.readouterr()


def test_a_result_with_a_broken_limit(capfd):
    assert main(["evaluate", "full.toml", "run", "--write-intensities", "w.mat"]) == 1
    text = capfd.readouterr().out
    assert "PTV: min_dose is broken in 1 voxel, by 25 Gy" in text
    assert text.count("[red]x") == 3
    assert loadmat("w.mat")["w"] == pytest.approx(np.array([[0], [0], [50]]))


def test_beams_as_json(capfd):
    assert main(["evaluate", "full.toml", "--beams", "1", "--json"]) == 0
    data = json.loads(capfd.readouterr().out)
    assert (data["feasible"], data["beams"], data["violations"]) == (True, [1], [])
    assert data["objective"] == data["structures"]["[red]x"]["D50"] == pytest.approx(15)


def test_each_terms_cost_and_each_departure_is_shown(tmp_path, capfd):
    more = """"[red]x" = { squared_overdose = { dose = 1, weight = 2 } }
        [[departures]]
        term = "a ceiling"
        structure = "PTV"
        measure = "max"
        upper = 40
    """
    path = tmp_path / "full.toml"
    path.write_text(path.read_text().replace('"[red]x" = {weight = 1}\n', more))
    assert main(["evaluate", "full.toml", "run", "--json"]) == 1
    out, log = capfd.readouterr()
    data = json.loads(out)
    assert data["costs"] == pytest.approx({"[red]x: squared_overdose": 2 * (5 - 1) ** 2})
    assert [(each["value"], each["holds"]) for each in data["departures"]] == [
        (pytest.approx(50), False)
    ]
    assert "[red]x: squared_overdose" in log and "a ceiling was left out. It is BROKEN" in log


def test_beams_that_cannot_meet_the_limits(capfd):
    assert main(["evaluate", "full.toml", "--beams", "3", "--json"]) == 1
    out, log = capfd.readouterr()
    broken = {"structure": "PTV", "limit": "min_dose", "voxels": 1, "unit": "Gy"}
    assert json.loads(out)["violations"] == [broken | {"excess": pytest.approx(20)}]
    assert "These beams cannot meet the limits" in log


def test_refining_a_result(capfd):
    assert main(["evaluate", "full.toml", "run", "--refine", "--sample", "1", "--json"]) == 0
    out, log = capfd.readouterr()
    data = json.loads(out)
    assert (data["beams"], data["refinement"]["status"]) == ([2], "optimal")
    assert data["objective"] == pytest.approx(10)
    assert "Optimal on the full case" in log


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("full.toml", "nothing to evaluate"),
        ("full.toml run --beams 1", "not both"),
        ("full.toml missing", "missing"),
        ("full.toml --beams 9", "the beams are 1 to 3"),
        ("full.toml --refine", "max_beams"),
        ("full.toml run --sample 5", "is for --refine"),
        ("full.toml run --write-intensities w.txt", ".mat, .npy or .csv"),
        ("run --phantom-voxels 300", "run: the result does not fit this case"),
    ],
)
def test_bad_input(words, message, capfd):
    assert main(["evaluate", *words.split()]) == 2
    assert message in capfd.readouterr().err
