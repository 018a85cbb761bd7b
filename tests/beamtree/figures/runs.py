"""Small runs of every kind that a figure must cope with."""

from dataclasses import replace
from functools import cache

import numpy as np

from beamtree import Case, Goal, Limits, Penalty, Prescription, Problem, phantom_problem, solve
from tests.beamtree.tiny import one_worker, tiny

AWKWARD = ["<b>x</b>", "=1+1", "a_b & 5%", "$x$", "</script>", "_hidden", r"$\no{$"]


def by_hand(names=AWKWARD, most=100.0):
    """No positions. Beam 1 at 50 is best: the target gets 50 and 55 Gy, organ k gets 5k."""
    organs = [[k / 10, 1] for k in range(1, len(names) + 1)]
    structures = {"PTV": [0, 1]} | {name: [2 + at] for at, name in enumerate(names)}
    dose = np.array([[1, 1], [1.1, 1], *organs])
    case = Case.from_matrix(dose, [0, 1], structures, name="</title><b>case</b>")
    goals = {"PTV": Goal(min_dose=50, max_dose=60)} | {name: Goal(weight=1) for name in names}
    return Problem(case, Prescription(goals, max_intensity=most), 1)


def spots():
    """Two energies at each position."""
    problem = by_hand(["Cord"])
    case = replace(
        problem.case,
        dose=np.array([[1.0, 0], [0, 2], [0.1, 0.1]]),
        beamlet_beam=[0, 0],
        beamlet_position=np.zeros((2, 2)),
        modality="protons",
    )
    return replace(problem, case=case)


def non_coplanar():
    angles = {"gantry": [0, 90, 170, 190, 270, 40, 320], "couch": [0, 0, 0, 0, 0, 90, 300]}
    return phantom_problem(4, voxels=200, beamlet_size=25, **angles)


def squared():
    """No hard limit and no M, with one reference that differs by voxel."""
    case = tiny().case
    wall = np.linspace(0, 10, len(case.structures["Chest wall"].voxels))
    goals = {
        "PTV": Goal(squared_deviation=Penalty(55, 10)),
        "Chest wall": Goal(squared_overdose=[Penalty(wall, 1), Penalty(30, 5)]),
        "Liver": Goal(mean_overdose=Penalty(5, 1)),
    }
    return Problem(case, Prescription(goals), 3)


PROBLEMS = {
    "squared": squared,
    "plain": tiny,
    "heuristics": lambda: tiny(neighbor=(3, 1), eliminate=2, forbid=[1]),
    "sbrt": lambda: tiny(5, sbrt=1),
    "non-coplanar": non_coplanar,
    "protons": spots,
    "by hand": by_hand,
    "infeasible": lambda: by_hand(most=1.0),
    "stopped at once": tiny,
}


def solved(kind, out=None):
    limits = Limits(seconds=1e-9) if kind == "stopped at once" else Limits()
    return solve(PROBLEMS[kind](), one_worker(), limits, out=out)


result = cache(solved)
