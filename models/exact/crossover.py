"""A starting basis for HiGHS from an approximate optimum, by way of an interior point."""

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.models.exact import constants
from beamtree.models.exact.highs import AT_LOWER, AT_UPPER, BASIC
from beamtree.models.exact.interior import InteriorPoint, Program, Sides
from beamtree.models.exact.node_lp import Basis
from beamtree.models.model import Model, PrimalDual
from beamtree.models.numeric.sparse import dense_part
from beamtree.models.row_choice import choose_rows, likely_columns


def crash(model: Model, guess: PrimalDual, clock: Clock) -> tuple[Basis, PrimalDual]:
    """A basis, and a better guess, for the LP of the beams whose y is 1."""
    is_open = model.open_columns(guess.y.astype(np.int8))
    basis = Basis.of_slacks(model, guess.duals[0])
    columns = np.zeros(0, np.intp)
    for attempt in range(constants.CRASH_ATTEMPTS):
        activity = model.rows.activity(guess.x, guess.y)
        violation = model.rows.costs.violation(activity)
        reduced = (
            model.cost - model.rows.combination(*guess.duals)[: model.columns]
        ) / model.rows.peak
        if attempt:
            overlooked = np.setdiff1d(np.flatnonzero(is_open & (reduced < 0)), columns)
            if (
                np.count_nonzero(violation > constants.CRASH_VIOLATION) + 3 * len(overlooked)
                < constants.FEW_OVERLOOKED
            ):
                break
        rows = _likely_rows(model, basis.rows, violation)
        columns = likely_columns(is_open, guess.x, reduced)
        solved = _solve(model, guess, activity, rows, columns, clock)
        if solved is None and len(columns) < np.count_nonzero(is_open):
            # The likely columns alone may be unable to meet the limits.
            columns = np.flatnonzero(is_open)
            solved = _solve(model, guess, activity, rows, columns, clock)
        if solved is None:
            return basis.with_rows(rows), guess
        basis, guess = solved
    return basis.without_loose_rows(
        model, model.rows.costs.violation(model.rows.activity(guess.x, guess.y))
    ), guess


def _likely_rows(model: Model, known: Ints, violation: Floats) -> Ints:
    is_near = violation > -constants.NEAR_ROW * model.dose_level
    is_near[known] = False
    near = np.flatnonzero(is_near)
    room = max(80, int(constants.SPARE_ROWS * len(known)))
    return np.concatenate([known, choose_rows(model, near, violation[near], room, parallel=0.97)])


def _solve(
    model: Model, guess: PrimalDual, activity: Floats, rows: Ints, columns: Ints, clock: Clock
) -> tuple[Basis, PrimalDual] | None:
    """The LP on these columns and on one side of each of these rows."""
    if not len(rows) or not len(columns):
        return None
    pi = np.bincount(*guess.duals, minlength=len(activity))[rows]
    costs, peak = model.rows.costs[rows], model.rows.peak[columns]
    is_nearer = activity[rows] - costs.lower < costs.upper - activity[rows]
    is_lower = np.where(pi != 0, pi > 0, is_nearer)
    sign, limit = np.where(is_lower, 1.0, -1.0), np.where(is_lower, costs.lower, costs.upper)
    dense = dense_part(
        model.rows.by_row, rows, np.append(columns, model.columns + guess.y.nonzero()[0])
    )
    limit = sign * (limit - dense[:, len(columns) :].sum(axis=1))
    program = Program(
        dense[:, : len(columns)] / peak,
        Sides.hard(sign, limit),
        model.cost[columns] / peak,
        model.x_upper[columns] * peak,
        np.full(len(columns), -1),
    )
    centre = InteriorPoint(program, guess.x[columns] * peak, np.abs(pi))
    if not centre.run(constants.CRASH_GAP, constants.CRASH_VIOLATION, clock):
        return None

    n = len(columns)
    above, below, slack = np.split(centre.primal / centre.dual, [n, 2 * n])
    ranked = np.argsort(-np.concatenate([np.minimum(above, below), slack]), kind="stable")
    statuses = np.where(np.concatenate([above < below, is_lower]), AT_LOWER, AT_UPPER)
    statuses[ranked[: len(rows)]] = BASIC
    basis = Basis.of_slacks(model, rows)
    basis.columns[columns], basis.row_statuses[:] = statuses[:n], statuses[n:]
    basis.columns[model.columns : -1] = AT_UPPER * guess.y

    x = np.zeros(model.columns)
    x[columns] = np.where(statuses[:n] == AT_LOWER, 0, centre.v / peak)
    is_tight = statuses[n:] != BASIC
    return basis, PrimalDual(x, guess.y, (rows[is_tight], (sign * centre.multipliers)[is_tight]))
