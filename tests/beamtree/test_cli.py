import json
import os
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest

from beamtree import load_result, solve
from beamtree.building.catalog import BUILT_IN
from beamtree.cli import COMMANDS, main
from tests.beamtree.tiny import FLAGS, best, one_worker, tiny

SOLVE = ["solve", *FLAGS, "--max-beams", "3", "--workers", "1"]
PLUGINS = '''
import os
from dataclasses import dataclass
from beamtree import Branch, Cut

print("loading")

@dataclass
class Loud:
    """Shouts at the root."""

    def __call__(self, node):
        if node.id == 1:
            print("from Python")
            os.write(1, b"from below")
        return Branch.on(node.free[0])

def broken(node):
    return Branch.on(node.free[0] if node.id < 3 else 1 // 0)

def strong(node):
    return []

no_first = Cut({0: 1}, upper=0, valid=False)
'''


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUGINS)
    return lambda *words: (main(words), *capfd.readouterr())


def python(folder, *words, **environment):
    command = [sys.executable, *words]
    return subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True)


def test_the_log_and_the_summary(cli):
    code, out, err = cli(*SOLVE, "--top", "2", "--neighbor-set", "1-3:1")
    assert (code, err) == (0, "")
    assert "\x1b" not in out
    for part in "Plan ", "Chest wall", "50 to 60", "Rank", "pivots", "Optimal under neighbor cuts":
        assert part in out


def test_the_live_view_is_drawn_on_a_terminal(cli, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "Nodes/s" in cli(*SOLVE)[1]


def test_json_is_alone_whatever_a_plugin_prints(cli):
    code, out, err = cli(*SOLVE, "--json", "--plugin", "mine.py", "--branching", "Loud")
    data = json.loads(out)
    assert (code, data["format"], data["status"], data["restricted"]) == (0, 1, "optimal", False)
    assert data["objective"] == pytest.approx(best(), rel=2e-4)
    assert {"bound", "gap", "beams", "nodes", "seconds"} < set(data)
    assert all(text in err for text in ("loading", "from Python", "from below"))


def test_a_textbook_search_has_the_same_optimum(cli):
    data = json.loads(cli(*SOLVE, "--json", "--textbook", "--out", "run")[1])
    assert data["objective"] == pytest.approx(best(), rel=2e-4)
    stored = json.loads(Path("run/result.json").read_text())
    assert stored.items() >= data.items()
    assert stored["statistics"]["candidates"] == stored["statistics"]["work"]["iterations"] == 0


def test_a_failing_plugin_exits_2_with_its_traceback_and_the_files(cli):
    code, out, err = cli(*SOLVE, "--plugin", "mine.py", "--branching", "broken", "--out", "run")
    assert code == 2
    assert "'broken' failed at node" in err
    assert "1 // 0" in err
    assert "Stopped by an error" in out
    assert cli("trace", "run")[0] == 0


def test_no_plan_exits_1(cli):
    code, out, _ = cli("solve", *FLAGS, "--max-beams", "1", "--quiet")
    assert (code, out.splitlines()[0]) == (1, "Infeasible: no plan")


def test_ideal_with_a_sweep(cli):
    code, out, err = cli("ideal", *FLAGS, "--json", "--sweep", "liver,cord", "--steps", "2")
    data = json.loads(out)
    assert (code, len(data["shares"]), len(data["sweep"])) == (0, 12, 2)
    assert data["objective"] < best()
    assert "Ideal plan: objective" in err


def test_list_shows_every_rule_and_the_users_own(cli):
    out = cli("list", "--plugin", "mine.py")[1]
    assert all(f" {name} " in out for rules in BUILT_IN.values() for name in rules)
    assert "Shouts at the root." in out
    assert "y1 <= 0" in out
    assert "dataclass" not in out


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--max-beams 0", "at least 1"),
        ("--neighbor 3", "two numbers"),
        ("--neighbor-set 1,2", "beams and a limit"),
        ("--neighbor-set 1,40:1", "beam 40"),
        ("--eliminate 99", "keeps no beam"),
        ("--require 2 --forbid 1-3", "both required and forbidden"),
        ("--time-limit nan", "above 0"),
        ("--branching storng", "did you mean 'strong'"),
        ("--cuts target-cover", "belongs under separators"),
        ("--plugin absent.py", "absent.py: no such file"),
        ("--plugin mine.py --branching strong", "several plug-ins"),
        ("--out mine.py", "need a folder"),
        ("--debug-solution .", "result.json: no such file"),
        ("plan.toml", "take no plan file"),
    ],
)
def test_bad_input_is_one_line(cli, flags, cause):
    code, _, err = cli(*SOLVE, "--quiet", *flags.split())
    assert (code, err.count("\n")) == (2, 1)
    assert cause in err


