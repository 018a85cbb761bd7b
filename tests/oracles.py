"""Small random problems, and their answers by enumeration. Beams are indexed from 0 here."""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from beamtree import Case, Goal, Prescription, Problem
from scripts.textbook import SIGNS, Textbook, penalties, textbook_mip

VOXELS = {"Target": range(12), "Organ": range(12, 20), "Body": range(18, 26)}  # two overlap


@cache
def random_problem(seed):
    """Beams evenly round a ring. The limits are so narrow that many beam sets fail, or all."""
    rng = np.random.default_rng(seed)
    beams = rng.integers(8, 10)
    owners = np.repeat(np.arange(beams), rng.integers(3, 6, beams))
    shape = 26, len(owners)
    dose = rng.uniform(0.3, 1, shape) * (rng.random(shape) < 0.7)
    dose[12:] *= rng.uniform(0.3, 1, len(owners))
    goals = {
        "Target": Goal(min_dose=50, max_dose=rng.uniform(52, 74)),
        "Organ": Goal(max_dose=rng.uniform(40, 65), weight=1),
        "Body": Goal(max_dose=80, weight=rng.uniform(0, 0.3)),
    }
    prescription = Prescription(goals, max_intensity=rng.choice([20, 35, 100]))
    return Problem(Case.from_matrix(dose, owners, VOXELS), prescription, max_beams=3)


@cache
def roomy_problem(seed):
    """Wide limits: a few beams suffice, and there is room for one more limit."""
    problem = with_goal(random_problem(seed), "Target", max_dose=90)
    return with_prescription(with_goal(problem, "Organ", max_dose=70), max_intensity=50)


def with_prescription(problem, **changes):
    return replace(problem, prescription=replace(problem.prescription, **changes))


def with_goal(problem, name, **changes):
    goals = problem.prescription.structures
    return with_prescription(problem, structures=goals | {name: replace(goals[name], **changes)})


def with_columns(problem, dose, owners):
    return replace(problem, case=Case.from_matrix(dose, owners, VOXELS))


def ring_windows(beams, size, limit):
    """The neighbor sets of an evenly spaced ring."""
    return [([(first + k) % beams for k in range(size)], limit) for first in range(beams)]


def obeys(neighbor_sets):
    return lambda beams: all(len(beams & set(near)) <= limit for near, limit in neighbor_sets)


class Enumeration:
    """One LP or QP for each beam set of a problem, under its require and forbid and any cuts."""

    def __init__(self, problem, cuts=()):
        self._model = model = Textbook(problem.case, problem.prescription)
        for cut in cuts:
            model.add_cut(cut)
        self._problem, self._rows = problem, _inequalities(model)
        self._more_is_better = not cuts
        self._solved = {}
        required = {beam - 1 for beam in problem.require}
        usable = [i for i in range(problem.case.beam_count) if i + 1 not in problem.forbid]
        sizes = range(problem.max_beams + 1)
        every = (frozenset(beams) for size in sizes for beams in combinations(usable, size))
        self.sets = [beams for beams in every if required <= beams]

    def solve(self, beams, capped=True):
        """The objective and the intensities with just these beams on; inf and None if it fails."""
        if (beams, capped) not in self._solved:
            self._solved[beams, capped] = self._optimise(beams, capped)
        return self._solved[beams, capped]

    def value(self, beams):
        return self.solve(beams)[0]

    def best(self, allows=lambda beams: True):
        sets = list(filter(allows, self.sets))
        if self._more_is_better:
            sets = set(sets) - {beams - {beam} for beams in sets for beam in beams}
        return min(map(self.value, sets), default=math.inf)

    def ranking(self, least=1e-7):
        """(objective, beams) for the sets whose plan uses every beam, the best first."""
        plans = [(*self.solve(beams), beams) for beams in self.sets]
        owners = self._model.case.beamlet_beam
        return sorted(
            (value, sorted(beams))
            for value, x, beams in plans
            if x is not None and set(owners[x > least]) == beams
        )

    def ideal(self):
        """The ideal plan's objective, and each beam's share of the target's dose in percent."""
        case, goals = self._model.case, self._model.prescription.structures
        value, x = self.solve(frozenset(range(case.beam_count)), capped=False)
        targets = [case.structures[name].voxels for name in goals if goals[name].is_target]
        given = case.dose[np.unique(np.concatenate(targets))].sum(axis=0) * x
        return value, 100 * np.bincount(case.beamlet_beam, given, case.beam_count) / given.sum()

    def relaxation(self):
        """The root's, with x ≤ M·y and 0 ≤ y ≤ 1."""
        problem = self._problem
        model = textbook_mip(problem.case, problem.prescription, problem.max_beams)
        return _solved(model, _inequalities(model), np.column_stack([model.lower, model.upper]))[0]

    def _optimise(self, beams, capped):
        model = self._model
        y = np.isin(range(len(model.y)), list(beams))
        bounds = np.column_stack([model.lower, model.upper])
        bounds[model.y] = y[:, None]
        bounds[model.x, 1] = np.where(
            y[model.case.beamlet_beam], model.most if capped else np.inf, 0
        )
        return _solved(model, self._rows, bounds)


