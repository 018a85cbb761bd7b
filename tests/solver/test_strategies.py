"""No choice of rule, accelerator or number of workers changes the answer."""

import pytest

from beamtree import Branch, Child
from beamtree.building.catalog import BUILT_IN
from tests.oracles import enumerated, random_problem
from tests.solver.checks import FEASIBLE, SEEDS, check_bounds, check_solves, run, within

pytestmark = pytest.mark.slow

ACCELERATORS = {
    "fixing": False,
    "tighten": False,
    "lazy_rows": False,
    "warm_starts": False,
    "pool": False,
    "heuristics": (),
}
PAIRS = [(rule, selector) for rule in BUILT_IN["branching"] for selector in BUILT_IN["selection"]]


def check(seed, bounding, **options):
    result, nodes = check_solves(random_problem(seed), bounding, enumerated(seed).best(), **options)
    check_bounds(nodes, enumerated(seed))
    assert not result.restricted
    return nodes


@pytest.mark.parametrize(("branching", "selection"), PAIRS)
def test_every_rule_with_every_selector(branching, selection, bounding):
    turn = PAIRS.index((branching, selection))
    check(SEEDS[turn % len(SEEDS)], bounding, branching=branching, selection=selection)


@pytest.mark.parametrize("off", [*([name] for name in ACCELERATORS), [*ACCELERATORS]], ids="+".join)
def test_accelerators_switched_off(off, bounding):
    for seed in SEEDS[:3]:
        check(seed, bounding, **{name: ACCELERATORS[name] for name in off})


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in ("heuristics", "separators", "cuts") for name in BUILT_IN[kind]],
)
def test_each_other_built_in_alone(kind, name, bounding):
    for seed in SEEDS[:3]:
        check(seed, bounding, **{kind: [name]})


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_two_workers(seed, bounding):
    check(seed, bounding, workers=2)


@pytest.mark.parametrize("seed", FEASIBLE)
def test_a_poor_first_plan(seed, bounding):
    check(seed, bounding, start=[beam + 1 for beam in enumerated(seed).ranking()[-1][1]])


def on_a_sum(node):
    """Split the sum over the next of three overlapping sectors; after them, one beam."""
    if node.depth < 3:
        sector = [beam for beam in range(2 * node.depth, 2 * node.depth + 3) if beam in node.free]
        if len(sector) > 1:
            return Branch.on_sum(sector, min(int(node.y[sector].sum()), len(sector) - 1))
    return Branch.on(node.free[0])


def three_ways(node):
    if len(node.free) < 2:
        return Branch.on(node.free[0])
    first, second = node.free[:2]
    return Branch([Child(on=[first]), Child(on=[second], off=[first]), Child(off=[first, second])])


@pytest.mark.parametrize("seed", FEASIBLE)
def test_branching_on_sums(seed, bounding):
    nodes = check(seed, bounding, branching=on_a_sum)
    assert any(node.branch and node.branch.rows for node in nodes)


@pytest.mark.parametrize("seed", FEASIBLE)
def test_branching_three_ways(seed, bounding):
    assert any(len(node.children) == 3 for node in check(seed, bounding, branching=three_ways))


def course(result, nodes):
    """All of a run but its times."""
    statistics = result.statistics
    tree = [(n.id, n.parent, n.branch, n.fate, n.bound, n.fixings, n.work) for n in nodes]
    counts = statistics.by_depth, statistics.work, statistics.candidates, statistics.candidate_work
    return tree, counts, result.bound, result.plan.intensity.tolist()


@pytest.mark.parametrize("branching", ["dose-share", "random"])
@pytest.mark.parametrize("seed", FEASIBLE[:2])
def test_one_seed_builds_one_tree(seed, branching, bounding):
    runs = [run(random_problem(seed), bounding, branching=branching, seed=7) for _ in range(2)]
    assert course(*runs[0]) == course(*runs[1])


def test_another_seed_builds_another_tree(bounding):
    runs = [run(random_problem(FEASIBLE[0]), bounding, branching="random", seed=s) for s in (1, 2)]
    assert course(*runs[0]) != course(*runs[1])


@pytest.mark.parametrize("seed", FEASIBLE)
def test_probes_are_valid_and_leave_no_mark(seed, bounding):
    probes = []

    def plain(node):
        return Branch.on(max(node.free, key=lambda beam: node.y[beam]))

    def probing(node):
        on, off, beam = set(node.on), set(node.off), node.free[-1]
        bounds = node.probe(Child(on=[beam]), Child(off=[beam]))
        probes.extend([(on | {beam}, off, bounds[0]), (on, off | {beam}, bounds[1])])
        return plain(node)

    runs = [run(random_problem(seed), bounding, branching=rule) for rule in (plain, probing)]
    assert probes and course(*runs[0]) == course(*runs[1])
    for on, off, bound in probes:
        assert bound <= enumerated(seed).best(within(on, off)) + 1e-5
