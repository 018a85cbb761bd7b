"""The scripts behind the manual's tables, on a problem that solves in a moment."""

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


def test_the_paper_s_heuristics_are_set_against_the_optimum(script, tmp_path, monkeypatch, capsys):
    experiment = script("paper_experiment", tmp_path / "out", "--cases", tmp_path)
    problems = [("tiny", write_plan(tmp_path).name, "max_beams = 3"), ("gone", "gone.toml", "")]
    monkeypatch.setattr(experiment, "PROBLEMS", problems)
    experiment.main()
    printed = capsys.readouterr()
    cells = dict(rows_of(printed.out))
    spread = best(lambda beams: all((a - b) % 12 > 3 for a in beams for b in beams - {a}))
    for mode in "as rows", "by pruning":
        assert f"×, {100 * (spread / best() - 1):.1f}%" in cells[f"S,T = 4,1 {mode}"]
    assert "gone is left out" in printed.err
    assert (tmp_path / "out" / "heuristics.png").read_bytes().startswith(b"\x89PNG")


def test_the_valid_families_close_part_of_a_loose_gap(script, tmp_path, capsys):
    script("cut_effects", write_plan(tmp_path), "--max-beams", 3, "--max-intensity", 1000).main()
    headers, *rows = rows_of(capsys.readouterr().out)
    closed = [float(row[headers.index("gap closed %")]) for row in rows[2:]]
    assert len(closed) == 3 and 0 < max(closed) < 100 and min(closed) >= 0
