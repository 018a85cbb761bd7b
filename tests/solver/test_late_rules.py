"""Random cuts and propagators, given at random moments, against enumeration."""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

import beamtree
from beamtree import Case, Cut, Fix, Goal, Limits, Prescription, Problem, Prune, Strategy

BEAMS, MOST, M = 7, 3, 300
OWNERS = np.repeat(np.arange(BEAMS), 3)
SETS = [frozenset(s) for size in range(MOST + 1) for s in combinations(range(BEAMS), size)]
MODES = {
    "plain": ({}, {}),
    "top": ({}, {"top": 4}),
    "top, required": ({"require": [2]}, {"top": 3}),
    "seed": ({"keep_top": 5, "elimination_mode": "seed"}, {}),
    "threads": ({}, {"workers": 2}),
    "bare": ({}, {"heuristics": [], "fixing": False, "selection": "depth-first"}),
    "lazy": ({"neighbor": (2, 1), "neighbor_mode": "lazy"}, {}),
    "prune": ({"neighbor": (2, 1), "neighbor_mode": "prune"}, {}),
    "sittings": ({}, {}),
    "refine": ({}, {}),
}


@cache
def problem_of(seed):
    rng = np.random.default_rng(seed)
    dose = np.vstack([rng.uniform(0.1, 1, (8, len(OWNERS))), rng.uniform(0, 0.6, (3, len(OWNERS)))])
    case = Case.from_matrix(dose, OWNERS, {"PTV": range(8), "Organ": range(8, 11)})
    goals = {"PTV": Goal(min_dose=60, max_dose=85), "Organ": Goal(weight=1)}
    return Problem(case, Prescription(goals, max_intensity=M), MOST)


def value(seed, beams, cuts=()):
    """One LP, written from the definitions."""
    dose = problem_of(seed).case.dose.toarray()
    rows, limits = [*dose[:8], *-dose[:8]], [85] * 8 + [-60] * 8
    for cut in cuts:
        on_y = sum(cut.y.get(beam, 0) for beam in beams)
        if not cut.x and not cut.lower <= on_y <= cut.upper:
            return math.inf
        on_x = np.array([cut.x.get(column, 0) for column in range(len(OWNERS))])
        for sign, limit in (1, cut.upper), (-1, cut.lower):
            if cut.x and math.isfinite(limit):
                rows.append(sign * on_x)
                limits.append(sign * (limit - on_y))
    bounds = [(0, M * (owner in beams)) for owner in OWNERS]
    answer = linprog(dose[8:].mean(axis=0), rows, limits, bounds=bounds)
    return answer.fun if answer.status == 0 else math.inf


@cache
def best_set(seed):
    return sorted(min(SETS, key=lambda beams: value(seed, beams)))


class Script:
    """Plug-ins that aim at the good plans. `given` has each cut, with the node where it holds."""

    def __init__(self, seed, rng):
        self.seed, self.rng, self.given = seed, rng, []

    def plugins(self):
        kinds = self.rng.choice(
            ["separators", "propagators"], self.rng.integers(1, 4), p=[0.7, 0.3]
        )
        makers = {"separators": self.separator, "propagators": self.propagator}
        return {key: [make() for kind in kinds if kind == key] for key, make in makers.items()}

    def moment(self):
        """A test that says whether the time has come."""
        calls, wait, kind = [], self.rng.integers(12), self.rng.integers(3)

        def has_come(node):
            calls.append(node.id)
            return [len(calls) > wait, node.incumbent is not None, node.id == 1][kind]

        return has_come

    def cut(self, node):
        """Most often against the incumbent. It may ask for an idle beam, or make one deliver."""
        rng = self.rng
        good = list(node.incumbent.used) if node.incumbent else best_set(self.seed)
        one, other = rng.choice(good), rng.choice([b for b in range(BEAMS) if b not in good])
        big = rng.choice([1, 1e7])
        return [
            Cut({**dict.fromkeys(good, 1), one: big}, upper=big + len(good) - 2, valid=False),
            Cut(np.where(np.isin(range(BEAMS), good), 1, -1), upper=len(good) - 1, valid=False),
            Cut({one: 1, other: -1}, upper=0, valid=False),
            Cut({other: 1}, lower=1, valid=False),
            Cut({one: -70}, x=one == OWNERS, lower=0, valid=False),
            Cut(x=np.isin(OWNERS, good[:2]), upper=30, valid=False),
        ][rng.integers(6)]

    def separator(self):
        """It gives one cut, once."""
        has_come, is_local, is_done = self.moment(), self.rng.random() < 0.4, []

        def separate(node):
            if has_come(node) and not is_done:
                is_done.append(True)
                on, off = (set(node.on), set(node.off)) if is_local else (set(), set())
                rows = [row for row in node.rows if is_local and not isinstance(row, Cut)]
                self.given.append((cut := self.cut(node), on, off, rows))
                yield replace(cut, local=is_local)

        return separate

    def propagator(self):
        """From some moment on, it keeps two beams of the best plan apart."""
        has_come, is_on, prunes = self.moment(), [], self.rng.random() < 0.5
        first, second = self.rng.permutation(best_set(self.seed))[[0, -1]]

        def propagate(node):
            if not is_on and has_come(node):
                is_on.append(True)
                both = dict.fromkeys((first, second), 1)
                self.given.append((Cut(both, upper=len(both) - 1, valid=False), set(), set(), []))
            if is_on and first in node.on and (second in node.on or not prunes):
                yield Prune() if prunes else Fix(second, 0)

        propagate.valid, propagate.after_bounding = False, self.rng.random() < 0.5
        return propagate

    def value(self, beams):
        def is_within(on, off, rows):
            sums = [(row, sum(row.y.get(beam, 0) for beam in beams)) for row in rows]
            return on <= beams and not off & beams and all(r.lower <= s <= r.upper for r, s in sums)

        return value(self.seed, beams, [cut for cut, *node in self.given if is_within(*node)])


