"""Solves random problems, holds each against Clarabel on every beam set, and verifies its proof.

    python -m scripts.random_problems 0 20000      the seeds from 0 up to 20,000
    python -m scripts.random_problems 17 --show    one seed, with its problem

The problems mix every term, own rows, cuts on x and y, `top`, both boundings, limits that a known
plan meets exactly, and units of intensity from 1e-4 to 1e4. Seeds from 1,000,000 on also have
gEUD, excess, soft tails and scenarios. It exits 1 if any fails.
"""

import argparse
import math
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations, compress

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import beamtree
from beamtree import Case, Cut, Goal, LinearRow, Penalty, Prescription, Problem, TailLimit
from beamtree.cases.measures import EudLimit, EudPenalty, ExcessLimit, TailPenalty
from scripts.textbook import SIGNS, Textbook

GAP = 1e-4
NOISE = 2e-6  # of the oracle's values, relative, and absolute below 1
GIVE = 1e-6  # Gy: a plan may be as cheap as limits that give this much would make it
FAINT = 1e-6  # of a column's peak, where most are near 1
LOOSE = 1e6  # a larger limit costs Clarabel its accuracy
RICHER = 1_000_000  # the first seed with measures and scenarios
FAILURES = "wrong", "error", "unverified", "crashed"


@dataclass(frozen=True)
class Drawn:
    """A problem whose entries are about 1. It is solved with all of them `unit` times as large."""

    problem: Problem
    cuts: list[Cut]
    delays: list[int]  # a separator gives each cut from this call on; 0 for one given up front
    options: dict
    unit: float

    def in_its_unit(self):
        """The problem, its strategy, and a list that will hold the separator's calls."""
        unit, case, given = self.unit, self.problem.case, self.problem.prescription
        prescription = replace(
            given,
            max_intensity=None if given.max_intensity is None else given.max_intensity / unit,
            rows=[replace(row, coefficients=row.coefficients * unit) for row in given.rows],
            cost=None if given.cost is None else given.cost * unit,
        )
        case = case.with_doses(lambda dose: dose * unit)
        cuts = [replace(cut, x={j: a * unit for j, a in cut.x.items()}) for cut in self.cuts]
        timed, calls = list(zip(cuts, self.delays, strict=True)), []

        def late_cuts(node):
            calls.append(node.id)
            return [cut for cut, delay in timed if 0 < delay <= len(calls)]

        options = dict(self.options)
        options["cuts"] = [*options["cuts"], *(cut for cut, delay in timed if not delay)]
        options["separators"] = options["separators"] + [late_cuts] * any(self.delays)
        strategy = beamtree.Strategy(workers=1, **options)
        return replace(self.problem, case=case, prescription=prescription), strategy, calls


