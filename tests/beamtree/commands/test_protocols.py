"""The scorecard, scenarios and the planner's words, through the commands."""

import json
from dataclasses import replace

import pytest

from beamtree import Case, figures, load_result, verify, write_case
from beamtree.cli import main
from tests.beamtree.tiny import FLAGS, best

PLAN = """case = "case.npz"
scenarios = ["short.npz"]
max_intensity = 100
[structures]
PTV = { limits = ["Dmin >= 50 Gy"], goals = ["Dmax <= 60 Gy"] }
"<i>" = { weight = 1, goals = ["V10Gy <= 50%"] }
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Beam 2 is cheaper, but misses a goal. A scenario loses a tenth of the dose."""
    monkeypatch.chdir(tmp_path)
    case = Case.from_matrix([[1, 1], [1, 0.8], [0.3, 0.1]], [0, 1], {"PTV": [0, 1], "<i>": [2]})
    write_case(case, "case.npz")
    write_case(replace(case, dose=case.dose * 0.9), "short.npz")
    (tmp_path / "plan.toml").write_text(PLAN)


def said(capfd, *words, code=0):
    assert main(words) == code
    return " ".join(capfd.readouterr().out.split())


def test_the_scorecard_is_in_the_log_the_result_the_comparison_and_the_report(tmp_path, capfd):
    log = said(capfd, "solve", "plan.toml", "--max-beams", "1", "--out", "run", "--proof")
    assert "PTV Dmin >= 50 Gy limit 50.00 Gy yes 45.00 Gy NO" in log
    assert "meets 1 of 1 limit and 1 of 2 goals. It misses PTV: Dmax <= 60 Gy." in log
    stored = json.loads((tmp_path / "run/result.json").read_text())["scorecard"]
    assert [each["met"] for each in stored] == [True, False, True]
    assert verify("run") and len(load_result("run").problem.case.scenarios) == 1
    said(capfd, "evaluate", "plan.toml", "--beams", "0deg", "--out", "usual")
    table = said(capfd, "compare", "usual", "run", "--format", "csv")
    assert '"50.00 Gy, worst 50.00 Gy, met","62.50 Gy, worst 62.50 Gy, NOT met"' in table
    said(capfd, "report", "run", "--against", "usual")
    page = (tmp_path / "run/report.html").read_text()
    assert "Met in usual" in page and "45.00 to 50.00" in page and "<td><i>" not in page


def test_the_dvh_has_a_band_for_each_structure_and_a_mark_for_each_line(capfd):
    said(capfd, "solve", "plan.toml", "--max-beams", "1", "--out", "run", "--quiet")
    axes = figures.dvh(load_result("run")).axes[0]
    marks = {(line.get_marker(), *line.get_xydata()[0]) for line in axes.lines[2:]}
    assert marks == {("^", 50, 100), ("v", 60, 0), ("o", 60, 0), ("v", 10, 50)}
    band = axes.collections[0].get_paths()[0]
    assert band.contains_point((47, 75)) and not band.contains_point((40, 75))


def test_only_a_limit_decides_the_exit_code_of_evaluate(tmp_path, capfd):
    assert "The plan meets every limit" in said(capfd, "evaluate", "plan.toml", "--beams", "2")
    (tmp_path / "x.csv").write_text("49\n0\n")
    text = said(capfd, "evaluate", "plan.toml", "--intensities", "x.csv", code=1)
    assert "PTV: Dmin >= 50 Gy is broken by 1 Gy" in text and "0 of 1 limit" in text


@pytest.mark.slow
def test_a_collision_zone_and_no_opposed_beams(capfd):
    rules = "--forbid", "150°-210°", "--no-opposed", "30", "--start", "0deg,60deg,270deg"
    words = "solve", *FLAGS, "--max-beams", "3", *rules, "--out", "run", "--proof", "--json"
    found = json.loads(said(capfd, *words))

    def is_allowed(beams):
        return not beams & {6, 7, 8} and all(a - b not in (5, 6, 7) for a in beams for b in beams)

    assert found["objective"] == pytest.approx(best(is_allowed), rel=1e-4)
    assert load_result("run").strategy.start == (1, 3, 10) and verify("run")


@pytest.mark.slow
def test_the_curve_over_the_number_of_beams(tmp_path, capfd):
    words = "curve", *FLAGS, "--max-beams", "1-3", "--workers", "1", "--out", "curve", "--json"
    found = json.loads(said(capfd, *words, "--within", "1000"))
    assert [run["max_beams"] for run in found["runs"]] == [1, 2, 3]
    assert found["ideal"]["objective"] < found["runs"][2]["objective"]
    assert found["runs"][2]["objective"] == pytest.approx(best(), rel=1e-4)
    assert found["enough"] == min(run["max_beams"] for run in found["runs"] if run["plans"])
    assert (tmp_path / "curve/curve.svg").exists()
