"""A phantom that solves in a moment, and its optima by enumeration."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
from scipy.optimize import linprog

from beamtree import Strategy, phantom_problem

FLAGS = ["--phantom-voxels", "200", "--phantom-beamlet-size", "25", "--phantom-beams", "12"]


def tiny(max_beams=3, seed=0, **settings):
    return replace(_phantom(seed), max_beams=max_beams, **settings)


@cache
def _phantom(seed):
    return phantom_problem(seed=seed, voxels=200, beamlet_size=25, gantry=range(0, 360, 30))


def one_worker(**choices):
    return Strategy(workers=1, **choices)


def lp_value(beams, most):
    """The best objective with these beams, from a plain LP. Infinite if there is no plan."""
    owner, cost, rows, limits = _program()
    used = np.isin(owner + 1, beams)
    found = linprog(cost[used], rows[:, used], limits, bounds=(0, most))
    return found.fun if found.status == 0 else np.inf


@cache
def values():
    """For every set of three beams."""
    return {beams: lp_value(beams, 35) for beams in combinations(range(1, 13), 3)}


def best(allowed=lambda beams: True):
    return min(value for beams, value in values().items() if allowed(set(beams)))


@cache
def _program():
    problem = tiny()
    dose, cost, rows, limits = problem.case.dose.toarray(), 0, [], []
    for name, goal in problem.prescription.structures.items():
        own = dose[problem.case.structures[name].voxels]
        cost = cost + goal.weight * own.mean(axis=0)
        rows += [own, -own]
        limits += [goal.max_dose] * len(own) + [-goal.min_dose] * len(own)
    return problem.case.beamlet_beam, cost, np.vstack(rows), limits
