import errno
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from beamtree import (
    Branch,
    Cut,
    InputError,
    Limits,
    NodeDone,
    load_problem,
    load_result,
    read_trace,
    resume,
    solve,
    write_case,
)
from beamtree.cli import main
from beamtree.store import checkpoint
from tests.beamtree.killing import RUNS
from tests.beamtree.running.whole_runs import LARGE_TREE, assert_whole
from tests.beamtree.store.folders import contents
from tests.beamtree.tiny import FLAGS, best, one_worker, tiny

FEW = Limits(nodes=4)
KILLS = 20
TRACE_LINE = "beamtree.bnb.trace.writer._line"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_runs_killed_at_random_moments_resume_to_the_optimum(tmp_path):
    command = [sys.executable, "-m", "tests.beamtree.killing", tmp_path, str(KILLS)]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[3], timeout=300)
    folders = [tmp_path / str(seed) for seed in range(KILLS)]
    assert sum(not (folder / "result.json").exists() for folder in folders) > KILLS / 2
    for seed, folder in enumerate(folders):
        again = one_worker(**RUNS[seed % len(RUNS)][1])
        assert_whole(resume(folder, strategy=again, checkpoint_every=60), folder, best())


@pytest.mark.slow
@pytest.mark.parametrize(
    "rules, choices",
    [
        ({}, {"top": 3}),
        ({"keep_top": 8, "elimination_mode": "seed"}, {}),
        ({"keep_top": 8, "neighbor": (3, 1), "neighbor_mode": "lazy"}, {"branching": "random"}),
        ({"sbrt": "auto", "max_beams": 5}, {"heuristics": []}),
    ],
)
def test_a_run_in_many_sittings_equals_one_in_a_single(rules, choices, tmp_path):
    single = solve(tiny(**rules), one_worker(**choices))
    step = max(single.nodes // 4, 1)
    result = solve(tiny(**rules), one_worker(**choices), Limits(nodes=step), out=tmp_path)
    assert resume(tmp_path, seconds=1e-9).nodes == step
    assert read_trace(tmp_path).by_fate == load_result(tmp_path).statistics.by_fate
    while result.status == "node_limit":
        before, result = result, resume(tmp_path, nodes=step)
        assert before.nodes < result.nodes <= before.nodes + step
        assert result.seconds > before.seconds
    assert_whole(result, tmp_path, single.objective)
    objectives = [plan.objective for plan in single.plans]
    assert [plan.objective for plan in result.plans] == pytest.approx(objectives, rel=1e-4)
    assert (result.restrictions, result.notes) == (single.restrictions, single.notes)
    for fact in "eliminated", "sbrt", "sbrt_trials":
        assert getattr(result.set_up, fact) == getattr(single.set_up, fact)


def test_sigterm_saves_and_python_plugins_are_given_again(tmp_path):
    seen, calls = [], []

    def rule(node):
        seen.append(node.data.get("depth", -1) == node.depth - 1)
        node.data["depth"] = node.depth
        if len(seen) == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return Branch.on(node.free[0])

    def family(problem):
        calls.append(problem)
        return [Cut({len(calls): 1}, upper=0, valid=False)]

    strategy = one_worker(branching=rule, cuts=[family])
    assert solve(tiny(), strategy, out=tmp_path).status == "interrupted"
    before = contents(tmp_path)
    with pytest.raises(InputError, match="Python object"):
        resume(tmp_path)
    with pytest.raises(InputError, match=r"differs .* in branching"):
        resume(tmp_path, strategy=one_worker(cuts=[family]))
    assert contents(tmp_path) == before
    assert_whole(resume(tmp_path, strategy=strategy), tmp_path, best(lambda on: 2 not in on))
    assert all(seen)
    assert len(calls) == 1


def test_the_command_goes_on_and_then_only_repeats_the_result(tmp_path, capfd):
    start = ["solve", *FLAGS, "--max-beams", "3", "--out", str(tmp_path), "--json"]
    main([*start, "--node-limit", "3", "--memory-limit", "1M", "--checkpoint-every", "5"])
    assert json.loads(capfd.readouterr().out)["status"] == "node_limit"
    assert main(["resume", str(tmp_path), "--gap", "1e-6"]) == main(start) == 2
    assert "cannot prove" in capfd.readouterr().err
    assert main(["resume", str(tmp_path), "--json"]) == 0
    first, files = json.loads(capfd.readouterr().out), contents(tmp_path)
    assert first["objective"] == pytest.approx(best(), rel=1e-4)
    assert "Memory is short" in first["notes"][0]
    assert load_result(tmp_path).limits == Limits(memory=2**20)
    assert main(["resume", str(tmp_path), "--json"]) == 0
    assert (json.loads(capfd.readouterr().out), contents(tmp_path)) == (first, files)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda at: edit(at / "plan.toml", "= 60", "= 61"), "prescription .* has changed"),
        (lambda at: edit(at / "rules.py", "[0]", "[-1]"), "rules.py has changed"),
        (lambda at: write_case(tiny(seed=1).case, at / "case.npz"), "case.npz has changed"),
        (lambda at: (at / "run/trace.jsonl").write_text(""), "trace.jsonl: cannot be continued"),
        (lambda at: (at / "run/checkpoint.npz").unlink(), "checkpoint.npz is gone"),
    ],
)
def test_changed_files_are_refused_by_content(project, change, cause):
    plugin = ["--plugin", str(project / "rules.py"), "--branching", "first-free"]
    flags = ["--max-beams", "3", "--node-limit", "2", "--out", str(project / "run")]
    main(["solve", str(project / "plan.toml"), *flags, *plugin])
    edit(project / "plan.toml", "[structures]", "# a comment\n[structures]")
    assert resume(project / "run", nodes=1).nodes == 3
    change(project)
    before = contents(project / "run")
    with pytest.raises(InputError, match=cause):
        resume(project / "run")
    assert contents(project / "run") == before