class _Drawing:
    """Most limits are drawn around one plan, the witness, so that few problems are infeasible."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 20])
        self.beams = int(rng.integers(1, 6))
        self.max_beams = int(rng.integers(1, min(self.beams, 3) + 1))
        self.case = self._case()
        self.y = np.isin(range(self.beams), rng.permutation(self.beams)[: self.max_beams])
        x = rng.random(len(self.case.beamlet_beam)) * self.y[self.case.beamlet_beam]
        self.x = (
            x
            * rng.uniform(30, 70)
            * rng.choice([1, 1e-4], p=[0.95, 0.05])
            / (self.case.dose @ x).max()
        )
        self.kinds = [kind for kind in SIGNS if "squared" not in kind] if self.by(0.3) else [*SIGNS]
        self.penalties = rng.choice([0, 0.1, 0.3])  # the chance of each
        self.tightness = rng.choice([0, 0.3, 1])
        self.spread = rng.choice([0.5, 1.5, 2.5])  # of the weights, in powers of ten

    def by(self, chance):
        return bool(self.rng.random() < chance)

    def drawn(self):
        rng, columns = self.rng, len(self.x)
        most = self.x.max() * (1 if self.by(self.tightness / 2) else rng.choice([1.5, 100, 1e5]))
        most = most if self.by(0.4) else None
        body = self._goal("Body", is_target=False)
        # With this, every column that gives dose costs something in the end.
        is_capped = self.by(0.4)
        cap = {"max_dose": self._above(self._doses("Body").max())} if is_capped else {}
        body = replace(body, weight=self._weight(), **cap)
        may_reward = is_capped or most is not None
        goals = {"PTV": self._goal("PTV", True, may_reward), "Body": body}
        goals["Organ"] = self._goal("Organ", is_target=self.by(0.15))
        is_live = self.case.dose.sum(axis=0) > 0
        prescription = Prescription(
            goals,
            most,
            [self._row(number, may_reward, is_live) for number in range(rng.poisson(0.5))],
            rng.uniform(-0.3 * may_reward, 1, columns) * is_live if self.by(0.15) else None,
            constant=rng.uniform(-50, 50) * self.by(0.2),
        )
        rules = {"require": [int(self.y.argmax()) + 1]} if self.by(0.15) else {}
        if self.by(0.15) and not self.y.all():
            rules["forbid"] = [int(self.y.argmin()) + 1]
        cuts = [self._cut(is_live) for _ in range(rng.poisson(0.6))]
        options = {
            "bounding": str(rng.choice(["ascent", "lp"])),
            "top": int(rng.choice([1, 1, 2, 4])),
            "cuts": ["beam-dose"] * self.by(0.1),
            "separators": ["beam-dose", "target-cover"] * self.by(0.1),
            "lazy_rows": self.by(0.8),
            "pool": self.by(0.8),
        }
        return Drawn(
            Problem(self.case, prescription, self.max_beams, **rules),
            cuts,
            [int(rng.choice([0, 0, 0, 1, 1, 4])) for _ in cuts],
            options | ({"heuristics": []} if self.by(0.3) else {}),
            float(10 ** rng.choice([0, -4, 4, rng.uniform(-4, 4)])),
        )

    def _case(self):
        rng = self.rng
        owners = np.repeat(
            np.arange(self.beams), rng.integers(1, rng.choice([3, 5, 9]), self.beams)
        )
        shape = int(rng.integers(4, 14)), len(owners)
        dose = rng.random(shape) ** rng.choice([1, 1, 4]) * (
            rng.random(shape) < rng.uniform(0.5, 1)
        )
        dose = np.ceil(dose) if self.by(0.1) else dose  # with many ties
        dose[:, -1] = dose[:, 0] if self.by(0.1) else dose[:, -1]
        dose[:, rng.random(len(owners)) < 0.03] = 0
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        dose[0, firsts] = np.maximum(dose[0, firsts], 0.1)
        voxels = {
            "PTV": np.arange(rng.integers(1, shape[0] // 2 + 1)),
            "Organ": np.sort(rng.permutation(shape[0])[: rng.integers(1, shape[0])]),
            "Body": np.arange(shape[0]),
        }
        structures = {
            name: beamtree.Structure(own, rng.uniform(0.1, 10, len(own)) ** self.by(0.5))
            for name, own in voxels.items()
        }
        return Case.from_matrix(dose, owners, structures)

    def _doses(self, name):
        return (self.case.dose @ self.x)[self.case.structures[name].voxels]

    def _weight(self):
        return float(10 ** self.rng.uniform(-self.spread, self.spread))

    def _slack(self):
        """Now and then below 0, so that the witness fails."""
        return 0 if self.by(self.tightness) else self.rng.uniform(-0.03, 0.5)

    def _above(self, value):
        return value + np.abs(value) * self._slack()

    def _below(self, value):
        return value - np.abs(value) * self._slack()

    def _penalty(self, values, by_volume=True):
        reference = values if self.by(0.3) else np.mean(values)
        return Penalty(reference * self.rng.uniform(0.6, 1.3), self._weight(), by_volume)

    def _goal(self, name, is_target, may_reward=False):
        rng, doses, parts = self.rng, self._doses(name), self.case.structures[name].fractions
        mean, percent = parts @ doses, float(rng.choice([2, 30, 100]))
        each = self.by(0.3)
        low, high = (doses, doses) if each else (doses.min(), doses.max())
        hot = {
            "weight": self._weight(),
            "max_dose_weight": self._weight(),
            "max_dose": np.maximum(self._above(high), low),
            "max_mean_dose": max(self._above(mean), mean),
            "hot_tails": [TailLimit(percent, self._above(_tail_mean(doses, parts, percent)))],
        }
        cold = {
            "min_dose": np.minimum(self._below(low), hot["max_dose"]),
            "min_mean_dose": min(self._below(mean), mean),
            "cold_tails": [TailLimit(percent, self._below(-_tail_mean(-doses, parts, percent)))],
            "min_dose_weight": self._weight() * may_reward,
        }
        fields = {key: v for key, v in (hot | cold if is_target else hot).items() if self.by(0.2)}
        for kind in self.kinds:
            if is_target or SIGNS[kind] == [1]:
                count = rng.binomial(2, self.penalties)
                fields[kind] = [self._penalty(doses, self.by(0.8)) for _ in range(count)]
                fields["mean_" + kind] = [self._penalty(mean)] * self.by(self.penalties / 3)
        if name == "PTV" and self.penalties and self.by(0.7):
            asking = rng.choice([kind for kind in self.kinds if -1 in SIGNS[kind]])
            fields[asking] = Penalty(rng.uniform(30, 70), 30 * self._weight())
        elif name == "PTV":
            fields |= {key: cold[key] for key in ["min_dose" if low.any() else "min_mean_dose"]}
        return Goal(**fields)

    def _row(self, number, may_reward, is_live):
        rng, columns = self.rng, len(self.x)
        if columns > 1 and self.by(0.3):
            matrix = np.diff(np.eye(columns), axis=0)
        else:
            shape = int(rng.integers(1, 4)), columns
            matrix = rng.normal(size=shape) * (rng.random(shape) < 0.7) * is_live
            matrix = np.abs(matrix) if self.by(0.3) else matrix
        matrix = matrix * 10 ** rng.choice([0, rng.uniform(-1, 1)])
        values = matrix @ self.x
        fields = {kind: self._penalty(values) for kind in self.kinds if self.by(0.2)}
        if self.by(0.3):
            fields["lower"] = np.minimum(self._below(values), values)
        if self.by(0.3):
            fields["upper"] = np.maximum(self._above(values), values)
        if self.by(0.3) and may_reward and not matrix[:, ~is_live].any():
            fields["peak"] = self._penalty(values)
        return LinearRow(matrix, name=f"own {number}", **fields)

    def _cut(self, is_live):
        rng, columns = self.rng, len(self.x)
        on_y, on_x = np.zeros(self.beams), np.zeros(columns)
        kind, column = rng.integers(5), rng.choice(np.flatnonzero(is_live))
        if kind == 0:
            on_y = rng.integers(-1, 3, self.beams).astype(float)
        elif kind == 1:  # a bound on one column, which may be tiny
            return Cut(x={column: 1}, upper=10 ** rng.uniform(-3, 1.5), valid=False)
        elif kind == 2:  # a big M, or a least intensity for a beam that is on
            on_x[column], on_y[self.case.beamlet_beam[column]] = 1, -(10 ** rng.uniform(0, 2))
        else:
            on_x = rng.normal(size=columns) * (rng.random(columns) < 0.6) * is_live
            on_y = 10 * rng.normal(size=self.beams) * (kind == 4)
        on_x[column] += not (on_x.any() or on_y.any())
        value = on_y @ self.y + on_x @ self.x
        limits = sorted([self._below(value), self._above(value)])
        lower, upper = np.where(
            [[1, 0], [0, 1], [1, 1]][rng.integers(3)], limits, [-np.inf, np.inf]
        )
        return Cut(on_y, x=on_x, lower=lower, upper=upper, valid=False)


class _RicherDrawing(_Drawing):
    """The witness meets a robust structure's limits in every scenario."""

    def _case(self):
        case, rng = super()._case(), self.rng
        if self.by(0.2):
            organ = replace(case.structures["Organ"], outside=rng.uniform(0, 0.7))
            case = replace(case, structures={**case.structures, "Organ": organ})
        if not (count := rng.choice([0, 0, 1, 2, 4])):
            return case
        dose, spread = case.dose.toarray(), rng.choice([0, 0.05, 0.5], p=[0.1, 0.45, 0.45])
        others = [
            (dose + np.roll(dose, 1, axis=0) * spread * self.by(0.5))
            * rng.uniform(1 - spread, 1 + spread, dose.shape)
            for _ in range(count)
        ]
        chances = rng.random(count + 1) * (rng.random(count + 1) < 0.8) + (
            np.arange(count + 1) == 1
        )
        probabilities = chances / chances.sum() if self.by(0.5) else None
        return replace(case, scenarios=others, probabilities=probabilities)

    def _goal(self, name, is_target, may_reward=False):
        rng, case, part = self.rng, self.case, self.case.structures[name]
        is_target = is_target and not part.outside
        goal = super()._goal(name, is_target, may_reward)
        robust = rng.choice([None, "expected", "worst", "worst"]) if case.scenarios else None
        doses = [(dose @ self.x)[part.voxels] for dose in case.doses[: None if robust else 1]]
        fields = self._met_by(goal, doses, part.fractions) if robust else {}
        for side in (1, -1) if is_target else (1,):
            fields |= {key: [v] for key, v in self._measures(side, doses, part) if self.by(0.12)}
        if "eud_underdose" in fields and self.by(0.5):  # then nothing else asks for dose
            goal = Goal(max_dose=goal.max_dose)
        return replace(goal, robust=robust and str(robust), **fields)

    def _met_by(self, goal, doses, parts):
        """Its limits, with as much more room as the scenarios take."""
        means = np.array(doses) @ parts

        def moved(tail, side):
            tails = [_tail_mean(side * each, parts, tail.percent) for each in doses]
            return replace(tail, dose=max(tail.dose + side * (max(tails) - tails[0]), 0))

        return {
            "min_dose": np.maximum(goal.min_dose + np.min(doses, axis=0) - doses[0], 0),
            "max_dose": goal.max_dose + np.max(doses, axis=0) - doses[0],
            "min_mean_dose": max(goal.min_mean_dose + means.min() - means[0], 0),
            "max_mean_dose": goal.max_mean_dose + means.max() - means[0],
            "hot_tails": [moved(tail, 1) for tail in goal.hot_tails],
            "cold_tails": [moved(tail, -1) for tail in goal.cold_tails],
        } | ({"min_dose": 0.0} if not np.any(goal.min_dose) else {})

    def _measures(self, side, doses, part):
        rng, parts, way = self.rng, part.fractions, "over" if side > 0 else "under"
        exponent = float(rng.choice([1, 1.3, 2, 8, 40] if side > 0 else [1, 0.5, -0.5, -2, -20]))
        with np.errstate(divide="ignore", over="ignore"):
            eud = side * max(side * (parts @ each**exponent) ** (1 / exponent) for each in doses)
        limit = self._above(eud) if side > 0 else self._below(eud)
        yield "max_eud" if side > 0 else "min_eud", EudLimit(exponent, limit)
        dose = np.mean(doses) * rng.uniform(0.5, 1.3)
        mean = max(parts @ np.maximum(side * (each - dose), 0) for each in doses)
        yield "max_excess" if side > 0 else "max_shortfall", ExcessLimit(dose, self._above(mean))
        dose *= side < 0 or self.by(0.6)
        yield f"tail_{way}dose", TailPenalty(rng.choice([2, 30, 100]), dose, self._weight())
        for key in f"eud_{way}dose", f"eud_squared_{way}dose":
            yield key, EudPenalty(exponent, dose, self._weight())


