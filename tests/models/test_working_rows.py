"""The working rows: limits come and go, and aggregates never cost more than their voxels."""

import pickle
from functools import cache

import numpy as np
import pytest

from beamtree import Goal, Penalty, Prescription, Problem
from beamtree.bnb.limits import Clock
from beamtree.cases.phantom import liver_phantom, liver_prescription
from beamtree.models import settings
from beamtree.models.ascent.aggregation import Aggregation
from beamtree.models.ascent.batch import Batch
from beamtree.models.ascent.plain_rows import PlainRows
from beamtree.models.ascent.root import converge, sample_open_fields
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.ascent.working_set import Layout
from beamtree.models.model import PrimalDual
from tests.models.parts import (
    best_below,
    capped_problem,
    free,
    full_operator,
    model_of,
    operators_of,
    oracle_of,
    random_nodes,
    stored_rows,
    workers,
)
from tests.oracles import Enumeration, judge


@cache
def phantom(kind):
    case = liver_phantom(voxels=700, beamlet_size=25, gantry=range(0, 360, 72))
    prescription = liver_prescription(squared=kind == "squared")
    if kind == "mixed":
        knots = np.random.default_rng(0).uniform(20, 30, len(case.structures["Chest wall"].voxels))
        goals = {
            "PTV": Goal(squared_deviation=Penalty(50, 1000), underdose=Penalty(48, 50)),
            "Chest wall": Goal(overdose=Penalty(knots, 30)),
            "Liver": Goal(squared_overdose=[Penalty(10, 5), Penalty(25, 100)]),
        }
        prescription = Prescription(goals)
    return Problem(case, prescription, max_beams=5)


def point_at(model, x):
    return PrimalDual(x, np.ones(model.beams), (np.zeros(0, np.intp), np.zeros(0)))


def random_plans(model, count, seed):
    """With about 50 Gy in the target."""
    plans = np.random.default_rng(seed).uniform(0.2, 1, (count, model.columns))
    target = np.count_nonzero(model.rows.costs.asks_for_dose)
    return plans * (50 * target / (plans @ model.target_dose))[:, None]


def held_limits(rows):
    return set(rows.snapshot.row_set.ids.tolist())


def test_broken_limits_come_in_and_unused_ones_leave():
    problem = phantom("limits")
    model = model_of(problem)
    rows = operators_of(model).rows
    first, x = held_limits(rows), 1.6 * random_plans(model, 1, 0)[0]
    assert first <= set(problem.case.structures["PTV"].voxels.tolist())

    excess = problem.case.dose @ x - model.rows.costs.upper
    broken = set(np.flatnonzero(excess > settings.NOTICEABLE * model.dose_level).tolist()) - first
    assert rows.see_point(point_at(model, x)) == len(broken) > 20
    assert rows.missing > 0
    rows.renew(growth=0, least=20, prune=False)
    second = held_limits(rows)
    assert first < second and second - first <= broken and len(second - first) <= 20
    assert rows.missing == 0

    use = np.zeros(len(second))
    use[:7], used = 1, set(rows.snapshot.row_set.ids[:7].tolist())
    rows.see_duals(rows.snapshot.row_set, use, lanes=1)
    rows.renew(growth=0, least=20)
    assert held_limits(rows) == used


def test_a_snapshot_outlasts_a_renewal_unchanged():
    model = model_of(phantom("limits"))
    rows = operators_of(model).rows
    before, point = rows.snapshot, point_at(model, 1.6 * random_plans(model, 1, 0)[0])
    ids, missing = before.row_set.ids.tolist(), before.missing_limits(point)[0].tolist()
    rows.see_point(point)
    assert rows.snapshot is before
    rows.renew(growth=0, least=20, prune=False)
    assert len(rows.snapshot.missing_limits(point)[0]) < len(missing)
    assert before.row_set.ids.tolist() == ids
    assert before.missing_limits(point)[0].tolist() == missing


def test_without_lazy_rows_every_limit_stays():
    model = model_of(phantom("limits"))
    rows = operators_of(model, lazy=False).rows
    rows.renew(growth=0, least=20)
    assert held_limits(rows) == set(range(model.voxels))


def test_the_root_s_rows_are_few_and_yet_bound_it_closely():
    problem = phantom("limits")
    model, fixed = model_of(problem), np.ones(5, np.int8)
    operators = operators_of(model, fixed)
    start, rows = converge(operators, fixed).start, operators.rows
    batch = Batch(operators.shared, workers())
    batch.put(0, fixed, (), start)
    for _ in range(20):
        batch.run(48)
    optimum = Enumeration(problem).value(frozenset(range(5)))
    assert len(held_limits(rows)) < model.voxels / 2
    assert 0.9 * optimum < batch.dual_bound(0).bound(fixed, 5) <= optimum