def test_a_missing_damaged_or_newer_checkpoint_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no checkpoint"):
        resume(tmp_path / "nothing")
    solve(tiny(), one_worker(), FEW, out=tmp_path)
    path = tmp_path / "checkpoint.npz"
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for damaged in b"", whole[:-40], whole.replace(b'"last_id": ', b'"last_id":1'):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"checkpoint\.npz: it is damaged"):
            resume(tmp_path)
    np.savez(path, **arrays | {"whole/bound": arrays["whole/bound"][1:]})
    with pytest.raises(InputError, match=r"checkpoint\.npz: it is damaged"):
        resume(tmp_path)
    monkeypatch.setattr(checkpoint, "FORMAT", checkpoint.FORMAT + 1)
    solve(tiny(), one_worker(), FEW, out=tmp_path, force=True)
    monkeypatch.undo()
    with pytest.raises(InputError, match="newer"):
        resume(tmp_path)


def test_a_folder_in_use_is_not_resumed(tmp_path):
    result = solve(tiny(), one_worker(heuristics=[lambda node: resume(tmp_path)]), out=tmp_path)
    assert "another run is using" in result.error


def test_bad_input_in_set_up_leaves_a_new_folder_free(tmp_path):
    with pytest.raises(InputError, match="keeps no beam"):
        solve(tiny(eliminate=99), out=tmp_path)
    assert not contents(tmp_path)


@pytest.mark.parametrize("victim", ["checkpoint", "trace"])
def test_a_full_disk_loses_no_earlier_checkpoint(victim, tmp_path, monkeypatch):
    saved = []

    def full(file, *_, **__):
        saved.append((tmp_path / "checkpoint.npz").read_bytes())
        if victim == "checkpoint":
            file.write(b"PK half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill(event):
        if isinstance(event, NodeDone) and event.id > 4 and not saved:
            monkeypatch.setattr("numpy.savez" if victim == "checkpoint" else TRACE_LINE, full)

    strategy = one_worker(**LARGE_TREE, observers=[fill])
    with suppress(InputError):  # the result may not fit either
        solve(tiny(), strategy, Limits(nodes=12), out=tmp_path, checkpoint_every=1e-9)
    monkeypatch.undo()
    assert (tmp_path / "checkpoint.npz").read_bytes() == saved[0]
    assert_whole(resume(tmp_path, strategy=strategy, checkpoint_every=60), tmp_path, best())


def test_a_loaded_problem_answers_to_its_plan_file_until_it_is_changed(project):
    problem = load_problem(project / "plan.toml", 4)
    own = replace(problem, prescription=replace(problem.prescription, max_intensity=40))
    solve(replace(problem, max_beams=3), one_worker(), Limits(nodes=1), out=project / "loaded")
    solve(replace(own, max_beams=3), one_worker(), Limits(nodes=1), out=project / "own")
    edit(project / "plan.toml", "= 60", "= 61")
    with pytest.raises(InputError, match=r"prescription .* has changed"):
        resume(project / "loaded")
    assert resume(project / "own", nodes=1).nodes == 2


def test_a_report_goes_with_the_result_that_it_shows(tmp_path):
    report = tmp_path / "report.html"
    report.write_text("of no run here")
    solve(tiny(), one_worker(), FEW, out=tmp_path)
    assert report.exists()
    solve(tiny(), one_worker(), FEW, out=tmp_path, force=True)
    assert not report.exists()
    report.write_text("of four nodes")
    resume(tmp_path, nodes=1)
    assert not report.exists()


def test_a_run_that_was_copied_to_another_layout_goes_on(project, capfd):
    plugin = ["--plugin", str(project / "rules.py"), "--branching", "first-free"]
    flags = ["--max-beams", "3", "--node-limit", "2", "--out", str(project / "deep/er/run")]
    main(["solve", str(project / "plan.toml"), *flags, *plugin])
    (project / "copy").mkdir()
    for name in "deep/er/run", "rules.py", "case.npz":
        (project / name).rename(project / "copy" / Path(name).name)
    (project / "plan.toml").unlink()
    assert resume(project / "copy/run", nodes=1).nodes == 3
    (project / "copy/case.npz").rename(project / "renamed.npz")
    assert main(["resume", str(project / "copy/run")]) == 2
    assert "give --case" in capfd.readouterr().err
    assert main(["resume", str(project / "copy/run"), "--case", str(project / "renamed.npz")]) == 0
    result = load_result(project / "copy/run")
    assert result.objective == pytest.approx(solve(result.problem).objective, rel=1e-4)