def outcome(mode, problem, strategy, folder):
    """The status, and each plan's beams and objective."""
    if mode == "refine":
        refined = beamtree.refine(problem, strategy, sample=2)
        plans = [refined.evaluation] if refined.evaluation else []
        return refined.status, [(plan.beams, plan.objective) for plan in plans]
    result = beamtree.solve(
        problem, strategy, Limits(nodes=3 if mode == "sittings" else None), out=folder
    )
    while result.status == "node_limit":
        result = beamtree.resume(folder, nodes=3, strategy=strategy)
    trace = beamtree.read_trace(folder)
    assert result.error is None
    assert (trace.by_fate, trace.restrictions) == (result.statistics.by_fate, result.restrictions)
    assert not result.plan or trace.locate(result).outcome == "plan"
    return result.status, [(plan.beams, plan.objective) for plan in result.plans]


def check(draw, mode, bounding, folder):
    script = Script(draw % 5, np.random.default_rng([draw, *mode.encode()]))
    rules, choices = MODES[mode]
    problem = replace(problem_of(script.seed), **rules)
    strategy = Strategy(**{"workers": 1, **choices}, bounding=bounding, **script.plugins())
    status, plans = outcome(mode, problem, strategy, folder)

    required = {beam - 1 for beam in problem.require}
    sets = [beams for beams in SETS if required <= beams]
    if problem.neighbor:
        sets = [beams for beams in sets if all((beam + 1) % BEAMS not in beams for beam in beams)]
    values = {beams: own for beams in sets if (own := script.value(beams)) < math.inf}
    ranking = sorted(
        own
        for beams, own in values.items()
        if not any(fewer < beams and abs(values[fewer] - own) < 1e-6 for fewer in values)
    )
    assert status == ("optimal" if values else "infeasible")
    assert len({beams for beams, _ in plans}) == len(plans) >= min(strategy.top, len(ranking))
    for beams, objective in plans:
        assert objective == pytest.approx(values[frozenset(b - 1 for b in beams)], rel=2e-4)
    assert all(got <= best * (1 + 2e-4) for (_, got), best in zip(plans, ranking, strict=False))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_the_plan_is_the_best_that_keeps_all_rules(mode, bounding, tmp_path):
    for draw in range(4):
        check(draw + 4 * (bounding == "lp"), mode, bounding, tmp_path / str(draw))


def three_beams(**rules):
    """Each has one column, which gives the target 1 Gy, and the organ 0.1, 0.3 or 0.5."""
    case = Case.from_matrix([[1, 1, 1], [0.1, 0.3, 0.5]], [0, 1, 2], {"PTV": [0], "Organ": [1]})
    goals = {"PTV": Goal(min_dose=60, max_dose=66), "Organ": Goal(weight=1)}
    return Problem(case, Prescription(goals, max_intensity=100), 2, **rules)


def solved(problem, **choices):
    return beamtree.solve(problem, Strategy(workers=1, **choices))


def once_there_is_a_plan(cut):
    return lambda node: [cut] if node.incumbent else []


def test_a_late_cut_restarts_the_search_and_says_so():
    events, late = [], once_there_is_a_plan(Cut({0: 1}, upper=0, valid=False))
    result = solved(three_beams(), separators=[late], observers=[events.append])
    assert (result.beams, result.objective) == ((2,), pytest.approx(18))
    assert sum(isinstance(e, beamtree.Restarted) for e in events) == result.statistics.restarts == 1
    assert result.nodes == sum(isinstance(event, beamtree.NodeDone) for event in events)
    assert "rules out the plan 6 on 1" in result.notes[0]