def _inequalities(model):
    matrix, limits = model.matrix.toarray(), np.concatenate([model.row_upper, -model.row_lower])
    return np.vstack([matrix, -matrix])[np.isfinite(limits)], limits[np.isfinite(limits)]


def _solved(model, rows, bounds):
    if model.squares.any():
        return _solved_by_clarabel(model, rows, bounds)
    answer = linprog(model.cost, *rows, bounds=bounds, options={"presolve": False})
    if answer.status == 4:  # the simplex method could not tell
        answer = linprog(model.cost, *rows, bounds=bounds, method="highs-ipm")
    assert answer.status in (0, 2), answer.message
    if answer.status == 2:
        return math.inf, None
    return answer.fun + model.constant, answer.x[model.x]


def _solved_by_clarabel(model, rows, bounds):
    matrix, limits = rows
    is_free = bounds[:, 0] < bounds[:, 1]
    v, identity = np.where(is_free, 0, bounds[:, 0]), np.eye(np.count_nonzero(is_free))
    limits = np.concatenate([limits - matrix @ v, -bounds[is_free, 0], bounds[is_free, 1]])
    matrix = np.vstack([matrix[:, is_free], -identity, identity])[np.isfinite(limits)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    answer = clarabel.DefaultSolver(
        sparse.diags_array(2 * model.squares[is_free], format="csc"),
        model.cost[is_free],
        sparse.csc_array(matrix),
        limits[np.isfinite(limits)],
        [clarabel.NonnegativeConeT(len(matrix))],
        settings,
    ).solve()
    if "PrimalInfeasible" in str(answer.status):
        return math.inf, None
    assert "Solved" in str(answer.status), answer.status
    v[is_free] = answer.x
    return answer.obj_val + model.constant, v[model.x]


@cache
def enumerated(seed):
    return Enumeration(random_problem(seed))


def hot_tail(dose, fractions, percent):
    """The mean dose of the hottest part of the volume."""
    order = np.argsort(-dose)
    taken = np.diff(np.minimum(np.cumsum(fractions[order]), percent / 100), prepend=0)
    return taken @ dose[order] / taken.sum()


def penalty_costs(kind, values, reference):
    excess = sum(np.maximum(sign * (values - reference), 0) for sign in SIGNS[kind])
    return excess**2 if "squared" in kind else excess


def judge(case, prescription, intensity):
    """A plan's objective and its worst excess over any limit, from the terms' definitions."""
    objective = 0.0 if prescription.cost is None else prescription.cost @ intensity
    excesses = []
    for name, goal in prescription.structures.items():
        structure = case.structures[name]
        dose, parts = (case.dose @ intensity)[structure.voxels], structure.fractions
        objective += goal.weight * parts @ dose + goal.max_dose_weight * dose.max()
        objective -= goal.min_dose_weight * dose.min()
        for kind, penalty in penalties(goal):
            costs = penalty_costs(kind, dose, penalty.dose)
            objective += penalty.weight * (parts @ costs if penalty.by_volume else costs.mean())
        for kind, penalty in penalties(goal, "mean_"):
            objective += penalty.weight * penalty_costs(kind, parts @ dose, penalty.dose)
        excesses += [np.max(goal.min_dose - dose), np.max(dose - goal.max_dose)]
        excesses += [goal.min_mean_dose - parts @ dose, parts @ dose - goal.max_mean_dose]
        excesses += [hot_tail(dose, parts, t.percent) - t.dose for t in goal.hot_tails]
        excesses += [hot_tail(-dose, parts, t.percent) + t.dose for t in goal.cold_tails]
    for row in prescription.rows:
        activity = row.coefficients @ intensity
        excesses += [np.max(row.lower - activity), np.max(activity - row.upper)]
        for kind, penalty in penalties(row):
            objective += penalty.weight * np.sum(penalty_costs(kind, activity, penalty.dose))
        if row.peak:
            objective += row.peak.weight * np.max(activity - row.peak.dose)
    return objective + prescription.constant, max(excesses)
