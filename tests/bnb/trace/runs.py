"""Knapsack searches that leave traces, and an independent check of what a node holds."""

import itertools

import numpy as np

from beamtree.bnb.plugins.branching import most_fractional
from beamtree.bnb.plugins.propagation import ReducedCostFixing, RowPropagator
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import Header
from beamtree.bnb.trace.writer import TraceWriter
from beamtree.bnb.tree import Branch, Child

AWKWARD = '=1+1,"[bold]<&lt;\\N\x1b\né'


def header_of(knapsack):
    return Header(knapsack.space.size, knapsack.space.rows, {"case": "knapsack"})


def traced(folder, knapsack, nodes=None, observers=(), **options):
    """The trace of a search, and the search."""
    with TraceWriter(folder / "trace.jsonl", header_of(knapsack)) as writer:
        search = knapsack.search(observers=[writer, *observers], **options)
        search.run(nodes)
    return read_trace(folder), search


def named(name, plugin):
    def renamed(node):
        return plugin(node)

    renamed.name = name
    return renamed


def four_ways(node):
    if len(node.free) < 2:
        return most_fractional(node)
    a, b = node.free[:2]
    return Branch([Child(on=[a, b]), Child([a], [b]), Child([b], [a]), Child(off=[a, b])])


def on_a_sum(node):
    total = node.y[:5].sum()
    if abs(total - round(total)) > 1e-6:
        return Branch.on_sum(range(5), int(total))
    return most_fractional(node)


def apart(a, b, valid=False, local=False):
    cut = Cut({a: 1, b: 1}, upper=1, valid=valid, local=local, name="pair")
    return named("apart", lambda node: [cut] if node.y[a] + node.y[b] > 1 + 1e-6 else [])


def all_sets(size):
    return [np.array(y) for y in itertools.product((0, 1), repeat=size)]


def numbers(y):
    return (np.flatnonzero(y) + 1).tolist()


def fits(child, y):
    rows_hold = all(row.violation(y, np.zeros(0)) <= 1e-9 for row in child.rows)
    return y[list(child.on)].all() and not y[list(child.off)].any() and rows_hold


SEARCHES = {
    "plain": {},
    "fixing": {"propagators": [ReducedCostFixing()], "batch": 3},
    "four ways": {"branching": four_ways},
    "sums": {"branching": on_a_sum},
    "stopped": {"nodes": 6, "batch": 3, "propagators": [ReducedCostFixing()]},
    "heuristic": {"heuristics": [lambda node: [[0], [0, 1]]]},
    "excluded": {"propagators": [RowPropagator([Row({0: 1, 1: 1}, upper=1)], "rule", False)]},
}