def _tail_mean(doses, parts, percent):
    order = np.argsort(-doses)
    taken = np.diff(np.minimum(np.cumsum(parts[order]), percent / 100), prepend=0)
    return float(taken @ doses[order] / taken.sum())


def split_at_random(node):
    """Any part of any group, so that counts of every shape come up."""
    crowded = [beams for beams, count in node.groups if len(beams) > count]
    if not crowded or node.rng.random() < 0.2:
        return beamtree.Branch.on(node.rng.choice(node.free))
    beams = crowded[node.rng.integers(len(crowded))]
    return node.split(node.rng.permutation(beams)[: node.rng.integers(1, len(beams))])


def draw(seed):
    drawn = (_RicherDrawing if seed >= RICHER else _Drawing)(seed).drawn()
    rng = np.random.default_rng([seed, 21])  # of its own, so that a seed keeps its problem
    tree = {"subtrees": "always"} if rng.random() < 1 / 2 else {}
    tree |= {"branching": split_at_random} if rng.random() < 1 / 3 else {}
    return replace(drawn, options=drawn.options | tree)


class Oracle:
    """The textbook model, solved on each beam set. A value is NaN where no solver could tell."""

    def __init__(self, problem, cuts):
        self._model = model = Textbook(problem.case, problem.prescription)
        for cut in cuts:
            model.add_cut(cut)
        model.upper[model.x] = model.most
        matrix, unit = model.matrix.toarray(), np.eye(len(model.cost))
        limits = np.concatenate([model.row_upper, -model.row_lower, model.upper, -model.lower])
        self._rows = np.vstack([matrix, -matrix, unit, -unit])[np.isfinite(limits)]
        self._limits = limits[np.isfinite(limits)]
        self._is_limit = np.flatnonzero(np.isfinite(limits)) < 2 * len(matrix)
        peaks, self._units = problem.case.dose.toarray().max(axis=0), np.ones(len(model.cost))
        self._units[model.x] = 1 / np.where((peaks > 0) & (peaks < FAINT), peaks, 1)
        self._cones = np.zeros((3 * len(model.cones), len(model.cost) + 1))
        parts = (part for _, *three in model.cones for part in three)
        for row, (columns, values, constant) in zip(self._cones, parts, strict=True):
            row[columns], row[-1] = -np.array(values), constant
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False
        self._settings.tol_feas = self._settings.tol_gap_rel = self._settings.tol_gap_abs = 1e-10
        usable = set(range(1, problem.case.beam_count + 1)) - set(problem.forbid)
        sets = (s for n in range(problem.max_beams + 1) for s in combinations(usable, n))
        self.values = {frozenset(s): self.value(s) for s in sets if set(problem.require) <= set(s)}

    def value(self, beams, give=0.0):
        """The optimum on these beams, if every limit and cut may be missed by `give`."""
        model, y = self._model, np.zeros(len(self._model.y))
        y[[beam - 1 for beam in beams]] = 1
        is_free = np.ones(len(model.cost), bool)
        is_free[model.y], is_free[model.x] = False, y[model.case.beamlet_beam] > 0
        rows, limits = self._rows[:, is_free], self._limits - self._rows[:, model.y] @ y
        limits = limits + give * self._is_limit
        is_empty = ~rows.any(axis=1)
        if np.any(limits[is_empty] < -1e-9):
            return math.inf
        rows, limits = rows[~is_empty], limits[~is_empty]
        cost, squares = model.cost[is_free], model.squares[is_free]
        cones = self._cones[:, :-1][:, is_free]
        if not len(cost):
            return model.constant
        # A column that gives next to no dose may need an intensity beyond any solver's tolerances.
        unit = self._units[is_free]
        rows, cones, cost, squares = rows * unit, cones * unit, cost * unit, squares * unit**2
        size = np.where(
            np.count_nonzero(rows, axis=1) == 1, np.maximum(np.abs(rows).max(axis=1), 1), 1
        )
        rows, limits = rows / size[:, None], limits / size
        # Its tests are relative to the largest limit and to its own point. So it first goes
        # without the very loose limits, and its point is held against all.
        for kept in limits < LOOSE, limits < math.inf:
            answer = self._clarabel(cost, squares, rows[kept], limits[kept], cones)
            is_met = np.all(rows @ answer.x - limits <= GIVE * np.maximum(np.abs(limits), 1))
            if is_met or kept.all() or str(answer.status) == "PrimalInfeasible":
                break
        is_met &= np.abs(answer.x).max() < 1e11
        if (status := str(answer.status)) == "Solved" and is_met:
            return answer.obj_val + model.constant
        if status == "PrimalInfeasible" and (model.cones or not give):  # else it is in dispute
            return math.inf
        # Limits that are exactly tight leave no interior, which the simplex method does not need.
        simplex = linprog(cost * (not squares.any()), rows, limits, bounds=(None, None))
        if simplex.status == 2:
            return math.inf
        if simplex.status == 0 and not (squares.any() or model.cones):
            return simplex.fun + model.constant
        is_near = (
            is_met
            and answer.r_prim < 1e-8
            and math.isclose(answer.obj_val, answer.obj_val_dual, rel_tol=NOISE / 10)
        )
        return answer.obj_val + model.constant if is_near else math.nan

    def _clarabel(self, cost, squares, rows, limits, cones):
        kinds = [clarabel.NonnegativeConeT(len(rows))]
        kinds += [clarabel.PowerConeT(each[0]) for each in self._model.cones]
        hessian, columns = _by_column(np.diag(2 * squares)), _by_column(np.vstack([rows, cones]))
        ends = np.append(limits, self._cones[:, -1])
        return clarabel.DefaultSolver(hessian, cost, columns, ends, kinds, self._settings).solve()


