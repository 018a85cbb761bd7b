"""A plug-in's own bound prunes, fixes and screens, and everything says whose word it is."""

import math

import numpy as np
import pytest

import beamtree
from beamtree import Bound, Branch, Child, Limits, Strategy, solve
from tests.oracles import Enumeration, roomy_problem
from tests.solver.checks import check_bounds, check_solves, run
from tests.solver.mixed_problems import mixed_problem

PROBLEM = roomy_problem(1)
ORACLE = Enumeration(PROBLEM)
PLAIN = {"branching": "dose-share", "fixing": False}


def perfect(node):
    """The true best of the node."""
    on, off = set(node.on), set(node.off)
    yield Bound(ORACLE.best(lambda beams: on <= beams and not off & beams) - 1e-7)


def needs(beam):
    """A linear bound that holds everywhere: the optimum with this beam, and more without."""
    best, without = ORACLE.best() - 1e-7, ORACLE.best(lambda beams: beam not in beams) - 1e-7
    rise = min(without - best, 1e3)
    return Bound(best + rise, -rise * (np.arange(PROBLEM.case.beam_count) == beam))


def best_beams():
    return sorted(min(ORACLE.sets, key=ORACLE.value))


def test_a_plain_bound_prunes_and_is_traced_and_assumed(bounding, tmp_path):
    plain, _ = run(PROBLEM, bounding, **PLAIN)
    strategy = Strategy(bounding=bounding, propagators=[perfect], workers=1, **PLAIN)
    result = solve(PROBLEM, strategy, out=tmp_path, proof=True)
    assert result.objective == pytest.approx(ORACLE.best()) and result.nodes < plain.nodes
    nodes = beamtree.read_trace(tmp_path).nodes
    assert nodes[1].bound == pytest.approx(ORACLE.best()) and nodes[1].bound_source == "perfect"
    check_bounds(nodes.values(), ORACLE)
    verdict = beamtree.verify(tmp_path)
    assert verdict.verified and "perfect" in str(verdict)
    assert not beamtree.verify(tmp_path, strict=True).verified


def test_a_stopped_run_keeps_whose_word_its_bound_is(tmp_path):
    strategy = Strategy(propagators=[perfect], heuristics=(), workers=1, **PLAIN)
    stopped = solve(PROBLEM, strategy, Limits(nodes=1), out=tmp_path, proof=True)
    assert stopped.bound == pytest.approx(ORACLE.best())
    assert "perfect" in str(verdict := beamtree.verify(tmp_path)) and verdict.verified


def test_a_linear_bound_fixes_a_beam():
    """Without the best plan's most needed beam, the bound is above that plan's cost."""
    beam = max(best_beams(), key=lambda beam: needs(beam).constant)
    bound = needs(beam)
    weaker = Bound(bound.constant, 2 * bound.per_beam)  # so that it prunes nothing

    def linear(node):
        return [weaker]

    start = [each + 1 for each in best_beams()]
    options = {"propagators": [linear], "start": start, **PLAIN}
    _, nodes = check_solves(PROBLEM, "ascent", ORACLE.best(), **options)
    assert (beam, 1, "linear") in nodes[0].fixings


@pytest.mark.parametrize("local", [False, True])
def test_a_bound_given_once_screens_later_nodes_unless_it_is_local(local, bounding):
    beam = best_beams()[0]
    bound = needs(beam)
    weak = Bound(bound.constant - 0.3 * -bound.per_beam.sum(), bound.per_beam, local)

    def once(node):
        return [weak] if node.id == 1 else []

    def first(node):
        return Branch.on(beam if beam in node.free else node.free[0])

    options = {"propagators": [once], "branching": first, "fixing": False}
    screens = []

    def looking(node):
        screens.append(
            node.screen([[b for b in range(PROBLEM.case.beam_count) if b != beam][:2]])[0]
        )

    _, nodes = check_solves(PROBLEM, bounding, ORACLE.best(), heuristics=[looking], **options)
    check_bounds(nodes, ORACLE)
    assert (screens[0] >= weak.constant) != local


def test_the_debug_solution_blames_a_wrong_bound():
    def too_high(node):
        return [Bound(1.01 * ORACLE.best())]

    result = solve(PROBLEM, Strategy(propagators=[too_high]), debug_solution=solve(PROBLEM))
    assert "'too_high' gave the bound" in result.debug_solution


def test_a_bound_of_the_wrong_shape_is_the_plug_in_s_failure():
    result = solve(PROBLEM, Strategy(propagators=[lambda node: [Bound(0.0, [1.0, math.nan])]]))
    assert result.status == "error" and "finite numbers" in result.error


def lagrangian(node):
    """The safe bound, from nothing but what a plug-in sees."""
    rows, pi, columns = node.model_rows, node.row_duals, len(node.case.beamlet_beam)
    gain = node.max_intensity * np.minimum(node.cost - (pi @ rows.matrix)[: len(node.cost)], 0)
    constant = rows.constant + rows.conjugate(pi).sum() + gain[columns:].sum()
    return Bound(constant, np.bincount(node.case.beamlet_beam, gain[:columns]))


@pytest.mark.parametrize("problem", [PROBLEM, mixed_problem(0)], ids=["limits", "penalties"])
def test_probes_and_pruned_nodes_show_the_multipliers_of_their_bounds(problem, bounding):
    views = {"probed": [], "pruned": []}

    def watch(node):
        if node.id and node.bound >= node.cutoff:
            views["pruned"].append(node)
        elif node.id == 1:
            views["probed"] += node.relax(Child(on=node.free[:1]), Child(off=node.free[:1]))

    watch.after_bounding = watch.sees_pruned = True
    run(problem, bounding, propagators=[watch], **PLAIN)
    assert views["probed"] and views["pruned"]
    for view in views["probed"] + views["pruned"]:
        own, given = lagrangian(view).at(view)[0], view.dual_bound.at(view)[0]
        assert own >= given - 1e-6 * abs(given) and own <= view.bound + 1e-6 * abs(view.bound)
