"""ADMM's step sizes: τ for each column, σ for each row, and one scale on both."""

import math

import numpy as np

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.models import settings
from beamtree.models.ascent.plain_rows import PlainRows, plain_columns
from beamtree.models.ascent.profile import Profile
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.sparse import weighted_squares
from beamtree.models.row_costs import RowCosts
from beamtree.models.row_measures import NONE


def column_steps(
    model: Model, fixed: Fixings, profile: Profile, table: PlainRows | None = None
) -> Floats:
    """τ over the model's (x, y), judged by the columns that are open below `fixed`."""
    steps = np.ones(model.columns + model.beams)
    columns = np.flatnonzero(model.open_columns(fixed) & plain_columns(model))
    if len(columns):
        of_open = _open_steps(table or PlainRows(model), columns, profile)
        steps[np.append(columns, model.columns + np.arange(model.beams))] = of_open
    return steps


def _open_steps(table: PlainRows, columns: Ints, profile: Profile) -> Floats:
    """The square of a typical move, over what such a move costs; or less where g bends more."""
    model, costs = table.model, table.costs
    store, level = model.rows, model.dose_level
    peak = store.peak[columns]
    doses = np.minimum(model.x_upper[columns] * peak, level)
    moves = np.sqrt(doses * np.median(doses)) / peak
    # A helper by which a limit gives moves every voxel's row at once, so it must move less.
    entries, is_helper = (
        np.diff(store.matrix.indptr)[columns],
        model.column_beam[columns] == NO_BEAM,
    )
    if not is_helper.all():
        usual = settings.HELPER_REACH * max(np.median(entries[~is_helper]), 100)
        moves[is_helper] *= np.sqrt(np.minimum(usual / np.maximum(entries[is_helper], 1), 0.5))
    shape = np.append(settings.X_STEP * moves**2, np.full(model.beams, settings.Y_STEP))
    if profile.steps_by_curvature:
        stiffness = shape[: len(moves)] * _curvatures(model, costs)[columns]
        typical = float(np.median(stiffness)) or 1.0
        evened = (typical / (stiffness + 1e-2 * typical)) ** settings.JACOBI
        shape[: len(moves)] *= np.where(is_helper, 1, evened)
        return np.asarray(shape * settings.SMOOTH_STEP / typical)
    slopes = np.abs(table.cost)
    if not model.is_linear or store.measures:
        of_rows = costs.steepness(level) * settings.TYPICAL_MISS
        for each in store.measures:  # as if they were on the mean
            weight = abs(table.cost[each.threshold])
            if each.figure != NONE:
                weight = store.costs[each.figure : each.figure + 1].steepness(
                    settings.TYPICAL_MISS * level
                )[0]
            of_rows[each.sources] += weight / len(each.sources)
        slopes = slopes + np.abs(np.asarray(of_rows @ store.matrix))[: model.columns]
    return np.asarray(shape / (float((slopes[columns] * moves).mean()) or 1.0))


def _curvatures(model: Model, costs: RowCosts) -> Floats:
    """Of the objective along each column, if a typical part of the overdose hinges are active."""
    weights = costs.largest_curvature * np.where(costs.asks_for_dose, 1, settings.ACTIVE_PART)
    return weighted_squares(model.rows.matrix, weights)


def row_steps(squares: Floats, costs: RowCosts, step_scale: float) -> Floats:
    """σ at a step scale of 1, from each row's squared norm in τ.

    A row with only squared hinges should hold on to its activity no harder than its cost does.
    """
    asks, curvature = costs.asks_for_dose, costs.largest_curvature
    typical = np.median(squares[asks] if asks.any() else squares)
    faint = settings.FAINT_ROW * (typical or squares.max() or 1)
    softness = np.divide(
        settings.SOFT_ROW_STEP / step_scale, curvature, out=0 * squares, where=costs.is_smooth
    )
    return np.asarray(settings.ROW_STEP * np.maximum(squares, faint) + softness)


def balanced_scale(
    x: Floats, at_pi: Floats, tau: Floats, pi: Floats, sigma: Floats
) -> float | None:
    """The step scale at which x and Aᵀπ are equally far from 0, each in its own norm."""
    primal, dual = float(x**2 @ (1 / tau)), float(at_pi**2 @ (tau * (x > 0)))
    # Where columns cost nothing, Aᵀπ vanishes on those in use, and only π itself has a size.
    dual = max(dual, float(pi**2 @ sigma) / 4)
    ratio = settings.STEP_BALANCE * math.sqrt(primal / dual) if dual > 0 else 0.0
    if not 0 < ratio < math.inf:
        return None
    return min(max(ratio, 1 / settings.STEP_RANGE), settings.STEP_RANGE)
