"""An exported model, read back by HiGHS and solved by Clarabel, has each beam set's optimum."""

import math

import clarabel
import highspy
import numpy as np
import pytest
from scipy import sparse

from beamtree import Case, Goal, InputError, Penalty, Prescription, Problem
from beamtree.models.formulation.export import write_mip
from tests.models.parts import free, just, model_of
from tests.solver.mixed_problems import enumerated, mixed_problem


def read(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    return highs.getModel()


def optimum_with(program, y):
    """Of offset + c·v + ½·vᵀQv, with the binaries fixed."""
    lp, hessian, size = program.lp_, program.hessian_, program.lp_.num_col_
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    rows = sparse.vstack([sparse.csc_array(entries, (lp.num_row_, size)), sparse.eye_array(size)])
    low, high = np.array(lp.col_lower_), np.array(lp.col_upper_)
    binaries = [lp.col_names_.index(f"y_{beam + 1}") for beam in range(len(y))]
    assert np.flatnonzero(list(map(int, lp.integrality_))).tolist() == sorted(binaries)
    low[binaries] = high[binaries] = y
    limits = np.concatenate([lp.row_upper_, high, -np.array(lp.row_lower_), -low])
    kept = np.isfinite(limits)
    squares = sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), (size, size))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    answer = clarabel.DefaultSolver(
        sparse.csc_array(squares.T),
        np.array(lp.col_cost_),
        sparse.csc_array(sparse.vstack([rows, -rows], format="csr")[kept]),
        limits[kept],
        [clarabel.NonnegativeConeT(int(kept.sum()))],
        settings,
    ).solve()
    return answer.obj_val + lp.offset_ if "Solved" in str(answer.status) else math.inf


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@pytest.mark.parametrize("seed", range(6))
def test_the_quadratic_objective_is_written(seed, suffix, tmp_path):
    problem, oracle = mixed_problem(seed), enumerated(seed)
    model, path = model_of(problem), tmp_path / f"model{suffix}"
    write_mip(path, problem.case, model, free(model))
    program = read(path)
    for beams in sorted(oracle.sets, key=oracle.value)[:3]:
        found = optimum_with(program, just(model, beams))
        assert found == pytest.approx(oracle.value(beams), rel=1e-5)
    assert optimum_with(program, np.ones(model.beams)) == math.inf


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
def test_doses_for_one_particle_are_all_written(suffix, tmp_path):
    case = Case.from_matrix([[1e-11, 2e-11], [3e-14, 0]], [0, 1], {"PTV": [0], "Cord": [1]})
    goals = {"PTV": Goal(min_dose=50, weight=1), "Cord": Goal(max_dose=0.1)}
    model = model_of(Problem(case, Prescription(goals, 1e13), 1), tighten=False)
    write_mip(path := tmp_path / f"model{suffix}", case, model, free(model))
    lp = read(path).lp_
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = sparse.csc_array(entries, (lp.num_row_, lp.num_col_)).toarray()
    row, column = lp.row_names_.index("dose_Cord_2"), lp.col_names_.index("x_1_1")
    assert matrix[row, column] / lp.row_upper_[row] * 1e13 == pytest.approx(3)
    assert lp.col_cost_[column] * 1e11 == pytest.approx(1)


def test_a_weight_that_would_be_dropped_is_refused(tmp_path):
    case = Case.from_matrix([[1.0]], [0], {"PTV": [0]})
    goals = {"PTV": Goal(squared_deviation=Penalty(50, 1e-14))}
    model = model_of(Problem(case, Prescription(goals), 1))
    with pytest.raises(InputError, match="too small"):
        write_mip(tmp_path / "model.mps", case, model, free(model))