def _by_column(dense):
    """Several times as quick as SciPy's own conversion."""
    columns, rows = dense.T.nonzero()
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    return sparse.csc_array((dense[rows, columns], rows, starts), shape=dense.shape)


def _exceeds(value, other, gap=0.0):
    return value > other + gap * abs(value) + NOISE * max(abs(other), 1)


def objections(result, oracle, top):
    """What the oracle holds against a result. `verify` checks the plans themselves."""
    values = oracle.values
    known = {beams: value for beams, value in values.items() if value < math.inf}
    best = min(known.values(), default=math.inf)
    if result.plan is None:
        if known and "cost ceiling" not in result.restrictions:
            yield f"it is called infeasible, but the optimum is {best:.9g}"
        return
    if _exceeds(result.bound, best):
        yield f"the bound {result.bound:.9g} is above the optimum {best:.9g}"
    if _exceeds(result.objective, best, GAP):
        yield f"the plan {result.objective:.9g} is above the optimum {best:.9g}"
    listed = {frozenset(plan.beams): plan.objective for plan in result.plans}
    for beams, objective in listed.items():
        value = values.get(beams, math.inf)
        is_cheaper = value == math.inf or _exceeds(value, objective)
        least = oracle.value(beams, GIVE) if is_cheaper and beams in values else value
        if least == math.inf or _exceeds(least, objective) or _exceeds(objective, value, 2 * GAP):
            yield f"beams {sorted(beams)} are listed at {objective:.9g}, but cost {value:.9g}"
    last = max(listed.values()) if len(listed) == top else math.inf
    for beams, value in known.items() if "cost ceiling" not in result.restrictions else ():
        parts = [other for fewer, other in (values | listed).items() if fewer < beams]
        beats_its_parts = all(other == math.inf or _exceeds(other, value, GAP) for other in parts)
        has_place = last == math.inf or _exceeds(last, value, GAP)
        if beats_its_parts and has_place and beams not in listed:
            yield f"beams {sorted(beams)} at {value:.9g} are missing from the list"


