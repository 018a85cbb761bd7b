import json
import shutil

import pytest

from beamtree.cli import main
from tests.beamtree.figures.runs import solved


@pytest.fixture
def run(tmp_path):
    solved("protons", tmp_path / "run")
    return tmp_path / "run"


def report(folder, *flags):
    assert main(["report", str(folder), *map(str, flags)]) == 0
    return (folder / "report.html").read_text("utf-8")


def refusal(capsys, *words):
    assert main(["report", *map(str, words)]) == 2
    return capsys.readouterr().err


@pytest.mark.slow
def test_a_moved_case_costs_the_plan_alone_until_it_is_given(run, tmp_path, capsys):
    moved = shutil.move(run / "stored-case.npz", tmp_path / "moved.npz")
    page = report(run)
    assert "its case is missing" in capsys.readouterr().out
    assert "Time by part" in page
    assert "Dose by structure" not in page
    page = report(run, "--case", moved)
    assert "Dose by structure" in page
    assert str(tmp_path) not in page
    assert "default-src &#39;none&#39;" in page


def test_a_changed_case_is_never_drawn(run, tmp_path, capsys):
    solved("by hand", tmp_path / "other")
    changed = shutil.copy(tmp_path / "other" / "stored-case.npz", run)
    page = report(run)
    assert "has changed since the run" in page
    assert "Dose by structure" not in page
    assert "another case" in refusal(capsys, run, "--case", changed)


@pytest.mark.slow
def test_a_run_on_another_case_is_dotted_with_a_warning(run, tmp_path):
    solved("by hand", tmp_path / "other")
    (run / "trace.jsonl").unlink()
    page = report(run, "--against", tmp_path / "other")
    assert "The dotted run is on another case" in page
    assert "<canvas" not in page


@pytest.mark.slow
def test_another_file_is_replaced_only_by_force(run, capsys):
    (run / "report.html").write_text("mine")
    assert "--force" in refusal(capsys, run)
    assert (run / "report.html").read_text() == "mine"
    assert "must end in .html" in refusal(capsys, run, "--out", run / "result.json", "--force")
    assert "<canvas" in report(run, "--force")


def test_bad_folders_are_refused(run, tmp_path, capsys):
    assert "holds a run or a study" in refusal(capsys, tmp_path / "nowhere")
    assert "holds a run" in refusal(capsys, run, "--against", tmp_path)
    data = json.loads((run / "result.json").read_text())
    for text, cause in (json.dumps(data | {"format": 99}), "upgrade"), ("[", "damaged"):
        (run / "result.json").write_text(text)
        assert cause in refusal(capsys, run)
    assert not (run / "report.html").exists()
