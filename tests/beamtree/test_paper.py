import csv
import runpy
from collections import Counter
from pathlib import Path

import pytest

from beamtree import load_result
from beamtree.cli import main
from tests.beamtree.studies.files import study_of, write_plan

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "scripts" / "paper_experiment.py"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    plan = write_plan(folder)
    plan.write_text(plan.read_text().replace("60", "75"))  # or a few apertures have no plan
    assert main(["study", "paper", "--case", str(plan), "--out", str(folder / "out")]) == 0
    return folder / "out"


def rows_of(out, name):
    with (out / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("name", "thresholds"), [("imrt", ["2", "5"]), ("sbrt", ["unused"])])
def test_the_tables_have_the_paper_s_rows(out, name, thresholds):
    wanted = ["ideal"]
    for count, pairs in ("9", "21 31 32"), ("7", "21 31 32 41 42"), ("5", "21 31 32 41 42"):
        wanted += [count + rule for rule in ["", *pairs.split(), *thresholds]]
    rows = rows_of(out, name)
    assert [row["Nmax"] + row["S"] + row["T"] + row["ε"] for row in rows] == wanted
    assert all(float(row["objective"] or "inf") >= float(rows[0]["objective"]) for row in rows)


def test_sbrt_rows_mark_beams_with_several_apertures(out):
    row = rows_of(out, "sbrt")[1]
    used = Counter(each["beam"] for each in load_result(out / "runs" / row["run"]).plan.apertures)
    assert max(used.values()) > 1
    assert row["beams used"].split() == [f"{b}({n})" if n > 1 else str(b) for b, n in used.items()]


def test_rows_and_pruning_agree(out):
    rows = [row for row in rows_of(out, "pruning") if row["objective, rows"]]
    assert len(rows) >= 13
    for row in rows:
        assert float(row["objective, rows"]) == pytest.approx(float(row["objective, prune"]), 2e-4)


def test_the_figures_are_drawn(out):
    for name in "beams", "dvh-imrt", "dvh-sbrt":
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_experiment_s_table_has_the_study_s_figures(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    script = runpy.run_path(str(SCRIPT))
    study = study_of(tmp_path, 'neighbor = ["none", [3, 1]]')
    plain, cut = (row.entry.outcome for row in study.runs)
    ratio, worse = cut.nodes / plain.nodes, 100 * (cut.objective / plain.objective - 1)
    row = script["table"]({"arcs": study}).rows[-1]
    assert row[1:5] == ("0 of 1", f"{worse:z.1f}%", f"{worse:z.1f}%", f"{ratio:.2f}×")
    rules = script["RULES"]
    assert len(script["figure"]({"linear": dict.fromkeys(rules, study)}).axes) == len(rules)
