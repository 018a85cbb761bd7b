import numpy as np
import pytest

from beamtree.bnb.events import BoundMoved, CutAdded, Fate, NewIncumbent, NodeDone
from beamtree.bnb.limits import Clock, Status
from beamtree.bnb.plugins import branching, selection
from beamtree.bnb.plugins.api import Fix, Prune
from beamtree.bnb.plugins.propagation import ReducedCostFixing, RowPropagator
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.tree import Branch, Child
from tests.bnb.knapsack import Knapsack


def nodes_of(events):
    return [event for event in events if isinstance(event, NodeDone)]


def shape_of(events):
    return [(node.id, node.parent, node.fate, node.bound) for node in nodes_of(events)]


def three_ways(node):
    first, *rest = node.free
    if not rest:
        return Branch.on(first)
    return Branch([Child(on=[first]), Child([rest[0]], [first]), Child(off=[first, rest[0]])])


def on_a_sum(node):
    total = node.y[:5].sum()
    if abs(total - round(total)) > 1e-6:
        return Branch.on_sum(range(5), int(total))
    return branching.most_fractional(node)


RULES = [
    branching.most_fractional,
    branching.at_random,
    branching.pseudo_cost,
    branching.Strong(),
    branching.Reliability(),
    three_ways,
    on_a_sum,
]
SELECTORS = [
    selection.best_bound,
    selection.depth_first,
    selection.breadth_first,
    selection.best_estimate,
    selection.plunging,
]


@pytest.mark.parametrize("rule", range(len(RULES)))
@pytest.mark.parametrize("selector", range(len(SELECTORS)))
def test_finds_the_enumerated_optimum(rule, selector):
    knapsack, events = Knapsack.random(seed=10 * rule + selector, size=8), []
    end = knapsack.search(
        batch=1 + 2 * (selector % 2),
        branching=RULES[rule],
        selection=SELECTORS[selector],
        propagators=[ReducedCostFixing()],
        observers=[events.append],
    ).run()
    best = knapsack.objectives()[0]
    assert (end.status, end.objective) == (Status.OPTIMAL, pytest.approx(best))
    assert all(event.bound <= best + 1e-9 for event in events if isinstance(event, BoundMoved))


@pytest.mark.parametrize("seed", range(4))
def test_keeps_the_best_few(seed):
    knapsack = Knapsack.random(seed)
    search = knapsack.search(keep=6, propagators=[ReducedCostFixing()])
    assert search.run().status is Status.OPTIMAL
    found = [solution.objective for solution in search.state.incumbents.solutions]
    assert found == pytest.approx(knapsack.objectives()[:6])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("how", ["propagator", "global cut", "local cut"])
def test_a_heuristic_rule_gives_the_restricted_optimum(seed, how):
    knapsack = Knapsack.random(seed)
    free = knapsack.search()
    free.run()
    a, b = free.state.incumbents.best.selected[:2]

    def apart(node):
        if node.y[a] + node.y[b] > 1 + 1e-6:
            yield Cut({a: 1, b: 1}, upper=1, valid=False, local=how == "local cut")

    if how == "propagator":
        rule = RowPropagator([Row({a: 1, b: 1}, upper=1)], "apart", valid=False)
        search = knapsack.search(propagators=[rule])
    else:
        search = knapsack.search(separators=[apart], batch=3)
    assert search.run().objective == pytest.approx(
        knapsack.objectives(lambda y: y[a] + y[b] < 2)[0]
    )
    assert search.state.restrictions == {"apart"}


def test_duplicate_cuts_are_filed_once():
    def multiples(node):
        return [Cut(dict.fromkeys(range(9), k), upper=8 * k, valid=True) for k in (1, 2)]

    events = []
    Knapsack.random(0).search(separators=[multiples], observers=[events.append]).run()
    assert sum(isinstance(event, CutAdded) for event in events) == 1


