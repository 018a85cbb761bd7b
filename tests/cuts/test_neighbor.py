from dataclasses import replace

import pytest

import beamtree
from beamtree.cuts.neighbor import neighbor_cuts
from tests.cuts.problems import tiny_problem


def test_cuts_are_heuristic_and_neither_redundant_nor_repeated():
    cuts = neighbor_cuts([((0, 1, 2), 2), ((3, 4), 2), ((0, 1, 2), 2), ((5,), 0)])
    assert [(cut.y, cut.upper) for cut in cuts] == [({0: 1, 1: 1, 2: 1}, 2), ({5: 1}, 0)]
    assert not any(cut.valid for cut in cuts)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["rows", "prune", "lazy"])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_every_mode_finds_the_best_pair_that_the_cuts_allow(seed, mode):
    problem, strategy = tiny_problem(seed), beamtree.Strategy(workers=1)
    # Of six beams in a ring, at most one of any three in a row leaves the opposed pairs.
    others = [[b for b in range(1, 7) if b % 3 != rest] for rest in range(3)]
    pairs = [beamtree.solve(replace(problem, forbid=beams), strategy) for beams in others]
    result = beamtree.solve(replace(problem, neighbor=(3, 1), neighbor_mode=mode), strategy)
    assert result.objective == pytest.approx(min(r.objective for r in pairs if r.plan), rel=1e-4)
    assert result.restrictions == ("neighbor",)
