"""Branches that share a group's count between two parts."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import beamtree
from beamtree import Branch
from beamtree.checker.beam_sets import BeamSets, Child, Groups, Linear, Region
from tests.beamtree.checker.agreement import check_both_agree
from tests.beamtree.checker.doctoring import check_refused, nodes
from tests.beamtree.checker.runs import assumptions, doctored_proof, proved, read_records
from tests.beamtree.tiny import tiny
from tests.solver.mixed_problems import mixed_problem

NONE = frozenset()


def halves(node):
    crowded = (node.split(own[: len(own) // 2]) for own, room in node.groups if len(own) > room)
    return next(crowded, None) or Branch.on(node.free[0])


def halves_then_a_beam(node):
    """Each child of a split is split again, on one beam."""
    children, beam = halves(node).children, node.free[0]
    if not children[0].counts:
        return Branch(children)
    on = [replace(child, on=[beam]) for child in children if beam not in child.off]
    return Branch([*on, *(replace(child, off=[*child.off, beam]) for child in children)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (tiny, {}),
        (lambda: tiny(4, require=[2], forbid=[7]), {"top": 3}),
        (tiny, {"branching": halves_then_a_beam}),
        (tiny, {"bounding": "lp"}),
        (lambda: mixed_problem(0), {}),
        (lambda: mixed_problem(3), {"top": 2}),
    ],
)
def test_a_search_on_groups_verifies_with_no_assumption(problem, options, tmp_path):
    proved(problem(), tmp_path, **{"bounding": "ascent", "branching": halves} | options)
    assert any("parts" in record for record in read_records(tmp_path))
    assert assumptions(tmp_path) == {}
    check_both_agree(tmp_path)


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        (lambda root: root["children"][0]["count"].__setitem__(1, 4), "more than its group's room"),
        (lambda root: root["children"][0]["off"].append(root["parts"][0][0]), "leave out"),
        (lambda root: root["children"].pop(0), "leave out"),
        (
            lambda root: root["fixings"].append([root["parts"][0][0], 0, "bound", "x"]),
            "not the free",
        ),
    ],
)
def test_a_doctored_split_is_refused(change, pattern, tmp_path):
    proved(tiny(), tmp_path, beamtree.Limits(nodes=1), bounding="ascent", branching=halves)
    with doctored_proof(tmp_path) as records:
        root = nodes(records)[0]
        root["children"].sort(key=lambda child: abs(child["count"][1] - 1))
        del root["by"]
        change(root)
        records[:] = [r for r in records if r["type"] != "bound"]
    check_refused(tmp_path, pattern)


def members(region):
    label, counts = region.groups
    sets = (frozenset(s) for n in range(len(label) + 1) for s in combinations(range(len(label)), n))
    fits = (s for s in sets if region.on <= s and not s & region.off)
    return {
        s for s in fits if all(sum(label[b] == g for b in s) <= n for g, n in enumerate(counts))
    }


@pytest.mark.parametrize("seed", range(30))
def test_the_least_and_the_holes_agree_with_a_list_of_all_sets(seed):
    rng, sets = np.random.default_rng(seed), BeamSets(7, {}, [])
    region = Region(frozenset(range(seed % 2)), NONE, Groups((0,) * 7, (2 + seed % 4,)))
    while free := sorted(set(range(7)) - region.on - region.off):
        values = rng.normal(size=7)
        least = min(values[list(each)].sum() for each in members(region))
        assert sets.least(Linear.of(0.0, values), region) == pytest.approx(least)
        label, first = region.groups.label, rng.choice(free)
        part = frozenset(b for b in free if label[b] == label[first] and rng.random() < 0.5) | {
            first
        }
        children = [Child(NONE, NONE, NONE, part, k) for k in range(region.beside(part)[1] + 1)]
        assert not list(sets.holes(region, children))
        kept = [child for child in children if rng.random() < 0.6]
        pieces = [*map(region.within, kept), *sets.holes(region, kept)]
        assert set().union(*map(members, pieces)) == members(region)
        region = region.within(children[rng.integers(len(children))])
        region = region.fixing(first, False) if rng.random() < 0.3 else region
