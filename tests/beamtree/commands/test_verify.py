import errno
import io
import json
import os
import shutil

import pytest

import beamtree
from beamtree.checker.proof_file import PROOF_FILE
from beamtree.cli import main
from beamtree.store.proof_writer import ProofWriter
from tests.beamtree.checker.runs import doctored_result
from tests.beamtree.tiny import FLAGS, best, one_worker, tiny

PLAN = 'case = "case.npz"\nmax_intensity = 35\n[structures]\n'
PLAN += "PTV = { min_dose = 50, max_dose = 70 }\nLiver = { weight = 1 }\n"


@pytest.fixture
def say(capfd, tmp_path, monkeypatch):
    """The exit code, the output and the errors of a command."""

    def run(*words):
        return main(words), *capfd.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


def solve(say, *flags):
    code, _, _ = say("solve", *FLAGS, "--max-beams", "3", "--workers", "1", "--out", "run", *flags)
    assert code == 0


def test_a_plain_run_is_verified_with_no_assumption(say):
    solve(say, "--proof")
    code, out, _ = say("verify", "run")
    assert code == 0 and "Checking the proof" in out and "at most 3 beams" in out
    assert out.splitlines()[-1].startswith(f"Verified: the plan at {best():#.7g} is optimal")
    assert say("verify", "run", "--quiet")[1].splitlines() == out.splitlines()[-1:]
    code, out, log = say("verify", "run", "--json")
    data = json.loads(out)
    assert (code, data["verified"], data["assumptions"], data["failure"]) == (0, True, [], None)
    assert best() * (1 - 1.01e-4) <= data["proved_bound"] <= best() and "Verified" in log


def test_assumptions_are_named_with_their_counts(say):
    solve(say, "--proof", "--neighbor", "2,1", "--keep-top", "9")
    assert "Verified, given 3 eliminated beams, 12 neighbor cuts: " in say("verify", "run")[1]


def test_a_false_claim_exits_with_1_and_names_the_step(say, tmp_path):
    solve(say, "--proof", "--node-limit", "12")
    assert "Verified: the run was stopped; its plan costs" in say("verify", "run")[1]
    with doctored_result(tmp_path / "run") as data:
        data["bound"] *= 1.001
    code, out, _ = say("verify", "run", "--quiet")
    assert code == 1 and out.startswith("Not verified: line ") and "the leaf" in out
    assert json.loads(say("verify", "run", "--json")[1])["verified"] is False


def test_no_proof_and_damage_exit_with_2(say, tmp_path):
    def refusal(*words):
        code, _, error = say(*words)
        assert code == 2
        return error

    assert "give --out" in refusal("solve", "--proof")
    assert "no run's result" in refusal("verify", "run")
    solve(say, "--proof")
    (tmp_path / "run" / PROOF_FILE).write_bytes(b"")
    assert "it is damaged" in refusal("verify", "run")
    solve(say, "--force")
    assert "the run has no proof" in refusal("verify", "run")
    with pytest.raises(beamtree.InputError, match="give out="):
        beamtree.solve(tiny(), proof=True)


def test_the_case_may_move_and_a_plan_file_must_be_the_runs(say, tmp_path):
    (tmp_path / "a").mkdir()
    beamtree.write_case(tiny().case, "a/case.npz")
    (tmp_path / "a/plan.toml").write_text(PLAN)
    assert say("solve", "a/plan.toml", "--max-beams", "3", "--out", "run", "--proof")[0] == 0
    shutil.move("a", "b")
    assert "give --case" in say("verify", "run")[2]
    assert [say("verify", "run", "--case", f"b/{f}")[0] for f in ("case.npz", "plan.toml")] == [
        0,
        0,
    ]
    assert beamtree.verify("run", tiny().case)
    (tmp_path / "b/plan.toml").write_text(PLAN.replace("70", "71"))
    assert "another prescription" in say("verify", "run", "--case", "b/plan.toml")[2]
    beamtree.write_case(tiny(seed=1).case, "b/case.npz")
    assert "another case" in say("verify", "run", "--case", "b/case.npz")[2]


def test_a_full_disk_ends_the_run_and_its_last_checkpoint_still_leads_to_a_proof(
    tmp_path, monkeypatch
):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def put(writer, data, put=ProofWriter._put):
        with monkeypatch.context() as patch:
            patch.setattr(writer, "_file", Full())
            put(writer, data)

    def fill(event):
        if isinstance(event, beamtree.NodeDone) and event.id > 4:
            monkeypatch.setattr(ProofWriter, "_put", put)

    strategy = one_worker(observers=[fill])
    result = beamtree.solve(tiny(), strategy, out=tmp_path, checkpoint_every=1e-9, proof=True)
    assert result.status == "error" and f"{PROOF_FILE}: cannot be written" in result.error
    monkeypatch.undo()
    assert beamtree.resume(tmp_path, strategy=one_worker()).status == "optimal"
    assert beamtree.verify(tmp_path)


def test_the_verdict_alone_states_the_whole_claim(say):
    solve(say, "--proof", "--require", "2", "--forbid", "4,5", "--top", "2", "--gap", "0.001")
    (line,) = say("verify", "run", "--quiet")[1].splitlines()
    assert "at most 3 beams, beam 2 required, beams 4 5 forbidden, to a gap of 0.001." in line
    assert "The plan has beams " in line and "The best 2 plans cost " in line


def test_strict_fails_if_anything_is_assumed(say):
    solve(say, "--proof")
    assert say("verify", "run", "--strict")[0] == 0
    solve(say, "--proof", "--neighbor", "2,1", "--force")
    code, out, _ = say("verify", "run", "--strict", "--quiet")
    assert code == 1 and out.startswith("Not verified: ") and "12 neighbor cuts" in out
