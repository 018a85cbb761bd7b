"""The choice between the two boundings."""

from typing import Literal

from bnb.arrays import Fixings
from bnb.bounder import Bounder
from models.ascent.bounder import AscentBounder
from models.bounding import BoundingOptions, Crew
from models.certificate import Pool
from models.lp_bounder import LpBounder
from models.model import Model

Bounding = Literal["ascent", "lp"]

# A basis is no larger than the number of columns, and a small one makes pivots cheap.
_FEW_COLUMNS_A_BEAM = 8


def best_bounding(model: Model) -> Bounding:
    return "lp" if model.columns <= _FEW_COLUMNS_A_BEAM * model.beams else "ascent"


def make_bounder(
    bounding: Bounding,
    model: Model,
    fixed: Fixings,
    pool: Pool,
    options: BoundingOptions,
    crew: Crew,
) -> Bounder:
    """For the search below the fixings `fixed`. May raise Stopped."""
    if bounding == "lp" or model.has_clash:  # ascent would start work on it at once
        return LpBounder(model, pool, options, crew)
    return AscentBounder(model, fixed, pool, options, crew)
