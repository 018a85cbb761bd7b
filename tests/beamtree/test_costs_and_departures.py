"""What each term costs, and what an import left out, wherever a plan is shown."""

import html
import re

import pytest

from beamtree import Limits, load_result, load_study, solve, write_case
from beamtree.cli import main
from tests.beamtree.figures.runs import by_hand
from tests.beamtree.studies.files import column

# The best plan gives the organs A and B 5 and 10 Gy.
PLAN = """
case = "case.npz"
max_intensity = 100
max_beams = 1

[structures]
PTV = { min_dose = 50, max_dose = 60 }
A = { weight = 1 }
B = { weight = 1.5 }

[[departures]]
term = "<b>at most 9 Gy"
structure = "B"
measure = "max"
upper = 9
"""
BROKEN = "B: <b>at most 9 Gy was left out. It is BROKEN in this plan, at 10 Gy."


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case(by_hand(["A", "B"]).case, "case.npz")
    (tmp_path / "plan.toml").write_text(PLAN)
    return "plan.toml"


def test_the_log_and_the_report_of_a_run(plan, tmp_path, capsys):
    assert main(["solve", plan, "--out", "run"]) == main(["report", "run"]) == 0
    log, page = capsys.readouterr().out, (tmp_path / "run" / "report.html").read_text("utf-8")
    for text in log, re.sub("<[^>]*>", " ", page):
        assert re.search(r"B: weight\s+15.00000\s+75.0%\s+A: weight\s+5.000000\s+25.0%", text)
    assert BROKEN in log
    assert html.escape(BROKEN) in page
    assert 'class="note alarm"' in page

    solve(load_result("run").problem, limits=Limits(seconds=1e-9), log=True)
    assert "at most 9 Gy was left out." in capsys.readouterr().out


def test_a_study_and_a_comparison(plan, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(f'case = "{plan}"')
    assert main(["study", "study.toml", "--out", "out"]) == 0
    assert "not the whole of their source's problem" in capsys.readouterr().out
    study = load_study("out")
    assert column(study, "departures") == column(study, "broken") == ["1"]
    assert main(["compare", *map(str, study.folders * 2), "--format", "csv"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert {"broken,1,1,0.00", "cost of B: weight,15.00000,15.00000,0.00"} <= set(lines)


def test_a_best_plan_without_dose_says_that_nothing_asks_for_it(plan, tmp_path, capsys):
    goals = "structures.PTV = { underdose = { dose = 50, weight = 1 }, weight = 2 }"
    (tmp_path / plan).write_text(PLAN.partition("[structures]")[0] + goals)
    assert main(["solve", plan, "--quiet"]) == 0
    assert re.search("objective 50.0+, beams none.*nothing asks", capsys.readouterr().out, re.S)
