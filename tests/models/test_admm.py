"""Both forms of the iteration against textbook ADMM, with dense matrices in float64."""

import numpy as np
import pytest

from beamtree.bnb.rows import Row
from beamtree.models import settings
from beamtree.models.ascent.batch import Batch, WarmStart
from beamtree.models.ascent.linear_solve import ColumnForm
from beamtree.models.numeric.panels import WIDTH
from beamtree.models.numeric.simd import LANES
from beamtree.models.row_costs import RowCosts
from tests.models.parts import capped_problem, full_operator, just, model_of, stored_rows, workers

PROBLEMS = [("linear", 0), ("mixed", 0), ("mixed", 1), ("mixed", 2)]


def random_start(model, operator, fixed, rng):
    x = model.open_columns(fixed) * rng.uniform(2, 5, model.columns)
    point, row_set = np.append(x, fixed).astype(np.float32), operator.row_set
    pi = rng.normal(0, 0.002, len(row_set)).astype(np.float32)
    return WarmStart(point.nonzero()[0].astype(np.int32), point[point > 0], row_set, pi)


def textbook_admm(model, operator, fixed, cuts, start, count, priced=True):
    """The mean x⁺ and the mean multipliers after so many iterations, on a complete beam set.

    This is Douglas-Rachford on w and v, as `models.ascent.admm` states it. The cuts are just more
    rows, and in the column form the parabolas stay with the linear system. After its first
    iteration, the row form holds the columns at 0 that are not `priced`.
    """
    layout, rows, rho = operator.layout, operator.iteration.rows, settings.RELAXATION
    is_column_form = isinstance(operator.solve, ColumnForm)
    matrix, costs = stored_rows(model, operator.row_set.ids)
    more, boxes, _ = model.rows.stack(cuts)
    every, more = (part.toarray()[:, layout.source] for part in (matrix, more))
    size, split = len(layout.source), min(len(rows.step), len(costs))
    a, held = np.vstack([every[:split], more]), RowCosts.joined([costs[:split], boxes])
    tau, cost = operator.column_step[:size], operator.data.cost[:size]
    sigma = np.append(rows.step[:split], settings.ROW_STEP * more**2 @ tau)
    whole, (alpha, beta) = every[split:], (part[split:] for part in costs.parabolas)
    system = whole.T * beta @ whole + np.diag(1 / tau) + a.T / sigma @ a
    low = np.append(np.zeros(model.columns), fixed)[layout.source]
    high = np.append(model.x_upper * model.open_columns(fixed), fixed)[layout.source]

    point, multipliers = np.bincount(start.columns, start.values, len(layout.place)), []
    points = []
    x, pi = point[layout.source], np.append(start.multipliers[:split], np.zeros(len(cuts)))
    w, v = x + tau * (start.multipliers @ every), a @ x - sigma * pi
    if not is_column_form:  # it starts with z at the prox
        v = held.prox(v, sigma) - sigma * pi
    for _ in range(count):
        x, z = np.clip(w - tau * cost, low, high), held.prox(v, sigma)
        u = np.linalg.solve(system, (2 * x - w) / tau + (2 * z - v) / sigma @ a - alpha @ whole)
        pi = (z - v) / sigma
        points.append(x)
        multipliers.append(np.concatenate([pi[:split], -alpha - beta * (whole @ u), pi[split:]]))
        high = high if is_column_form else high * priced
        w, v = w + rho * (u - x), v + rho * (a @ u - z)
    averaged = round(rows.averaged * count)
    point[layout.source] = np.mean(points[-averaged:], axis=0)
    return point[: model.columns], np.mean(multipliers[-averaged:], axis=0)


def priced_columns(model, operator, lanes):
    """The y, and the panels in which some lane's first iteration has a column above 0."""
    source = operator.layout.source
    firsts = [textbook_admm(model, operator, *lane, 1)[0] for lane in lanes]
    is_used = np.append(np.any(firsts, axis=0), np.ones(model.beams, bool))[source]
    panel = np.arange(len(source)) // WIDTH
    return np.isin(panel, panel[is_used])


def assert_close(found, expected):
    assert found == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("name", PROBLEMS, ids=str)
def test_each_lane_follows_the_textbook(name, form):
    model, rng = model_of(capped_problem(name)), np.random.default_rng(0)
    operator = full_operator(model)
    assert isinstance(operator.solve, ColumnForm) == (form == "columns")
    sets = [just(model, rng.permutation(model.beams)[: model.max_beams]) for _ in range(LANES)]
    starts = [random_start(model, operator, fixed, rng) for fixed in sets]
    batch = Batch(operator, workers())
    for lane, fixed in enumerate(sets):
        batch.put(lane, fixed, (), starts[lane])
    batch.run(9)
    priced = priced_columns(model, operator, zip(sets, [()] * LANES, starts, strict=True))
    for lane, fixed in enumerate(sets):
        x, pi = textbook_admm(model, operator, fixed, (), starts[lane], 9, priced)
        point, _ = batch.read(lane)
        assert_close(point.x, x)
        assert_close(point.duals[1], pi)
        assert np.abs(pi).max() > 0


@pytest.mark.parametrize("name", PROBLEMS, ids=str)
def test_a_lane_s_cuts_act_as_rows_of_that_lane_alone(name, form):
    model, rng = model_of(capped_problem(name)), np.random.default_rng(1)
    operator, fixed = full_operator(model), just(model, range(model.max_beams))
    columns = np.flatnonzero(model.open_columns(fixed) & (model.column_beam >= 0)).tolist()
    # Each is violated at the start, so it is in the iteration at once.
    cuts = [
        Row({0: -1}, x=dict(zip(columns, rng.random(len(columns)), strict=True)), lower=limit)
        for limit in rng.uniform(60, 110, 20)
    ]
    offered = [cuts[:1], [], cuts[:3], cuts[2:]]
    batch, start = Batch(operator, workers()), random_start(model, operator, fixed, rng)
    for lane, own in enumerate(offered):
        batch.put(lane, fixed, own, start)
    batch.run(9)
    priced = priced_columns(model, operator, [(fixed, own, start) for own in offered])
    for lane, own in enumerate(offered):
        x, pi = textbook_admm(model, operator, fixed, own, start, 9, priced)
        point, end = batch.read(lane)
        by_id = dict(zip(end.cut_ids, end.cut_multipliers, strict=True))
        assert_close(point.x, x)
        assert_close([*point.duals[1], *(by_id[model.rows.cut(cut).id] for cut in own)], pi)
