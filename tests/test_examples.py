"""The examples run, and show what they say."""

import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def output_of(capsys):
    def run(name):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_branching_rule_finds_the_same_optimum(output_of):
    found = re.findall(r"optimal ([\d.]+)", output_of("branching_rule.py"))
    assert list(map(float, found)) == pytest.approx([float(found[0])] * 3, rel=2e-4)


def test_the_inequality_is_proved_and_raises_the_root_bound(output_of):
    text = output_of("valid_inequality.py")
    assert text.startswith("No counterexample.\n")
    plain, cut = re.findall(r"optimal ([\d.]+): root ([\d.]+)", text)
    assert float(cut[0]) == pytest.approx(float(plain[0]), rel=2e-4)
    assert float(cut[1]) > float(plain[1])


def test_the_trace_analysis_accounts_for_every_node(output_of):
    text = output_of("trace_analysis.py")
    counts = re.findall(r"[;,] (\d+) (?:branched|pruned|plan|infeasible)", text)
    assert f"in {sum(map(int, counts))} nodes" in text


@pytest.mark.slow
def test_annealing_ends_near_the_optimum_and_greedy_no_nearer(output_of, monkeypatch):
    monkeypatch.setattr("sys.argv", ["judge_heuristics.py", "lung-linear-2"])
    found = re.search(r"lung-linear-2 +(\S+) +(\S+)", output_of("judge_heuristics.py"))
    greedy, annealing = map(float, found.groups())
    assert annealing < 5
    assert annealing <= greedy < 100
