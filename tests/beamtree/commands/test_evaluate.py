import json

import numpy as np
import pytest
from scipy.io import loadmat

from beamtree import InputError, evaluate, load_problem, load_result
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
    broken = {"structure": "PTV", "limit": "min_dose", "voxels": 1, "unit": "Gy", "scenario": 0}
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


@pytest.mark.parametrize("suffix", ["mat", "npy", "csv"])
def test_written_intensities_are_read_back(suffix, capfd):
    main(["evaluate", "full.toml", "--beams", "2", "--write-intensities", f"w.{suffix}"])
    capfd.readouterr()
    assert main(["evaluate", "full.toml", "--intensities", f"w.{suffix}", "--json"]) == 0
    found = json.loads(capfd.readouterr().out)
    assert (found["beams"], found["objective"]) == ([2], pytest.approx(10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\r\n50\r\n0\r\n", "meets every limit"),
        ("Intensity;column;note\n0;1;\n50;2;high\n0;3\n", "meets every limit"),
        ("0\n50\n", "it has 2 intensities, but the case has 3 columns"),
        ("1,0\n3,50\n2,0\n", "intensity of column 2"),
        ("0\n-50\n0\n", "the intensities"),
    ],
)
def test_a_table_of_intensities(text, message, tmp_path, capfd):
    (tmp_path / "w.csv").write_bytes(text.encode("utf-16"))
    main(["evaluate", "full.toml", "--intensities", "w.csv"])
    assert message in "".join(capfd.readouterr())


def test_intensities_in_python_need_their_keyword_only_if_they_could_be_beams():
    problem = load_problem("full.toml")
    assert evaluate(problem, np.array([0, 55.0, 0])).objective == pytest.approx(11)
    assert evaluate(problem, [1, 2, 3]).feasible
    assert not evaluate(problem, intensity=[1, 2, 3]).feasible
    with pytest.raises(InputError, match="intensity"):
        evaluate(problem, [0.5] * 4)


@pytest.mark.slow
def test_out_writes_a_result_that_claims_no_bound_and_names_what_is_broken(tmp_path, capfd):
    assert main(["evaluate", "full.toml", "run", "--out", "judged"]) == 1
    result = load_result("judged")
    assert (result.status, result.bound, result.beams) == ("evaluated", None, (3,))
    assert "PTV: min_dose is broken" in result.explanation
    assert main(["evaluate", "full.toml", "--beams", "1", "--out", "judged"]) == 2
    assert main(["evaluate", "full.toml", "--beams", "1", "--out", "usual"]) == 0
    assert main(["compare", "usual", "judged"]) == 0
    assert main(["report", "judged", "--against", "usual"]) == 0
    assert "PTV: min_dose is broken" in (tmp_path / "judged" / "report.html").read_text("utf-8")
    assert main(["evaluate", "full.toml", "run", "--out", "run", "--force"]) == 2
