"""ADMM's step sizes: τ for each column, σ for each row, and one scale on both."""

import math

import numpy as np

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.models import settings
from beamtree.models.ascent.profile import Profile
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.sparse import weighted_squares
from beamtree.models.row_costs import RowCosts


def column_steps(model: Model, fixed: Fixings, profile: Profile) -> Floats:
    """τ over the model's (x, y), judged by the columns that are open below `fixed`."""
    steps, columns = np.ones(model.columns + model.beams), np.flatnonzero(model.open_columns(fixed))
    if len(columns):
        of_open = _open_steps(model, columns, profile)
        steps[np.append(columns, model.columns + np.arange(model.beams))] = of_open
    return steps


def _open_steps(model: Model, columns: Ints, profile: Profile) -> Floats:
    """The square of a typical move, over what such a move costs; or less where g bends more."""
    store, level = model.rows, model.dose_level
    peak = store.peak[columns]
    doses = np.minimum(model.x_upper[columns] * peak, level)
    moves = np.sqrt(doses * np.median(doses)) / peak
    # A helper for a maximum or a threshold moves every voxel's row at once, so it must move less.
    entries, is_helper = (
        np.diff(store.matrix.indptr)[columns],
        model.column_beam[columns] == NO_BEAM,
    )
    if not is_helper.all():
        usual = settings.HELPER_REACH * max(np.median(entries[~is_helper]), 100)
        moves[is_helper] *= np.sqrt(np.minimum(usual / np.maximum(entries[is_helper], 1), 0.5))
    shape = np.append(settings.X_STEP * moves**2, np.full(model.beams, settings.Y_STEP))
    if profile.steps_by_curvature:
        stiffness = shape[: len(moves)] * _curvatures(model)[columns]
        typical = float(np.median(stiffness)) or 1.0
        evened = (typical / (stiffness + 1e-2 * typical)) ** settings.JACOBI
        shape[: len(moves)] *= np.where(is_helper, 1, evened)
        return np.asarray(shape * settings.SMOOTH_STEP / typical)
    slopes = np.abs(model.cost)
    if not model.is_linear:
        of_rows = store.costs.steepness(level) * settings.TYPICAL_MISS
        slopes = slopes + np.abs(of_rows @ store.matrix)[: model.columns]
    return np.asarray(shape / (float((slopes[columns] * moves).mean()) or 1.0))


def _curvatures(model: Model) -> Floats:
    """Of the objective along each column, if a typical part of the overdose hinges are active."""
    costs = model.rows.costs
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
