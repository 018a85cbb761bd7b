"""Problems small enough to solve by hand, whose units or cuts strain the solver's tolerances."""

import numpy as np
import pytest

from beamtree import (
    Case,
    Cut,
    Goal,
    InputError,
    LinearRow,
    Prescription,
    Problem,
    Strategy,
    ideal,
    solve,
)

pytestmark = pytest.mark.parametrize("bounding", ["ascent", "lp"])


def one_voxel_each(dose, beams, most=100.0, weight=1.0, target=None, **more):
    case = Case.from_matrix(np.array(dose, float), beams, {"target": [0], "organ": [1]})
    goals = {"target": target or Goal(50, 60), "organ": Goal(weight=weight)}
    return Problem(case, Prescription(goals, most, **more), max_beams=1)


def with_cut(cut, is_lazy, bounding):
    how = {"separators": [lambda node: [cut]]} if is_lazy else {"cuts": [cut]}
    return Strategy(bounding=bounding, workers=1, **how)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_cut_may_need_a_column_that_misses_the_target(bounding, is_lazy):
    problem = one_voxel_each([[1, 0, 1], [0.1, 0.01, 0.9]], [0, 0, 1])
    smooth = Cut(x={0: 1, 1: -1}, upper=10, valid=False)
    result = solve(problem, with_cut(smooth, is_lazy, bounding))
    assert result.objective == pytest.approx(0.1 * 50 + 0.01 * 40)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(("unit", "coefficient"), [(1e8, 1), (1, 1e8), (1, 1e-8)])
def test_a_cut_holds_in_any_units(bounding, is_lazy, unit, coefficient):
    problem = one_voxel_each(unit * np.array([[1, 1], [0.1, 0.9]]), [0, 0], most=100 / unit)
    cap = Cut(x={0: coefficient}, upper=10 * coefficient / unit, valid=False)
    result = solve(problem, with_cut(cap, is_lazy, bounding))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.1 * 10 + 0.9 * 40))


@pytest.mark.parametrize("size", [1e-10, 1e10])
def test_a_users_row_holds_in_any_units(bounding, size):
    row = LinearRow(np.array([size / 3, 0]), upper=10 * size / 3)
    problem = one_voxel_each([[1, 1], [0.1, 0.9]], [0, 0], rows=(row,))
    assert solve(problem, Strategy(bounding=bounding)).objective == pytest.approx(37)


def test_a_tiny_objective_is_still_minimised(bounding):
    problem = one_voxel_each([[1, 1], [0.9, 0.1]], [0, 1], weight=1e-12)
    result = solve(problem, Strategy(bounding=bounding, start=[1], workers=1))
    assert result.beams == (2,)


def test_an_absurd_max_intensity_is_refused(bounding):
    problem = one_voxel_each([[1, 1], [0.9, 0.1]], [0, 1], most=1e20, target=Goal(50))
    with pytest.raises(InputError, match="realistic"):
        solve(problem, Strategy(bounding=bounding))


def test_limits_that_clash_on_a_shared_voxel_are_infeasible_and_explained(bounding):
    case = Case.from_matrix(np.ones((2, 2)), [0, 1], {"target": [0, 1], "cord": [1]})
    problem = Problem(case, Prescription({"target": Goal(50), "cord": Goal(0, 20)}, 100), 1)
    for result in solve(problem, Strategy(bounding=bounding)), ideal(problem):
        assert result.status == "infeasible"
        assert "cord" in result.explanation
