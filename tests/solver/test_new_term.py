"""The recipe "Adding a dose term" of docs/architecture.md, with its example."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import sparse

from beamtree import Case, Goal, LinearRow, Penalty, Prescription, Problem, Strategy
from beamtree.bnb.limits import Clock
from beamtree.building.preparation import assemble
from beamtree.models.formulation import terms
from beamtree.models.formulation.helpers import RowGroup
from beamtree.models.formulation.sample import sampled_relaxation
from beamtree.models.formulation.terms import Term, Terms
from beamtree.models.row_costs import SQUARED_OVER, SQUARED_UNDER, Hinges, RowCosts
from beamtree.models.workers import Workers
from tests.oracles import Enumeration
from tests.solver.mixed_problems import mixed_problem


@dataclass(frozen=True, eq=False, kw_only=True)
class EvenGoal(Goal):
    variance_weight: float = 0.0


def variance_terms(region, goal):
    if weight := getattr(goal, "variance_weight", 0):
        matrix = sparse.csr_array(region.rows.toarray() - region.mean)
        rows, weights = np.arange(matrix.shape[0]), weight * region.structure.fractions
        hinges = [Hinges(rows, kind, 0.0, weights) for kind in (SQUARED_UNDER, SQUARED_OVER)]
        costs = RowCosts.of(np.full(len(rows), -np.inf), np.inf, hinges)
        yield Term("variance_weight", region, rows=RowGroup("variance", matrix, costs))


@pytest.fixture(autouse=True)
def with_the_new_term(monkeypatch):
    monkeypatch.setattr(terms, "GOAL_TERMS", [*terms.GOAL_TERMS, variance_terms])


def uneven_organ():
    """The second column reaches no target, but evens out the organ's dose."""
    dose = [[1, 0, 1], [0.8, 0, 0.6], [0, 1, 0.1]]
    case = Case.from_matrix(dose, [0, 0, 1], {"PTV": [0], "Organ": [1, 2]})
    goals = {"PTV": Goal(min_dose=50), "Organ": EvenGoal(weight=0.1, variance_weight=2)}
    return Problem(case, Prescription(goals, max_intensity=100), max_beams=1)


def test_it_gets_the_columns_that_only_it_rewards(bounding):
    problem = uneven_organ()
    prepared = assemble(problem, Strategy(bounding=bounding, workers=1))
    state, clock = prepared.root_state(prepared.space, 1e-6), Clock()
    with closing(Workers(clock, state.statistics)) as workers:
        end = prepared.engine(prepared.space, workers).search(state, clock).run()
    organ = problem.case.dose.toarray()[1:]
    same = LinearRow(organ - organ.mean(axis=0), squared_deviation=Penalty(0, 1))
    oracle = Enumeration(replace(problem, prescription=replace(problem.prescription, rows=[same])))
    assert end.status == "optimal"
    assert state.incumbents.best.objective == pytest.approx(oracle.best(), rel=1e-5)
    assert state.incumbents.best.x[1] > 39


def test_a_sample_keeps_all_its_voxels():
    problem = uneven_organ()
    case, prescription = sampled_relaxation(problem.case, problem.prescription, np.array([0]))
    assert len(case.structures["Organ"].voxels) == 2
    assert prescription.structures["Organ"].variance_weight == 2


@pytest.mark.parametrize("seed", range(8))
def test_terms_on_another_matrix_are_those_of_a_case_that_has_it(seed):
    case, prescription = mixed_problem(seed).case, mixed_problem(seed).prescription
    other = replace(case, dose=sparse.csc_array(case.dose.toarray()[::-1]))
    given, own = Terms(case, prescription, other.dose), Terms(other, prescription)
    assert np.array_equal(given.store().matrix.toarray(), own.store().matrix.toarray())
    assert np.array_equal(given.cost, own.cost)
    assert np.array_equal(given.rewarded_columns, own.rewarded_columns)
    for one, twin in zip(given.measures, own.measures, strict=True):
        assert np.array_equal(one.least_slope(), twin.least_slope())