def check(seed):
    """One word for how it went, and the reason if that is one of the FAILURES."""
    drawn = draw(seed)
    problem, strategy, calls = drawn.in_its_unit()
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = beamtree.solve(problem, strategy, out=folder, proof=True)
        except beamtree.InputError as refusal:
            return _judge_refusal(drawn, str(refusal))
        if result.status not in ("optimal", "infeasible"):
            return "error", result.error
        given = compress(drawn.cuts, (delay <= len(calls) for delay in drawn.delays))
        oracle = Oracle(drawn.problem, given)
        if objection := next(objections(result, oracle, strategy.top), None):
            return "wrong", objection
        if failure := beamtree.verify(folder).failure:
            return "unverified", failure
    has_doubt = any(map(math.isnan, oracle.values.values()))
    return f"{result.status}, with a set that the oracle cannot solve" if has_doubt else str(
        result.status
    ), ""


def _judge_refusal(drawn, message):
    """Every problem is bounded, so the only true refusal is that no dose is best."""
    if "zero intensity is optimal" not in message:
        return "wrong", f"it is refused: {message}"
    values = Oracle(replace(drawn.problem, require=()), ()).values
    if _exceeds(values[frozenset()], np.nanmin(list(values.values()))):
        return "wrong", f"a plan beats zero intensity, yet: {message}"
    return "refused, as no dose is best", ""


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("end", type=int, nargs="?", help="the seed after the last")
    parser.add_argument("--show", action="store_true", help="print each problem")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.end or arguments.first + 1)
    tally, started = Counter(), time.process_time()
    for seed in seeds:
        if arguments.show:
            print(draw(seed))
        try:
            verdict, reason = check(seed)
        except Exception as error:
            verdict, reason = "crashed", repr(error)
        tally[verdict] += 1
        if verdict in FAILURES:
            print(f"seed {seed}: {verdict}: {reason}", flush=True)
    for verdict in dict.fromkeys([*sorted(set(tally) - set(FAILURES)), *FAILURES]):
        print(f"{tally[verdict]:7,}  {verdict}")
    print(f"{1000 * (time.process_time() - started) / max(len(seeds), 1):.0f} ms of CPU each")
    return int(any(tally[failure] for failure in FAILURES))


if __name__ == "__main__":
    sys.exit(main())
