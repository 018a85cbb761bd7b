import json
import math
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from filelock import FileLock

from beamtree import InputError, Limits, load_result, load_study, read_trace, run_study, solve
from beamtree.cli import main
from beamtree.studies.side_by_side import side_by_side
from beamtree.studies.study_file import read_study
from tests.beamtree.studies.files import PLAN, column, spread, study_of, write_plan, write_study
from tests.beamtree.tiny import best, one_worker, tiny, values

WATCHER = "def watch(event):\n    pass\n"


def written(study):
    """Each result file's identity, which a new run changes."""
    files = [folder / "result.json" for folder in study.folders]
    return {(file, file.stat().st_mtime_ns) for file in files}


@pytest.mark.slow
def test_rows_are_ordinary_results_compared_with_the_plain_run(tmp_path):
    study = study_of(tmp_path, 'neighbor = [[2, 1], "none"]')
    objectives = [float(text) for text in column(study, "objective")]
    assert objectives == pytest.approx([best(spread), best()], rel=2e-4)
    assert column(study, "status") == ["optimal (restricted)", "optimal, baseline"]
    assert study.runs[0].gap == pytest.approx(100 * (best(spread) / best() - 1), abs=0.03)
    results = [load_result(folder) for folder in study.folders]
    assert [result.set_up.workers for result in results] == [1, 1]
    assert column(study, "nodes") == [str(result.nodes) for result in results]
    saved = 100 * (1 - results[0].seconds / results[1].seconds)
    assert study.runs[0].time_reduction == pytest.approx(saved)
    read_trace(study.folders[0])
    assert load_study(tmp_path / "out").table == study.table


@pytest.mark.slow
def test_only_what_is_missing_or_changed_in_content_runs_again(tmp_path):
    text = 'neighbor = "none"\n[[grid]]\n[[grid]]\nplugin_files = "own.py"\nobservers = "watch"\n'
    text = f"node_limit = 1\n{text}"  # a run at its limit is finished too
    (tmp_path / "own.py").write_text(WATCHER)
    seen = written(study_of(tmp_path, text))

    def new_runs(text=text, **how):
        now = written(study_of(tmp_path, text, **how))
        count = len(now - seen)
        seen.update(now)
        return count

    write_plan(tmp_path).write_text(f"# a comment\n{PLAN}")
    os.utime(tmp_path / "own.py", (1, 1))
    assert new_runs() == 0
    assert new_runs(text.replace('"none"', '["none", [2, 1]]')) == 2
    (tmp_path / "own.py").write_text(WATCHER.replace("pass", "return"))
    assert new_runs() == 1
    (load_study(tmp_path / "out").folders[0] / "result.json").unlink()
    assert new_runs() == 1
    (tmp_path / "tiny.toml").write_text(PLAN.replace("0.99", "0.9"))
    assert new_runs() == 2
    write_plan(tmp_path, replace(tiny().case, dose=tiny().case.dose * 1.01))
    assert new_runs() == 2
    assert new_runs(force=True) == 2


@pytest.mark.slow
def test_a_failed_run_and_a_limit_are_marked_rows(tmp_path, capsys):
    (tmp_path / "own.py").write_text("def broken(node):\n    raise KeyError('oops')\n")
    text = '[[grid]]\nplugin_files = "own.py"\nbranching = "broken"\n'
    text += '[[grid]]\nnode_limit = [2, "none"]'
    assert main(["study", str(write_study(tmp_path, text)), "--out", str(tmp_path / "out")]) == 1
    assert "oops" in capsys.readouterr().out
    study = load_study(tmp_path / "out")
    assert [text.split(",")[0] for text in column(study, "status")] == [
        "failed",
        "node limit",
        "optimal",
    ]
    assert [summary.solved for summary in study.summaries] == [0, 0, 1]


@pytest.mark.slow
def test_ctrl_c_loses_no_finished_run_and_finishes_no_other(tmp_path):
    (tmp_path / "own.py").write_text(
        "import os, signal, pathlib\n"
        "def stop(event):\n"
        "    once = pathlib.Path(__file__).with_name('stopped')\n"
        "    if type(event).__name__ == 'NodeDone' and not once.exists():\n"
        "        once.touch()\n"
        "        os.kill(os.getpid(), signal.SIGINT)\n"
    )
    text = 'plugin_files = "own.py"\nseed = [0, 1]\nobservers = ["none", "stop"]'
    assert main(["study", str(write_study(tmp_path, text)), "--out", str(tmp_path / "out")]) == 130
    stopped = load_study(tmp_path / "out")
    assert column(stopped, "status")[:2] == ["optimal, baseline", "interrupted"]
    assert stopped.unfinished == 3
    study = study_of(tmp_path, text)
    assert all(row.entry.solved for row in study.runs)
    assert study.runs[0].entry == stopped.runs[0].entry


