import argparse

import pytest

from beamtree.cases.case import Case, Structure
from beamtree.cases.case_file import write_case
from beamtree.cases.errors import InputError
from beamtree.commands import info


@pytest.fixture
def describe(tmp_path, capsys):
    structures = {"[red]PTV": Structure([0, 1], [3, 1]), "Body": [1, 2], "Empty": []}
    case = Case.from_matrix(
        [[1, 0, 1], [6, 0, 0], [0, 0, 0]], [1, 0, 1], structures, gantry=[-10, 5]
    )
    write_case(case, tmp_path / "c.npz")

    def describe(name):
        parser = argparse.ArgumentParser()
        info.add_arguments(parser)
        assert info.run(parser.parse_args([str(tmp_path / name)])) == 0
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    return describe


def test_a_case_shows_its_size_structures_and_beams(describe):
    assert {
        "Matrix 3 voxels × 3 columns, 3 entries",
        "[red]PTV 2 1 0 3",
        "Body 2 1 1 3",
        "Empty 0 0 0",
        "1 350° 0° 1",
        "2 5° 0° 2",
    } <= set(describe("c.npz"))


def test_a_plan_file_adds_its_limits(describe, tmp_path):
    (tmp_path / "p.toml").write_text(
        'case = "c.npz"\nmax_intensity = 35\n[structures]\n"[red]PTV" = { min_dose = 50 }\n'
    )
    assert {"max_intensity 35", "[red]PTV 2 1 0 3 min_dose 50"} <= set(describe("p.toml"))


def test_another_tools_file_points_to_import(describe):
    with pytest.raises(InputError, match="beamtree import"):
        describe("w.mat")


def test_every_kind_of_term_has_its_line(describe, tmp_path):
    (tmp_path / "p.toml").write_text("""
        case = "c.npz"
        constant = 4
        structures.Body.squared_deviation = [{dose = 5, weight = 2}, {dose = [1, 2], weight = 3}]
        rows = [{ name = "[b]steps", coefficients = [[1, -1, 0], [0, 1, -1]], upper = 2 }]
        departures = [{ term = "EUD (9 Gy)", structure = "Body" }]
    """)
    assert {
        "constant 4",
        "[b]steps 2 upper 2",
        "Body: EUD (9 Gy) was left out.",
    } <= set(lines := describe("p.toml"))
    assert sum("squared_deviation (dose" in line for line in lines) == 2