def test_a_cut_for_better_plans_only_does_not_cost_the_best():
    better = once_there_is_a_plan(Cut(x=[0.1, 0.3, 0.5], upper=5.9, valid=True))
    result = solved(three_beams(), separators=[better])
    assert (result.status, result.beams, result.restricted) == ("optimal", (1,), False)
    assert "declared valid, but cuts off the plan" in result.notes[0]


def test_a_late_propagator_that_passes_for_valid_is_named():
    result = solved(three_beams(), propagators=[lambda node: [Fix(0, 0)] if node.incumbent else []])
    assert result.beams == (1,) and "set valid=False" in result.notes[0]


def test_a_propagator_that_widens_the_gap_keeps_its_incumbent():
    def impatient(node):
        if node.incumbent and node.bound >= 0.5 * node.cutoff:
            yield Prune()

    impatient.valid, impatient.after_bounding = False, True
    result = solved(problem_of(0), propagators=[impatient], start=np.add(best_set(0), 1))
    assert (result.beams, result.statistics.restarts) == (tuple(np.add(best_set(0), 1)), 0)


def test_what_a_propagator_fixes_at_the_root_binds_the_heuristics():
    def at_the_root(node):
        return [Fix(best_set(0)[0], 0)] if node.id == 1 else []

    at_the_root.valid = False
    result = solved(problem_of(0), propagators=[at_the_root], start=np.add(best_set(0), 1))
    without = min(value(0, beams) for beams in SETS if best_set(0)[0] not in beams)
    assert result.objective == pytest.approx(without, rel=2e-4)


def test_a_beam_that_is_on_only_for_a_cut_is_shown(tmp_path):
    strategy = Strategy(cuts=[Cut([1, -1, -1], upper=0, valid=False)], workers=1)
    beamtree.solve(three_beams(), strategy, out=tmp_path)
    result = beamtree.load_result(tmp_path)
    assert result.beams in [(1, 2), (1, 3)] and result.plan.idle_beams == result.beams[1:]
    assert f"Beam {result.beams[1]} gives no dose" in result.notes[0]


def test_top_finds_the_sets_in_which_cuts_make_beams_deliver(bounding):
    cuts = [Cut({beam: -10}, x={beam: 1}, lower=0, valid=False) for beam in range(3)]
    lazily = [lambda node: [cut for cut in cuts if cut.violation(node.y, node.x) > 1e-6]]
    for way in {"cuts": cuts}, {"separators": lazily}:
        result = solved(three_beams(), top=3, bounding=bounding, **way)
        found = [(plan.beams, round(plan.objective, 4)) for plan in result.plans]
        assert found == [((1,), 6), ((1, 2), 8), ((1, 3), 10)]


def test_top_lists_no_set_twice_with_a_required_beam_and_ties(bounding):
    problem = three_beams(require=[2])
    tied = Case.from_matrix([[1, 1, 1], [0.1, 0.1, 0.1]], [0, 1, 2], {"PTV": [0], "Organ": [1]})
    plans = solved(replace(problem, case=tied), top=5, bounding=bounding).plans
    assert len({plan.beams for plan in plans}) == len(plans) > 0


def test_the_last_check_withholds_a_plan_that_the_search_should_not_have_kept(monkeypatch):
    monkeypatch.setattr("beamtree.bnb.search.Search.enforce_rules", lambda search: None)
    late = once_there_is_a_plan(Cut({0: 1}, upper=0, valid=False))
    result = solved(three_beams(), separators=[late])
    assert (result.status, result.plan) == ("error", None)
    assert "breaks the cut y1 <= 0" in result.error


@pytest.mark.parametrize("most", [None, 1000])
def test_a_late_cut_may_need_a_beam_that_misses_the_target(most, bounding):
    """Beam 2 reaches only the organ, and must give half of what beam 1 does: 6 + 1.5 Gy."""
    case = Case.from_matrix([[1, 0, 1], [0.1, 0.05, 0.5]], [0, 1, 2], {"PTV": [0], "Organ": [1]})
    goals = {"PTV": Goal(min_dose=60, max_dose=66), "Organ": Goal(weight=1)}
    late = once_there_is_a_plan(Cut(x=[-0.5, 1, 0], lower=0, valid=False))
    result = solved(
        Problem(case, Prescription(goals, most), 2), separators=[late], bounding=bounding
    )
    if result.status == "error":
        assert most is None and "give max_intensity" in result.error and not result.plan
    else:
        assert (result.beams, result.objective) == ((1, 2), pytest.approx(7.5))
