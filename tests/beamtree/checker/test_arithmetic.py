"""Whatever a proof offers, the checker's bounds stay below the truth."""

from contextlib import suppress
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from beamtree import Case, Goal, LinearRow, Prescription
from beamtree.checker.column_bounds import Box
from beamtree.checker.dual_bounds import Relaxation, WorkingRows
from beamtree.checker.proof_file import Unproved
from beamtree.checker.terms import Terms
from beamtree.models.dual_bound import dual_bound
from beamtree.models.formulation.build import build_model
from tests.oracles import Enumeration, with_prescription
from tests.solver.mixed_problems import SEEDS, enumerated, mixed_problem


def all_rows(relaxation):
    return WorkingRows(relaxation, sparse.eye_array(len(relaxation.low), format="csr"))


def test_rounding_is_taken_off_where_it_would_lift_a_bound():
    """Twin voxels with huge opposite multipliers: plain float64 overshoots half of the time."""
    rng, overshoots = np.random.default_rng(0), 0
    dose = np.repeat(rng.uniform(0.1, 1, (4, 3)), 2, axis=0)
    case = Case.from_matrix(dose, [0, 1, 2], {"A": range(8)})
    terms = Terms(case, Prescription({"A": Goal(min_dose=1.1, max_dose=1.1)}, max_intensity=1))
    box = Box(terms, np.ones(3), np.inf, [])
    rows, exact = all_rows(Relaxation(terms, box, 3)), np.vectorize(Fraction)
    for _ in range(40):
        pi = np.repeat(rng.uniform(1, 2, 4), 2) * 1e15 * np.resize([1, -1], 8) + rng.random(8)
        true, plain = (
            sum(number(1.1) * number(pi)) + sum(np.minimum(-number(pi) @ number(dose), 0))
            for number in (exact, np.asarray)
        )
        constant, per_beam = rows.bound(pi, [])
        assert constant + per_beam.sum() <= true
        overshoots += plain > true
    assert overshoots > 5


@pytest.mark.parametrize("seed", SEEDS)
def test_any_multipliers_give_a_valid_bound_that_is_no_weaker_than_the_solvers(seed):
    problem, rng = mixed_problem(seed), np.random.default_rng(seed)
    model = build_model(problem.case, problem.prescription, problem.max_beams)
    terms = Terms(problem.case, problem.prescription)
    box = Box(terms, model.x_upper[: len(terms.most)], model.max_objective, [])
    rows = all_rows(Relaxation(terms, box, model.beams))
    for size in 1e-3, 1, 1e3:
        pi = model.rows.costs.usable(size * rng.normal(size=len(model.rows)))
        constant, per_beam = rows.bound(pi, [])
        reference = dual_bound(model, (np.arange(len(pi)), pi))
        for beams in map(list, enumerated(seed).sets[-6:]):
            bound = constant + per_beam[beams].sum()
            solvers = reference.constant + reference.per_beam[beams].sum()
            assert bound >= solvers - 1e-9 * abs(solvers)
            assert min(bound, box.ceiling) <= enumerated(seed).value(frozenset(beams))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_the_lowest_column_bounds_that_pass_lose_no_optimum(seed):
    problem, oracle = mixed_problem(seed), enumerated(seed)
    terms, sets = Terms(problem.case, problem.prescription), oracle.sets[-6:]
    ceiling = 1.001 * np.median([min(oracle.value(beams), 1e9) for beams in sets])
    upper = build_model(problem.case, problem.prescription, 3).x_upper[: len(terms.most)]
    for j in range(len(upper)):
        for ratio in 1e4, 100, 10, 3, 1.7, 1.3:
            with suppress(Unproved):
                lower = np.where(np.arange(len(upper)) == j, upper / ratio, upper)
                upper = np.minimum(lower, Box(terms, lower, ceiling, []).upper)
    rows = [*problem.prescription.rows, LinearRow(np.eye(len(upper)), upper=upper)]
    boxed = Enumeration(with_prescription(problem, rows=rows))
    for beams in sets:
        assert min(boxed.value(beams), ceiling) <= oracle.value(beams) * (1 + 1e-6)
