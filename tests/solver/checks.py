"""What every result must satisfy."""

import math

import numpy as np
import pytest

import beamtree
from beamtree.bnb.events import Fate, NodeDone
from tests.oracles import judge

SEEDS = range(16)
FEASIBLE = (0, 4, 15, 6)
NOISE = 1e-6  # of the oracles' own LPs


def run(problem, bounding, gap=1e-4, **options):
    """The result, and the nodes in the order in which they met their fate."""
    events = []
    options = {"workers": 1, "bounding": bounding, "observers": [events.append], **options}
    result = beamtree.solve(problem, beamtree.Strategy(**options), beamtree.Limits(gap=gap))
    return result, [event for event in events if isinstance(event, NodeDone)]


def check_solves(problem, bounding, optimum, gap=1e-4, **options):
    result, nodes = run(problem, bounding, gap, **options)
    check_result(problem, result, optimum, gap)
    return result, nodes


def check_result(problem, result, optimum, gap=1e-4):
    assert result.error is None
    if optimum == math.inf:
        assert (result.status, result.plan) == ("infeasible", None)
        return
    noise = NOISE * max(abs(optimum), 1)
    assert result.status == "optimal"
    assert optimum - noise <= result.objective <= optimum + gap * abs(result.objective) + noise
    assert result.objective - gap * abs(result.objective) - noise <= result.bound <= optimum + noise
    for plan in result.plans:
        check_plan(problem, plan)


def check_plan(problem, plan):
    case, most = problem.case, problem.prescription.max_intensity
    objective, excess = judge(case, problem.prescription, plan.intensity)
    assert excess <= 1e-5
    assert plan.objective == pytest.approx(objective, rel=1e-9, abs=1e-9)
    assert plan.dose == pytest.approx(case.dose @ plan.intensity)
    assert len(plan.beams) <= problem.max_beams
    assert set(problem.require) <= set(plan.beams) and not set(problem.forbid) & set(plan.beams)
    assert not plan.intensity[~np.isin(case.beamlet_beam + 1, plan.beams)].any()
    assert plan.intensity.min() >= 0
    if most is not None:
        by_column = np.broadcast_to(most, case.beam_count)[case.beamlet_beam]
        assert np.all(plan.intensity <= by_column * (1 + 1e-9))


def within(on, off):
    """A test of whether a beam set lies below a node with these fixings."""
    return lambda beams: beams.issuperset(on) and beams.isdisjoint(off)


def holds(row, beams):
    """Whether a beam set meets a row on y."""
    return row.lower - 1e-9 <= sum(row.y.get(beam, 0) for beam in beams) <= row.upper + 1e-9


def check_bounds(nodes, oracle, allows=lambda beams: True):
    """No node's bound exceeds the true best of the beam sets below it."""
    below = {0: set(filter(allows, oracle.sets))}
    for node in sorted(nodes, key=lambda node: node.id):
        branch = node.branch or beamtree.Child()
        on = {*branch.on, *(fixing.binary for fixing in node.fixings if fixing.value)}
        off = {*branch.off, *(fixing.binary for fixing in node.fixings if not fixing.value)}
        fixed = filter(within(on, off), below[node.parent])
        below[node.id] = {beams for beams in fixed if all(holds(r, beams) for r in branch.all_rows)}
        best = oracle.best(below[node.id].__contains__)
        assert node.bound <= best + NOISE * max(abs(best), 1), f"node {node.id}"
        assert node.fate is not Fate.INFEASIBLE or best == math.inf, f"node {node.id}"
