import csv
import io
import re
import shutil
import subprocess
from collections import Counter
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest

from beamtree.bnb.events import Fate
from beamtree.bnb.io.text import escaped
from beamtree.bnb.plugins.branching import most_fractional
from beamtree.bnb.trace.export import export_trace
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import Header, TraceError
from beamtree.bnb.trace.writer import TraceWriter
from tests.bnb.knapsack import Knapsack
from tests.bnb.trace.runs import AWKWARD, SEARCHES, named, traced

KNAPSACK = Knapsack.random(1, size=7)
RUNS = {name: (KNAPSACK, options) for name, options in SEARCHES.items()} | {
    "runners-up": (KNAPSACK, {"keep": 4}),
    "awkward name": (KNAPSACK, {"branching": named(AWKWARD, most_fractional)}),
    "root is the plan": (Knapsack(np.ones(3), np.ones(3), 5), {}),
    "root is infeasible": (Knapsack(np.ones(3), np.ones(3), -1), {}),
}


@pytest.fixture(scope="module", params=[*RUNS, "killed at once"])
def trace(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    if request.param not in RUNS:
        TraceWriter(folder / "trace.jsonl", Header(3)).close()
        return read_trace(folder)
    knapsack, options = RUNS[request.param]
    return traced(folder, knapsack, **options)[0]


def edges(trace):
    return {(node.parent, node.id) for node in trace.nodes.values() if node.depth}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_draws_the_dot_file(trace):
    dot = export_trace(trace, "dot").encode()
    drawn = subprocess.run(["dot", "-Tsvg"], input=dot, capture_output=True, check=True)
    svg = ElementTree.fromstring(drawn.stdout)
    kinds = Counter(element.get("class") for element in svg.iter())
    assert (kinds["node"], kinds["edge"]) == (len(trace.nodes), len(edges(trace)))
    reasons = {escaped(node.reason) for node in trace.nodes.values() if node.reason}
    assert reasons <= {element.text for element in svg.iter()}


def test_graphml_reads_back(trace):
    graph = nx.parse_graphml(export_trace(trace, "graphml"), node_type=int)
    assert set(graph.edges) == edges(trace)
    assert dict(graph.nodes(data=True)) == {
        number: data | {"reason": escaped(data["reason"])}
        for number, data in trace.graph().nodes(data=True)
    }


def test_csv_has_exact_numbers_and_no_formula(trace):
    rows = list(csv.DictReader(io.StringIO(export_trace(trace, "csv"))))
    assert [float(row["bound"]) for row in rows] == trace.columns()["bound"]
    for row, reason in zip(rows, trace.columns()["reason"], strict=True):
        assert row["reason"] == ("'" + escaped(AWKWARD) if reason == AWKWARD else reason)


def test_vbc_makes_each_node_before_it_colours_it(trace):
    lines = export_trace(trace, "vbc").splitlines()
    assert lines[0] == "#TYPE: COMPLETE TREE"
    made, colours, incumbents = [], {}, []
    for line in lines[5:]:
        kind, fields = re.fullmatch(r"\d\d:\d\d:\d\d\.\d\d ([NPIUL]) (.*)", line).groups()
        if kind == "N":
            parent, node, colours[len(made) + 1] = map(int, fields.split())
            assert parent <= len(made) == node - 1
            made.append((parent, node))
        elif kind == "P":
            node, colour = map(int, fields.split())
            assert colours[node] == 3
            colours[node] = colour
        elif kind == "U":
            incumbents.append(float(fields))
    assert set(made[1:]) == edges(trace)
    fates, counts = trace.by_fate, Counter(colours.values())
    assert [counts[c] for c in (2, 3, 14)] == [fates[f] for f in ("branched", "open", "plan")]
    assert incumbents == pytest.approx([each.solution.objective for each in trace.incumbents])


@pytest.mark.filterwarnings("ignore")
def test_grumpy_loads_the_bak_file(trace):
    tree = pytest.importorskip("coinor.grumpy", reason="GrUMPy is not installed").BBTree()
    for line in export_trace(trace, "bak").splitlines():
        tree.ProcessLine(line)
    links = sum(max(len(node.children) - 2, 0) for node in trace.nodes.values())
    statuses = {number: tree.get_node_attr(number, "status") for number in tree.get_node_list()}
    assert len(statuses) == len(trace.nodes) + links
    assert Counter(statuses.values())["candidate"] == trace.by_fate[Fate.OPEN]
    for parent, number in edges(trace):
        while (number := tree.get_node_attr(number, "parent")) not in trace.nodes:
            pass
        assert number == parent
    assert tree._optimization_sense != "max"
    best = pytest.approx(trace.incumbents[-1].solution.objective) if trace.incumbents else None
    assert tree._incumbent_value == best


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(TraceError, match="the choices are dot, graphml"):
        export_trace(traced(tmp_path, KNAPSACK, nodes=1)[0], "png")
