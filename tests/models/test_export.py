"""An exported model, read back by HiGHS and solved by Clarabel, has each beam set's optimum."""

import math

import clarabel
import highspy
import numpy as np
import pytest
from scipy import sparse

from beamtree.models.formulation.export import write_mip
from tests.models.parts import free, just, model_of
from tests.solver.mixed_problems import enumerated, mixed_problem


def read(path):
    highs = highspy.Highs()
    highs.silent()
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
