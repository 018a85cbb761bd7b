"""Tiny problems with a loose M, on which the valid families have work to do."""

from dataclasses import replace

import numpy as np

import beamtree


def tiny_problem(seed=0, max_intensity=1000.0, **settings):
    """Six beams of four columns, in shuffled order. The last column misses the target."""
    rng = np.random.default_rng(seed)
    dose = rng.uniform(0.2, 1, (14, 24)) * (rng.random((14, 24)) < 0.7)
    dose[:6, -1] = 0
    beams = np.append(rng.permutation(np.arange(23) % 6), 5)
    case = beamtree.Case.from_matrix(dose, beams, {"target": range(6), "organ": range(6, 14)})
    goals = {"target": beamtree.Goal(50, 60), "organ": beamtree.Goal(0, 70, weight=1)}
    return beamtree.Problem(case, beamtree.Prescription(goals, max_intensity), 2, **settings)


def with_helper_columns(problem):
    goals = dict(problem.prescription.structures)
    goals["organ"] = replace(goals["organ"], max_dose_weight=0.5)
    return replace(problem, prescription=replace(problem.prescription, structures=goals))