def test_a_plugin_file_that_does_not_load_shows_its_own_line(cli):
    Path("bad.py").write_text("x = (\n")
    code, _, err = cli("list", "--plugin", "bad.py")
    assert code == 2
    assert "SyntaxError" in err
    assert "plugin_file.py" not in err


def test_a_structures_name_stays_text(capsys):
    problem, name = tiny(), "[/bold]\x1b:smile:"
    case, prescription = problem.case, problem.prescription
    case = replace(case, structures={**case.structures, name: case.structures["Cord"]}, name=name)
    goals = {**prescription.structures, name: prescription.structures["Cord"]}
    problem = replace(problem, case=case, prescription=replace(prescription, structures=goals))
    solve(problem, one_worker(), log=True)
    assert capsys.readouterr().out.count(r"[/bold]\x1b:smile:") == 2


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    docstring = import_module(f"beamtree.commands.{COMMANDS[name].module}").__doc__
    assert docstring.split()[0] in capsys.readouterr().out


def test_help_imports_nothing_heavy(tmp_path):
    done = python(tmp_path, "-X", "importtime", "-m", "beamtree", "--help")
    assert b"solve" in done.stdout
    assert b"numpy" not in done.stderr
    assert b"rich" not in done.stderr


@pytest.mark.slow
def test_a_users_own_modules_hide_none_of_ours(tmp_path):
    for name in "bnb", "cases", "cuts", "models":
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong one')")
    done = python(tmp_path, "-m", "beamtree", *SOLVE, PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, b"")
    assert python(tmp_path, "-c", "from beamtree import solve").returncode == 0


@pytest.mark.slow
def test_a_closed_pipe_costs_no_result(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "beamtree", *SOLVE, "--out", tmp_path]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.stderr == b""
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "optimal"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
@pytest.mark.parametrize("module", ["argparse", "numpy"])
def test_ctrl_c_during_the_first_imports_is_one_line(tmp_path, module):
    (tmp_path / f"{module}.py").write_text(
        "import signal\ntry: signal.raise_signal(signal.SIGINT)\n"
        "except KeyboardInterrupt: raise ImportError('as a C extension does')"
    )
    done = python(tmp_path, "-m", "beamtree", *SOLVE)
    assert (done.returncode, done.stderr) == (130, b"beamtree: interrupted\n")


@pytest.mark.slow
@pytest.mark.parametrize("text", [None, "max_bems = 3"])
def test_a_missing_file_or_a_bad_key_is_refused_before_the_solver_loads(tmp_path, text):
    if text:
        (tmp_path / "plan.toml").write_text(text)
    program = (
        "import sys; from beamtree.cli import main; code = main(['solve', sys.argv[1]]); "
        "print(code, *{'numba', 'highspy', 'networkx'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", program, tmp_path / "plan.toml"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "2\n"


def test_the_log_and_the_trace_say_what_cuts_did_and_that_they_restrict(tmp_path, capsys):
    flags = ["--max-beams", "3", "--workers", "1", "--neighbor", "3,1", "--neighbor-mode", "lazy"]
    assert main(["solve", *FLAGS, *flags, "--bounding", "lp", "--out", str(tmp_path)]) == 0
    statistics = load_result(tmp_path).statistics
    family, bounds = statistics.plugins["neighbor"], statistics.root_bounds
    assert family.binding
    assert bounds[-1] > bounds[0]
    rounds = ", ".join(f"{bound:#.7g}" for bound in bounds)
    log = " ".join(capsys.readouterr().out.split())
    assert f"neighbor in rounds {family.cuts} {family.binding} {family.violation:.4g}" in log
    assert f"By round {rounds}" in log
    assert main(["trace", str(tmp_path)]) == main(["trace", str(tmp_path), "--node", "1"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Status: optimal under neighbor cuts" in text
    assert f"Cuts from neighbor: {family.cuts}, {family.binding} ever binding" in text
    assert "from neighbor in round 1, violated by" in text


@pytest.mark.slow
def test_a_solve_imports_nothing_heavy_and_collects_its_garbage(tmp_path):
    (tmp_path / "own.py").write_text(
        "import gc, sys\n"
        "def watch(event):\n"
        "    if type(event).__name__ == 'Finished':\n"
        "        heavy = {'networkx', 'matplotlib', 'h5py', 'distributed', 'scipy.optimize'}\n"
        "        print('loaded:', *heavy & set(sys.modules))\n"
        "        assert gc.isenabled()\n"
    )
    flags = [*FLAGS, "--max-beams", "3", "--plugin", tmp_path / "own.py", "--observers", "watch"]
    command = [sys.executable, "-m", "beamtree", "solve", *flags, "--quiet"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "loaded:")