@pytest.mark.slow
def test_a_plugin_file_that_changes_midway_is_not_stored_as_the_old_one(tmp_path):
    (tmp_path / "own.py").write_text(
        "def edit(event):\n    with open(__file__, 'a') as file:\n        file.write('#')\n"
    )
    study = study_of(tmp_path, 'plugin_files = "own.py"\nobservers = "edit"\nseed = [0, 1]')
    assert list(study.errors.values()) == ["a plug-in file or its data changed while the study ran"]


@pytest.mark.slow
def test_the_example_has_five_methods_on_two_instances():
    _, runs = read_study(Path(__file__).parents[3] / "examples" / "study.toml")
    assert [run.entry.settings["case"][:4] for run in runs] == ["head"] * 5 + ["lung"] * 5


def test_a_study_s_folder_may_move(tmp_path):
    case = "case = { voxels = 200, beamlet_size = 25, beams = 12 }"
    (tmp_path / "study.toml").write_text(f"{case}\nmax_beams = 3")
    run_study(tmp_path / "study.toml", tmp_path / "out")
    study = load_study(shutil.move(tmp_path / "out", tmp_path / "moved"))
    assert [(summary.runs, summary.solved) for summary in study.summaries] == [(1, 1)]
    assert load_result(study.folders[0]).objective == pytest.approx(best(), rel=2e-4)


def test_a_folder_in_use_or_of_a_newer_format_is_refused(tmp_path):
    study_of(tmp_path, "")
    with FileLock(tmp_path / "out" / ".lock"), pytest.raises(InputError, match="another study"):
        study_of(tmp_path, "")
    index = tmp_path / "out" / "study.json"
    index.write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="newer"):
        study_of(tmp_path, "")
    index.write_text(json.dumps({"format": 1, "runs": 3}))
    with pytest.raises(InputError, match="damaged"):
        load_study(tmp_path / "out")


@pytest.mark.slow
def test_compare_shows_what_differs(tmp_path, capsys):
    study = study_of(tmp_path, 'neighbor = ["none", [2, 1]]')
    assert main(["compare", *map(str, study.folders), "--format", "markdown"]) == 0
    lines = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    rows = {cells[0]: cells[1:] for cells in lines}
    assert rows["neighbor"] == ["none", "2,1"]
    assert "max_beams" not in rows
    assert float(rows["objective"][2]) == pytest.approx(100 * (best(spread) / best() - 1), abs=0.03)
    assert main(["compare", str(study.folder), str(study.folders[0])]) == 2


def test_a_changed_data_file_makes_its_runs_again(tmp_path):
    text = 'data_files = ["a.txt", "b.txt"]'
    keys = []
    for content in "1", "1", "2":
        (tmp_path / "a.txt").write_text("0")
        (tmp_path / "b.txt").write_text(content)
        [run] = read_study(write_study(tmp_path, text))[1]
        keys.append(run.entry.key)
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.slow
def test_starts_are_compared_by_their_plans_and_the_primal_integral(tmp_path):
    worst = max((value, beams) for beams, value in values().items() if value < math.inf)
    study = study_of(tmp_path, f'start = ["none", {list(worst[1])}]')
    columns = study.columns()
    worse = pytest.approx(100 * (worst[0] / best() - 1), rel=1e-3)
    assert columns["start_worse_by_percent"] == [None, worse]
    for found, integral in zip(columns["seconds_to_best"], columns["primal_integral"], strict=True):
        assert 0 < integral <= found + 1e-3 * max(columns["seconds"])
    assert len(read_study(write_study(tmp_path, "start = [1, 5, 9]"))[1]) == 1
    with pytest.raises(InputError, match="start names beam 13"):
        read_study(write_study(tmp_path, "start = [1, 13]"))


@pytest.mark.slow
def test_a_study_keeps_the_defaults_that_it_began_with_until_it_is_forced(tmp_path):
    [first] = study_of(tmp_path, 'branching = "dose-share"\nsubtrees = "never"').runs
    kept = study_of(tmp_path, "seed = [0, 1]").runs
    assert kept[0].entry == first.entry
    assert kept[1].entry.settings["subtrees"] == "never"
    for force in True, False:
        assert study_of(tmp_path, "", force=force).columns()["subtrees"] == ["auto"]


def test_compare_words_a_stopped_run_s_verdict_as_the_log_does():
    whole = solve(tiny(), one_worker())
    stopped = solve(tiny(neighbor=(3, 1)), one_worker(), Limits(nodes=3))
    table = side_by_side(whole, stopped, ("a", "b"))
    assert ("status", "optimal", "stopped at the node limit, under neighbor cuts", "") in table.rows
    assert "not those of a whole search" in table.note