@pytest.mark.parametrize("kind", ["squared", "mixed"])
@pytest.mark.parametrize("budget", [4, 40])
def test_aggregates_never_cost_more_than_all_voxels(kind, budget, monkeypatch):
    monkeypatch.setattr(settings, "MOST_AGGREGATES", budget)
    monkeypatch.setattr(settings, "MOST_QUADRATIC_ROWS", budget)
    problem = phantom(kind)
    model = model_of(problem)
    rows = operators_of(model).rows
    sample_open_fields(model, rows.aggregation, free(model), Clock())
    row_set = rows.snapshot.row_set
    assert len(row_set) <= 2 * budget + 4 and row_set.shares.nnz > 400
    assert len(set(row_set.shares.indices)) == row_set.shares.nnz
    matrix, costs = stored_rows(model, row_set.ids)
    for x in random_plans(model, 20, 1) * np.linspace(0, 2, 20)[:, None]:
        seen = costs.value(matrix @ np.append(x, np.ones(5))).sum()
        assert 0 < seen <= judge(problem.case, problem.prescription, x)[0] * (1 + 1e-12)


@pytest.mark.parametrize("kind", ["squared", "mixed"])
def test_groups_are_split_until_they_hide_little_of_the_samples_cost(kind):
    problem = phantom(kind)
    model = model_of(problem)
    aggregation, plans = Aggregation(PlainRows(model)), random_plans(model, 3, 2)
    doses = [problem.case.dose @ x for x in plans]
    true = np.array([judge(problem.case, problem.prescription, x)[0] for x in plans])
    assert [aggregation.see(dose, 0.0)[0] for dose in doses] == pytest.approx(true)
    held = np.arange(3)
    groups = aggregation.groups(held, False, Clock())
    assert len(groups) < len(aggregation.rows) / 2
    assert not np.isin(np.concatenate(groups), held).any()
    row_set = RowSet(PlainRows(model), held, groups)
    costs = stored_rows(model, row_set.ids)[1]
    hidden = 1 - [costs.value(row_set.shares @ dose).sum() for dose in doses] / true
    assert 0 < hidden.mean() < 3 * settings.HIDDEN_COST


@pytest.mark.parametrize("seed", range(4))
def test_even_groups_of_unlike_rows_give_safe_bounds(seed, form):
    name, rng = ("mixed", seed), np.random.default_rng(seed)
    model = model_of(capped_problem(name))
    groups = [np.array(g) for g in ([0, 1, 2], [3, 4], [5, 6, 7, 8], [20, 21, 22], [23, 24, 25])]
    batch = Batch(full_operator(model, groups=groups), workers())
    nodes = random_nodes(model, rng, 8)
    for lane, fixed in enumerate(nodes):
        batch.put(lane, fixed, (), None)
    for _ in range(20):
        batch.run(48)
        for lane, fixed in enumerate(nodes):
            assert batch.bounds[lane] <= best_below(oracle_of(name), fixed) * (1 + 1e-6)
    assert max(batch.bounds[:8]) > model.min_objective


def test_multipliers_pass_to_finer_rows_by_weight_even_from_another_process():
    table = PlainRows(model_of(phantom("squared")))
    coarse = RowSet(table, np.array([9]), [np.arange(4), np.arange(4, 8)])
    fine = RowSet(table, np.array([0, 9, 10]), [np.arange(1, 4), np.arange(4, 8)])
    pi = np.array([5, 8, -4], np.float32)
    for source in coarse, pickle.loads(pickle.dumps(coarse)):
        assert fine.adopted(source, pi) == pytest.approx([2, 5, 0, 6, -4])


def test_columns_and_beams_that_are_seldom_used_take_shorter_steps():
    model = model_of(phantom("limits"))
    use = np.where(model.column_beam == 0, 10.0, 100.0)
    idle = np.flatnonzero(model.open_columns(free(model)) & (model.column_beam == 1))[0]
    use[idle] = 0
    layout = Layout(model, free(model), use)
    columns = layout.source[: layout.starts[-1]]
    factor = layout.step_factor[: len(columns)]
    usual, of_first = factor[use[columns] == 100], factor[use[columns] == 10]
    assert factor[columns == idle] < of_first.min() == of_first.max() < usual.min() == usual.max()
    assert np.average(factor, weights=use[columns] + 1) == pytest.approx(1)
    assert (Layout(model, free(model)).step_factor == 1).all()


def test_a_limit_that_mostly_binds_is_held_more_firmly():
    rows = operators_of(model_of(phantom("limits"))).rows
    assert (rows.snapshot.row_step_factor == 1).all()
    use = np.zeros(len(rows.snapshot.row_set))
    use[:2] = 60, 5
    rows.see_duals(rows.snapshot.row_set, use, lanes=20)
    rows.renew(growth=0, least=20, prune=False)
    often, seldom, never = rows.snapshot.row_step_factor[:3]
    assert often < 1 < seldom < never


def test_aggregates_are_outdated_by_many_exact_solves_until_they_are_renewed():
    rows = operators_of(model_of(phantom("squared"))).rows
    for _ in range(settings.SOLVES_A_RENEWAL):
        assert not rows.is_outdated
        rows.see_exact(None, (np.zeros(0, np.intp), np.zeros(0)))
    assert rows.is_outdated
    rows.renew(growth=0, least=20)
    assert not rows.is_outdated
