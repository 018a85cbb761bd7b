import networkx as nx
import pandas as pd
import pytest

from beamtree.bnb.events import Fate
from beamtree.bnb.plugins.branching import most_fractional
from beamtree.bnb.trace.locate import Outcome
from beamtree.bnb.trace.records import TraceError
from beamtree.bnb.tree import Branch, Child
from tests.bnb.knapsack import Knapsack
from tests.bnb.trace.runs import SEARCHES, all_sets, apart, fits, named, numbers, traced

KNAPSACK = Knapsack.random(1, size=7)
FEASIBLE = [y for y in all_sets(7) if KNAPSACK.weights @ y <= KNAPSACK.capacity]


def ends(trace, y):
    """Every fixing and leaf that accounts for a set, found node by node."""
    found = []
    for node in trace.nodes.values():
        path = trace.path(node.id)
        reaches = all(fits(step.branch, y) for step in path[1:]) and all(
            y[fixing.binary] == fixing.value for step in path[:-1] for fixing in step.fixings
        )
        against = [fixing for fixing in node.fixings if y[fixing.binary] != fixing.value]
        if reaches and against:
            found.append((node.id, "fixing", against[0].reason))
        elif reaches and not node.children:
            found.append((node.id, node.fate.replace("plan", "solved"), node.reason))
    return found


@pytest.mark.parametrize("name", SEARCHES)
def test_leaves_and_fixings_cover_each_set_once_and_locate_finds_the_place(tmp_path, name):
    trace, search = traced(tmp_path, KNAPSACK, **SEARCHES[name])
    best = search.state.incumbents.best
    for y in all_sets(7):
        (end,) = ends(trace, y)
        location = trace.locate(indices=y.nonzero()[0])
        if KNAPSACK.weights @ y > KNAPSACK.capacity:
            assert location.outcome is Outcome.ROW
        elif best and numbers(y) == [i + 1 for i in best.selected]:
            assert location.outcome is Outcome.PLAN
        else:
            assert (location.node, location.outcome, location.source) == end


@pytest.mark.parametrize("local", [False, True])
def test_a_cut_is_named_for_the_sets_that_it_removes(tmp_path, local):
    a, b = traced(tmp_path, KNAPSACK)[0].incumbents[-1].solution.selected[:2]
    trace, _ = traced(tmp_path, KNAPSACK, separators=[apart(a, b, local=local)])
    cut = [y for y in FEASIBLE if trace.locate(indices=y.nonzero()[0]).outcome is Outcome.CUT]
    assert cut
    assert all(y[a] and y[b] for y in cut)
    text = trace.locate(indices=cut[0].nonzero()[0]).text
    assert "heuristic cut 'pair' that 'apart' added" in text
    assert f"y{a + 1} + y{b + 1} <= 1" in text


def test_a_branch_that_leaves_sets_out_is_named(tmp_path):
    rule = named("only on", lambda node: Branch([Child(on=[node.free[0]])], valid=False))
    location = traced(tmp_path, KNAPSACK, branching=rule)[0].locate([2])
    assert (location.outcome, location.node, location.source) == (Outcome.BRANCH, 1, "only on")


def test_a_set_is_open_while_one_of_two_overlapping_children_holds_it(tmp_path):
    def overlapping(node):
        if node.depth:
            return most_fractional(node)
        return Branch([Child(on=range(7)), Child(on=[0]), Child(off=[1]), Child(on=[1])])

    roomy = Knapsack(KNAPSACK.values, KNAPSACK.weights, KNAPSACK.weights.sum() - 0.1)
    trace, _ = traced(tmp_path, roomy, nodes=3, branching=overlapping)
    assert trace.nodes[3].fate is not Fate.OPEN
    assert trace.locate([1]).outcome is Outcome.OPEN


def test_sets_that_a_runners_up_branch_omits_count_as_solved(tmp_path):
    trace, search = traced(tmp_path, KNAPSACK, keep=4)
    locations = [trace.locate(indices=y.nonzero()[0]) for y in FEASIBLE]
    assert not {Outcome.BRANCH, Outcome.OPEN} & {location.outcome for location in locations}
    for solution in search.state.incumbents.solutions[1:]:
        assert trace.locate(indices=solution.selected).outcome is Outcome.SOLVED


def test_an_earlier_incumbent_is_remembered(tmp_path):
    trace, _ = traced(tmp_path, KNAPSACK, **SEARCHES["heuristic"])
    assert "it was the incumbent for a time" in trace.locate([1]).text


def test_graph_and_columns_hold_the_tree(tmp_path):
    trace, _ = traced(tmp_path, KNAPSACK, **SEARCHES["four ways"])
    graph, frame = trace.graph(), pd.DataFrame(trace.columns()).set_index("id")
    assert nx.is_arborescence(graph)
    assert nx.shortest_path_length(graph, 1) == frame["depth"].to_dict()
    assert dict(graph.nodes(data="bound")) == frame["bound"].to_dict()
    assert graph.edges[1, 3]["branch"] == frame["branch"][3] == "y1=1, y2=0"
    last = max(trace.nodes)
    assert [node.id for node in trace.path(last)] == nx.shortest_path(graph, 1, last)


def test_unknown_numbers_are_refused(tmp_path):
    trace, _ = traced(tmp_path, KNAPSACK, nodes=1)
    with pytest.raises(TraceError, match="no node 4"):
        trace.path(4)
    with pytest.raises(TraceError, match="no y0: numbers run 1 to 7"):
        trace.locate([0])
