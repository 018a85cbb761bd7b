"""Full disks, file systems without locks, legacy encodings and moved files."""

import errno
import io
import json
import os
import shutil
import sys
from dataclasses import replace

import pytest

from beamtree import load_problem, solve, write_case
from beamtree.cli import main
from beamtree.commands import solve as solve_command
from tests.beamtree.studies.files import study_of, write_plan
from tests.beamtree.tiny import FLAGS, one_worker, tiny

SOLVE = ["solve", *FLAGS, "--max-beams", "3", "--workers", "1"]


class FullDisk(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_output_that_cannot_be_written_is_one_line_and_costs_no_result(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(sys, "stdout", FullDisk())
    assert main([*SOLVE, "--out", str(tmp_path)]) == 2
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "optimal"
    assert main(["trace", str(tmp_path), "--format", "csv"]) == 2
    line = "beamtree: the output cannot be written: No space left on device\n"
    assert capsys.readouterr().err == 2 * line


def test_lack_of_memory_is_one_line(monkeypatch, capsys):
    def run(_):
        raise MemoryError

    monkeypatch.setattr(solve_command, "run", run)
    assert main(SOLVE) == 2
    assert capsys.readouterr().err == "beamtree: there is not enough memory for this\n"


@pytest.mark.slow
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP])
def test_a_file_system_without_locks_is_used_with_a_note(tmp_path, monkeypatch, caplog, number):
    def flock(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    assert solve(tiny(), one_worker(), out=tmp_path / "run").status == "optimal"
    assert study_of(tmp_path, "node_limit = 1").unfinished == 0
    assert "start no other run" in caplog.text
    assert "start no other study" in caplog.text


def test_runs_whose_case_has_moved_are_compared_with_the_case_given(tmp_path, capsys):
    (tmp_path / "data").mkdir()
    problem = load_problem(write_plan(tmp_path / "data"))
    runs = [str(tmp_path / name) for name in "ab"]
    for max_beams, out in zip((3, 4), runs, strict=True):
        solve(replace(problem, max_beams=max_beams), one_worker(), out=out)
    shutil.move(tmp_path / "data", tmp_path / "moved")
    assert main(["compare", *runs]) == 2
    assert "its case is missing" in capsys.readouterr().err
    assert main(["compare", *runs, "--case", str(tmp_path / "moved" / "tiny.toml")]) == 0
    write_case(tiny(seed=1).case, tmp_path / "other.npz")
    assert main(["compare", *runs, "--case", str(tmp_path / "other.npz")]) == 2


def test_an_export_is_utf_8_with_its_own_line_ends_on_any_system(tmp_path, monkeypatch):
    run = str(tmp_path / "肝臓 α≤")
    solve(tiny(), one_worker(), out=run)
    written = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written, "cp1252", newline="\r\n"))
    assert main(["compare", run, run, "--format", "csv"]) == 0
    assert "肝臓 α≤".encode() in written.getvalue()
    assert b"\r\r" not in written.getvalue()


def test_a_study_takes_a_plug_in_file_on_another_drive(tmp_path, monkeypatch):
    def relpath(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    (tmp_path / "mine.py").write_text("")
    monkeypatch.setattr(os.path, "relpath", relpath)
    study = study_of(tmp_path, 'node_limit = 1\nplugin_files = "mine.py"')
    assert study.columns()["plugin_files"] == [str(tmp_path / "mine.py")]
