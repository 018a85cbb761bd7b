import argparse
import re
from dataclasses import replace

import pytest

from beamtree.bnb.io.text import escaped
from beamtree.bnb.plugins.branching import most_fractional
from beamtree.bnb.rows import Cut
from beamtree.bnb.trace.export import FORMATS, export_trace
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import Header
from beamtree.bnb.trace.writer import TraceWriter
from beamtree.bnb.tree import Child
from beamtree.cases.errors import InputError
from beamtree.commands import trace as command
from tests.bnb.knapsack import Knapsack
from tests.bnb.trace.runs import AWKWARD, apart, named, traced


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    rule = named(AWKWARD, most_fractional)
    traced(folder, Knapsack.random(1, size=7), branching=rule, separators=[apart(0, 1)])
    return folder


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")

    def run(*words):
        parser = argparse.ArgumentParser()
        command.add_arguments(parser)
        assert command.run(parser.parse_args(map(str, words))) == 0
        return capsys.readouterr().out

    return run


def shown_nodes(output):
    return [int(number) for number in re.findall(r"^\W*#(\d+) ", output, re.MULTILINE)]


def test_prints_a_small_tree_whole_and_names_as_text(run, folder):
    output = run(folder)
    assert sorted(shown_nodes(output)) == sorted(read_trace(folder).nodes)
    assert "Status: optimal" in output
    assert f"branched by {escaped(AWKWARD)}" in output
    assert "\x1b" not in output


def test_an_export_may_stop_at_a_depth(run, folder):
    top = [node.id for node in read_trace(folder).nodes.values() if node.depth <= 1]
    lines = run(folder, "--format", "csv", "--depth", 1).splitlines()[1:]
    assert [int(line.split(",")[0]) for line in lines] == sorted(top)
    assert run(folder, "--format", "dot", "--depth", 1).count("->") == len(top) - 1


def test_a_depth_limit_counts_what_it_hides(run, folder):
    output = run(folder / "trace.jsonl", "--depth", 1)
    hidden = sum(map(int, re.findall(r"(\d+) more below", output)))
    assert (shown_nodes(output), 3 + hidden) == ([1, 2, 3], len(read_trace(folder).nodes))


def test_explains_a_node(run, folder):
    trace = read_trace(folder)
    number = min(trace.cuts)
    output = run(folder, "--node", number)
    assert f"{trace.nodes[number].bound:.9g}, the exact relaxation" in output
    assert "pair: y1 + y2 <= 1 (heuristic, global, from apart in round 1, violated by" in output
    assert shown_nodes(output)[0] == number
    (off,) = trace.nodes[3].branch.off
    assert re.search(rf"Beams off +{off + 1}\b", run(folder, "--node", 3))


def test_tells_what_became_of_a_set(run, folder):
    best = read_trace(folder).incumbents[-1].solution
    assert "it is the plan" in run(folder, "--beams", " ".join(str(i + 1) for i in best.selected))
    assert "Beam set 1, 2: it breaks the global heuristic cut" in run(folder, "--beams", "2, 1")
    assert "it breaks the row" in run(folder, "--beams", "1,2,3,4,5,6,7")


@pytest.mark.parametrize("name", FORMATS)
def test_exports_by_suffix_or_format(run, folder, tmp_path, name):
    expected = export_trace(read_trace(folder), name)
    run(folder, "--export", tmp_path / f"tree.{name.upper()}")
    run(folder, "--export", tmp_path / "tree.txt", "--format", name)
    assert {path.read_text("utf-8") for path in tmp_path.iterdir()} == {expected}
    assert run(folder, "--format", name) == expected


def test_replaces_a_file_only_by_force_and_never_the_trace(run, folder, tmp_path):
    target = tmp_path / "tree.dot"
    target.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run(folder, "--export", target)
    assert target.read_text() == "mine"
    run(folder, "--export", target, "--force")
    assert target.read_text("utf-8").startswith("digraph")
    with pytest.raises(InputError, match="the trace itself"):
        run(folder, "--export", folder / "trace.jsonl", "--format", "csv", "--force")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--node 0", "no node 0"),
        ("--beams 8", "no beam 8: numbers run 1 to 7"),
        ("--beams 1,x", "takes numbers"),
        ("--beams ,", "takes numbers"),
        ("--depth -1", "0 or more"),
        ("--export tree.png", "or give --format"),
        ("--format csv --node 1", "whole tree"),
        ("--format bak --depth 1", "replays a whole search"),
    ],
)
def test_bad_options_are_input_errors(run, folder, words, message):
    with pytest.raises(InputError, match=message):
        run(folder, *words.split())


def test_a_folder_without_a_trace_is_an_input_error(run, tmp_path):
    with pytest.raises(InputError, match=r"trace\.jsonl: no such file"):
        run(tmp_path)


@pytest.mark.slow
def test_a_tree_deeper_than_the_recursion_limit(run, folder, tmp_path):
    root, depth, child = read_trace(folder).nodes[1], 1500, Child(off=[0])
    with TraceWriter(tmp_path / "trace.jsonl", Header(7)) as writer:
        for n in range(1, depth + 1):
            writer(replace(root, id=n, parent=n - 1, depth=n - 1, children=((n + 1, child),)))
    assert "killed" in run(tmp_path)
    assert shown_nodes(run(tmp_path)) == list(range(1, 14))
    assert shown_nodes(run(tmp_path, "--depth", 100)) == list(range(1, 102))
    assert f"open node {depth + 1} holds it" in run(tmp_path, "--beams", 2)
    for name in FORMATS:
        assert str(depth + 1) in run(tmp_path, "--format", name)


def test_a_cut_that_the_point_met_has_a_slack(run, tmp_path):
    def loose(node):
        return [Cut({0: 1}, upper=1.5, valid=True)]

    traced(tmp_path, Knapsack.random(1, size=7), separators=[loose])
    slack = 1.5 - read_trace(tmp_path).nodes[1].y[0]
    assert f"with a slack of {slack:.4g}" in run(tmp_path, "--node", 1)