def test_a_heuristic_gets_the_credit_and_its_infeasible_sets_are_dropped():
    def guess(node):
        return [range(9), [0]]

    events = []
    search = Knapsack.random(0).search(heuristics=[guess], observers=[events.append])
    search.run()
    first = next(event for event in events if isinstance(event, NewIncumbent))
    assert (first.source, first.solution.selected, first.node) == ("guess", (0,), 1)
    assert search.state.statistics.plugins["guess"].plans == 1
    assert search.state.statistics.candidates == 1


def test_a_node_limit_leaves_a_valid_bound_and_a_state_that_goes_on():
    knapsack, events = Knapsack.random(1), []
    search = knapsack.search(batch=4, observers=[events.append])
    end = search.run(nodes=5)
    assert (end.status, search.state.statistics.nodes) == (Status.NODE_LIMIT, 5)
    assert end.bound <= knapsack.objectives()[0]
    assert sum(node.fate is Fate.OPEN for node in nodes_of(events)) == len(search.state.open) > 0
    resumed = knapsack.search(state=search.state).run()
    assert resumed.objective == pytest.approx(knapsack.objectives()[0])


def test_an_interrupt_stops_the_search():
    clock = Clock()
    end = Knapsack.random(1).search(clock=clock, observers=[lambda _: clock.interrupt()]).run()
    assert end.status is Status.INTERRUPTED


def test_no_solution_is_infeasible():
    end = Knapsack(np.ones(3), np.ones(3), -1).search().run()
    assert (end.status, end.objective, end.bound) == (Status.INFEASIBLE, None, None)


def test_probes_change_nothing():
    def probing(node):
        node.probe(*(Child(on=[i]) for i in node.free))
        return branching.most_fractional(node)

    plain, probed = [], []
    Knapsack.random(2).search(observers=[plain.append]).run()
    Knapsack.random(2).search(branching=probing, observers=[probed.append]).run()
    assert shape_of(plain) == shape_of(probed)


def test_children_inherit_a_copy_of_the_data():
    seen = []

    def counting(node):
        seen.append((node.depth, node.data.get("above", 0)))
        node.data["above"] = node.data.get("above", 0) + 1
        return branching.most_fractional(node)

    Knapsack.random(2).search(branching=counting).run()
    assert len(seen) > 3
    assert all(depth == above for depth, above in seen)


def write_to_y(node):
    node.y[0] = 1


@pytest.mark.parametrize(
    ("plugins", "message"),
    [
        ({"branching": lambda node: 1 / 0}, "ZeroDivisionError"),
        ({"branching": lambda node: 3}, "not a Branch"),
        ({"branching": lambda node: Branch.on(99)}, "no y[99]"),
        ({"branching": lambda node: Branch.on(-1)}, "no y[-1]"),
        ({"branching": lambda node: Branch([Child()])}, "equals its parent"),
        ({"branching": lambda node: Branch.on_sum(range(9), 20)}, "equals its parent"),
        ({"branching": lambda node: Branch([Child(on=[0])])}, "no child holds y[0]=0"),
        ({"branching": write_to_y}, "read-only"),
        ({"selection": lambda nodes: None}, "not a Node"),
        ({"separators": [lambda node: [Cut({0: np.nan}, upper=1, valid=True)]]}, "is nan"),
        ({"separators": [lambda node: [Cut({9: 1}, upper=1, valid=True)]]}, "no y[9]"),
        ({"propagators": [lambda node: [Fix(0, 2)]]}, "cannot be fixed to 2"),
        ({"propagators": [lambda node: [Prune(np.nan)]]}, "does not reach the cutoff"),
        ({"propagators": [lambda node: node.y]}, "after_bounding"),
        ({"heuristics": [lambda node: [[12]]]}, "no y[12]"),
        ({"observers": [lambda event: event.nothing]}, "AttributeError"),
    ],
)
def test_a_faulty_plugin_ends_the_run_and_is_named(plugins, message):
    knapsack = Knapsack.random(0)
    end = knapsack.search(**plugins).run()
    assert end.status is Status.ERROR
    assert message in end.error
    assert "<lambda>" in end.error or "write_to_y" in end.error
    assert end.bound <= knapsack.objectives()[0]
