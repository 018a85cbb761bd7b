"""Ascent outside the tree: to find the steps and the rows that a search starts with."""

import math

import numpy as np

from beamtree.bnb.arrays import FREE, ON, Fixings, Floats
from beamtree.models import settings
from beamtree.models.ascent.batch import Batch, WarmStart
from beamtree.models.ascent.working_set import WorkingRows
from beamtree.models.numeric.simd import LANES


def converge(rows: WorkingRows, fixed: Fixings) -> WarmStart:
    """Ascent on the root alone, from nothing, while its rows and the step scale adapt."""
    start, cutoff = None, rows.model.ceiling
    model, estimate = rows.model, math.inf
    for stage in range(1, settings.MOST_STAGES + 1):
        rows.workers.clock.check()
        batch = Batch(model, rows.operator, rows.workers)
        batch.put(0, fixed, (), start)
        batch.run(settings.STAGE)
        last_scale, last_estimate = rows.step_scale, estimate
        (guess, start), bound, estimate = batch.read(0), batch.bounds[0], batch.estimates[0]
        scale = rows.balanced_step_scale(guess) or last_scale
        is_short = estimate <= model.constant <= model.min_objective
        if is_short or estimate - model.constant > settings.SOARING * abs(
            last_estimate - model.constant
        ):
            scale = min(scale, last_scale / 2)  # the duals are still far too small to judge by
        if model.is_smooth:
            scale = last_scale  # the curvature has set it
        if bound >= cutoff:
            break
        is_close = estimate - bound <= settings.CLOSE * abs(estimate - model.constant)
        is_steady = 0.5 < scale / last_scale < 2 and is_close
        rows.see_duals(batch.operator, batch.use, 1)
        is_settled = not rows.lacks_limits(guess, rows.see_point(guess))
        if not is_settled:
            prune = stage <= settings.PRUNING_STAGES
            rows.renew(settings.FAST_GROWTH, settings.FAST_NEW_ROWS, prune)
        # The column form inverts anew for each step scale.
        if not (batch.operator.is_column_form and is_settled and 0.7 < scale / last_scale < 1.4):
            rows.step_scale = scale
        if is_settled and is_steady and estimate < cutoff:
            break
    assert start
    return start


def sample_open_fields(rows: WorkingRows, fixed: Fixings) -> None:
    """First samples for the aggregates: random intensities on random beam sets."""
    model, rng = rows.model, np.random.default_rng(0)
    asks = model.rows.costs.asks_for_dose
    for beams in _random_sets(rows, fixed, rng):
        rows.workers.clock.check()
        x: Floats = (
            model.open_columns(beams) * rng.uniform(0.5, 1.5, model.columns) / model.rows.peak
        )
        activity = model.rows.activity(x, np.zeros(model.beams))
        if asks.any() and (given := activity[asks].mean()) > 0:
            activity *= np.median(_wanted_doses(rows)[asks]) / given
        assert rows.aggregation
        rows.aggregation.see(activity, 0.0)


def sample_beam_sets(rows: WorkingRows, fixed: Fixings, start: WarmStart | None) -> None:
    """Refine the aggregates on the plans of random beam sets, which are hotter than the root's."""
    batch = Batch(rows.model, rows.operator, rows.workers)
    for lane, beams in enumerate(_random_sets(rows, fixed, np.random.default_rng(1))):
        batch.put(lane, beams, (), start)
    batch.run(settings.STAGE)
    for lane in range(LANES):
        rows.workers.clock.check()
        rows.see_point(batch.read(lane)[0])
    if rows.hides_cost:
        rows.renew(growth=settings.GROWTH, least=settings.NEW_ROWS, prune=False)


def _random_sets(rows: WorkingRows, fixed: Fixings, rng: np.random.Generator) -> list[Fixings]:
    room = max(rows.model.max_beams - np.count_nonzero(fixed == ON), 0)
    sets = [(fixed == ON).astype(np.int8) for _ in range(LANES)]
    for beams in sets:
        beams[rng.permutation(np.flatnonzero(fixed == FREE))[:room]] = ON
    return sets


def _wanted_doses(rows: WorkingRows) -> Floats:
    costs = rows.model.rows.costs
    return np.maximum(costs.lower, costs.knots[:, 0])
