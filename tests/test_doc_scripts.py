"""The scripts behind the manual's tables and figures, on problems that solve in a moment."""

import re
import sys
from importlib import import_module
from pathlib import Path

import pytest

from tests.beamtree.studies.files import write_plan
from tests.beamtree.tiny import best


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "scripts")

    def load(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return import_module(name)

    return load


def rows_of(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]


@pytest.mark.slow
def test_the_paper_s_heuristics_are_set_against_the_optimum(script, tmp_path, monkeypatch, capsys):
    experiment = script("paper_experiment", tmp_path / "out")
    settings = f"case = '{write_plan(tmp_path)}'\nmax_beams = 3"
    monkeypatch.setattr(experiment, "PROBLEMS", {"tiny": settings})
    experiment.main()
    headers, *rows = rows_of(capsys.readouterr().out)
    cells = {row[0]: dict(zip(headers, row, strict=False)) for row in rows}["S,T = 3,1"]
    spread = best(lambda beams: all((a - b) % 12 > 2 for a in beams for b in beams - {a}))
    assert cells["at worst"] == f"{100 * (spread / best() - 1):z.1f}%"
    assert cells["nodes, arcs"].endswith("×") and cells["nodes, dose-share"].endswith("×")
    assert (tmp_path / "out" / "heuristics.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_arcs_need_fewer_nodes_on_a_fine_ring(script, tmp_path, monkeypatch, capsys):
    experiment = script("arcs_experiment", tmp_path / "arcs.png")
    monkeypatch.setattr(experiment, "SITES", ["lung"])
    monkeypatch.setattr(experiment, "CANDIDATES", [60])
    experiment.main()
    printed = capsys.readouterr().out.replace(",", "")
    nodes = {rule: int(count) for rule, count in re.findall(r"(\S+): optimal (\d+)", printed)}
    assert 2 * nodes["arcs"] < nodes["dose-share"]
    assert (tmp_path / "arcs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_valid_families_close_part_of_a_loose_gap(script, tmp_path, capsys):
    script("cut_effects", write_plan(tmp_path), "--max-beams", 3, "--max-intensity", 1000).main()
    headers, *rows = rows_of(capsys.readouterr().out)
    closed = [float(row[headers.index("gap closed %")]) for row in rows[2:]]
    assert len(closed) == 3 and 0 < max(closed) < 100 and min(closed) >= 0
