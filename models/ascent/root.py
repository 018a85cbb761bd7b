"""Ascent outside the tree: to find the steps and the rows that a search starts with."""

import math
from typing import NamedTuple

import numpy as np

from beamtree.bnb.arrays import FREE, ON, Fixings
from beamtree.bnb.limits import Clock
from beamtree.models import settings
from beamtree.models.ascent.aggregation import Aggregation
from beamtree.models.ascent.batch import Batch, WarmStart
from beamtree.models.ascent.operator import Operator, Operators
from beamtree.models.dual_bound import DualBound
from beamtree.models.model import Model, PrimalDual
from beamtree.models.numeric.simd import LANES


class Root(NamedTuple):
    start: WarmStart
    proof: DualBound | None  # of the last stage


def start_of_search(operators: Operators, fixed: Fixings) -> Root:
    """Settles the first working rows and the step scale."""
    model, rows = operators.model, operators.rows
    if rows.aggregation:
        sample_open_fields(model, rows.aggregation, fixed, operators.workers.clock)
    root = converge(operators, fixed)
    if rows.aggregation and FREE in fixed:
        _sample_beam_sets(operators, fixed, root.start)
    return root


def converge(operators: Operators, fixed: Fixings) -> Root:
    """Ascent on the root alone, from nothing, while its rows and the step scale adapt."""
    model, rows = operators.model, operators.rows
    start, estimate = None, math.inf
    for stage in range(1, settings.MOST_STAGES + 1):
        operators.workers.clock.check()
        batch = Batch(operator := operators.shared, operators.workers)
        batch.put(0, fixed, (), start)
        batch.run(settings.STAGE)
        last_estimate, bound, estimate = estimate, batch.bounds[0], batch.estimates[0]
        guess, start = batch.read(0)
        if bound >= model.ceiling:
            break
        scale = _next_step_scale(operator, guess, estimate, last_estimate)
        change = scale / operator.step_scale
        rows.see_duals(operator.row_set, batch.use, 1)
        has_its_rows = not operator.working.lacks_limits(guess, rows.see_point(guess))
        if not has_its_rows:
            prune = stage <= settings.PRUNING_STAGES
            rows.renew(settings.FAST_GROWTH, settings.FAST_NEW_ROWS, prune)
        # With many more columns than rows, the point can exploit what the aggregates hide.
        is_exploiting = operator.solve.rescales_cheaply and rows.hidden > settings.HIDDEN_AT_ROOT
        if has_its_rows and is_exploiting and stage in settings.REGROUPING_STAGES:
            rows.renew(settings.GROWTH, settings.NEW_ROWS, prune=False)
        has_its_rows &= not (is_exploiting and stage <= settings.REGROUPING_STAGES[-1])
        is_small_change = 1 / settings.SMALL_STEP_CHANGE < change < settings.SMALL_STEP_CHANGE
        if operator.solve.rescales_cheaply or not (has_its_rows and is_small_change):
            operators.step_scale = scale
        is_close = estimate - bound <= settings.CLOSE * abs(estimate - model.constant)
        if has_its_rows and is_close and 0.5 < change < 2 and estimate < model.ceiling:
            break
    assert start
    return Root(start, batch.dual_bound(0))


def _next_step_scale(
    operator: Operator, point: PrimalDual, estimate: float, last_estimate: float
) -> float:
    model, scale = operator.model, operator.step_scale
    if operator.profile.steps_by_curvature:
        return scale
    balanced = operator.balanced_step_scale(point) or scale
    growth = settings.STEEP_GROWTH * abs(last_estimate - model.constant)
    if estimate <= model.constant <= model.min_objective or estimate - model.constant > growth:
        return min(balanced, scale / 2)  # the duals are still far too small to judge by
    return balanced


def sample_open_fields(
    model: Model, aggregation: Aggregation, fixed: Fixings, clock: Clock
) -> None:
    """First samples for the aggregates: random intensities on random beam sets."""
    rng, costs = np.random.default_rng(0), model.rows.costs
    asks = costs.asks_for_dose
    for beams in _random_sets(model, fixed, rng):
        clock.check()
        x = model.open_columns(beams) * rng.uniform(0.5, 1.5, model.columns) / model.rows.peak
        activity = model.rows.activity(x, np.zeros(model.beams))
        if asks.any() and (given := activity[asks].mean()) > 0:
            activity *= np.median(costs.lowest_wanted[asks]) / given
        aggregation.see(activity, 0.0)


def _sample_beam_sets(operators: Operators, fixed: Fixings, start: WarmStart) -> None:
    """Refine the aggregates on the plans of random beam sets, which are hotter than the root's."""
    rows, batch = operators.rows, Batch(operators.shared, operators.workers)
    for lane, beams in enumerate(_random_sets(operators.model, fixed, np.random.default_rng(1))):
        batch.put(lane, beams, (), start)
    batch.run(settings.STAGE)
    for lane in range(LANES):
        operators.workers.clock.check()
        rows.see_point(batch.read(lane)[0])
    if rows.hides_cost:
        rows.renew(growth=settings.GROWTH, least=settings.NEW_ROWS, prune=False)


def _random_sets(model: Model, fixed: Fixings, rng: np.random.Generator) -> list[Fixings]:
    left = max(model.max_beams - np.count_nonzero(fixed == ON), 0)
    sets = [(fixed == ON).astype(np.int8) for _ in range(LANES)]
    for beams in sets:
        beams[rng.permutation(np.flatnonzero(fixed == FREE))[:left]] = ON
    return sets
