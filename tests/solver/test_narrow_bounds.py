"""Column bounds stay narrow under plug-ins, until a heuristic cut needs more intensity."""

from dataclasses import replace

import pytest

import beamtree
from beamtree import Case, Cut, Goal, Limits, Penalty, Prescription, Problem, Strategy
from beamtree.building.catalog import Catalog
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import prepare
from tests.oracles import Enumeration
from tests.solver.checks import check_result, run
from tests.solver.mixed_problems import mixed_problem


def squared_problem():
    goals = {
        "Target": Goal(squared_deviation=Penalty(50, 100)),
        "Body": Goal(squared_overdose=Penalty(15, 1), weight=1),
        "Organ": Goal(weight=1),
    }
    return Problem(mixed_problem(1).case, Prescription(goals), max_beams=2)


def bounds_and_tree(bounding, **options):
    prepared = prepare(
        squared_problem(), strategy := Strategy(**options), Catalog(strategy), Monitor()
    )
    _, nodes = run(squared_problem(), bounding, **options)
    return prepared.data.model.x_upper.tolist(), [
        (node.id, node.fate, node.bound) for node in nodes
    ]


@pytest.mark.parametrize("kind", ["separators", "cuts"])
def test_a_plug_in_that_gives_nothing_changes_nothing(kind, bounding):
    assert bounds_and_tree(bounding, **{kind: [lambda node: []]}) == bounds_and_tree(bounding)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cut",
    [
        Cut(x={0: 1, 1: 1}, lower=0, valid=True),
        Cut({0: 1, 1: 1}, upper=1, valid=False),
        Cut(x={0: 1}, upper=5, valid=False),
    ],
    ids=["valid", "on y", "for less intensity"],
)
def test_a_cut_that_needs_no_intensity_leaves_the_column_bounds(cut):
    plain = bounds_and_tree("lp")[0]
    assert bounds_and_tree("lp", cuts=[cut])[0] == plain
    result, _ = run(squared_problem(), "lp", separators=[lambda node: [cut]])
    assert not result.set_up.wide_bounds
    check_result(squared_problem(), result, Enumeration(squared_problem(), [cut]).best())


NEEDY = Cut(x={0: 1, 1: 1}, lower=400, valid=False)


def from_call(first, cut):
    calls = []

    def late(node):
        calls.append(node.id)
        return [cut] * (len(calls) >= first)

    return late


@pytest.mark.parametrize("first", [1, 4])
def test_a_separated_cut_that_needs_intensity_widens_them(first, bounding, tmp_path):
    problem = squared_problem()
    strategy = Strategy(bounding=bounding, workers=1, separators=[from_call(first, NEEDY)])
    result = beamtree.solve(problem, strategy, out=tmp_path, proof=True)
    check_result(problem, result, Enumeration(problem, [NEEDY]).best())
    assert result.set_up.wide_bounds and "wider bounds" in " ".join(result.notes)
    assert beamtree.verify(tmp_path).verified


def test_so_does_a_local_one_and_one_among_the_kept_beams(bounding):
    problem = replace(squared_problem(), keep_top=4, elimination_mode="seed")
    optimum = Enumeration(problem, [NEEDY]).best()
    check_result(problem, run(problem, bounding, separators=[from_call(1, NEEDY)])[0], optimum)
    at_root = [lambda node: [replace(NEEDY, local=True)] * (node.id == 1)]
    check_result(problem, run(squared_problem(), bounding, separators=at_root)[0], optimum)


def test_so_does_one_that_comes_only_as_the_search_ends():
    """One node decides the search, and the second column reaches no target."""
    case = Case.from_matrix([[1, 0], [0.2, 1]], [0, 0], {"PTV": [0], "Organ": [1]})
    goals = {"PTV": Goal(min_dose=50), "Organ": Goal(weight=1)}
    problem, cut = Problem(case, Prescription(goals, 100), 1), Cut(x={1: 1}, lower=7, valid=False)
    result, _ = run(problem, "lp", separators=[from_call(2, cut)], heuristics=[])
    check_result(problem, result, 17)


def needy(node):
    return [NEEDY]


def test_a_resumed_run_keeps_the_wider_bounds(tmp_path):
    problem, strategy = (
        squared_problem(),
        Strategy(bounding="lp", workers=1, separators=[needy], top=3),
    )
    stopped = beamtree.solve(problem, strategy, Limits(nodes=3), out=tmp_path, proof=True)
    assert (stopped.status, stopped.nodes) == ("node_limit", 3)
    result = beamtree.resume(tmp_path, strategy=strategy)
    check_result(problem, result, Enumeration(problem, [NEEDY]).best())
    assert beamtree.verify(tmp_path).verified
