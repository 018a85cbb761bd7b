"""The choice between the two boundings."""

from typing import Literal

import numpy as np

from beamtree.bnb.arrays import Fixings
from beamtree.bnb.bounder import Bounder
from beamtree.models import settings
from beamtree.models.ascent.bounder import AscentBounder
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.exact.solvers import ExactBounder
from beamtree.models.model import Model
from beamtree.models.workers import BoundingOptions, Workers

Bounding = Literal["ascent", "lp"]


def best_bounding(model: Model) -> Bounding:
    is_narrow = model.columns <= settings.FEW_COLUMNS_A_BEAM * model.beams
    return "lp" if is_narrow and model.is_linear else "ascent"


def make_bounder(
    bounding: Bounding,
    model: Model,
    fixed: Fixings,
    pool: DualBoundPool,
    options: BoundingOptions,
    workers: Workers,
) -> Bounder:
    """For the search below the fixings `fixed`. May raise Stopped."""
    if bounding == "lp" or model.has_clash:  # ascent would start work on it at once
        return ExactBounder(model, pool, options, workers)
    return AscentBounder(model, fixed, pool, options, workers)


def is_slow_to_start(model: Model) -> bool:
    """Whether the ascent inverts so large a matrix that a plan would be seconds away."""
    columns, parabolas = model.columns, np.count_nonzero(model.rows.costs.is_quadratic)
    is_column_form = parabolas > columns / 2 and columns <= settings.MOST_INVERTED_COLUMNS
    return bool(is_column_form and columns >= settings.SLOW_TO_INVERT)
