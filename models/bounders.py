"""The choice between the two boundings, and loading their compiled kernels."""

from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import sparse

from bnb.arrays import FREE, Fixings
from bnb.bounder import Bounder, Task
from bnb.limits import Clock
from bnb.statistics import Statistics
from cases.case import Case, Structure
from cases.prescription import Goal, Prescription
from models.ascent.bounder import AscentBounder
from models.dual_bound import DualBoundPool, least_sum
from models.formulation.build import build_model
from models.lp.bounder import LpBounder
from models.model import Model
from models.workers import BoundingOptions, Workers

Bounding = Literal["ascent", "lp"]

# A basis is no larger than the number of columns, and a small one makes pivots cheap.
_FEW_COLUMNS_A_BEAM = 8


def best_bounding(model: Model) -> Bounding:
    return "lp" if model.columns <= _FEW_COLUMNS_A_BEAM * model.beams else "ascent"


def make_bounder(
    bounding: Bounding,
    model: Model,
    fixed: Fixings,
    pool: DualBoundPool,
    options: BoundingOptions,
    crew: Workers,
) -> Bounder:
    """For the search below the fixings `fixed`. May raise Stopped."""
    if bounding == "lp" or model.has_clash:  # ascent would start work on it at once
        return LpBounder(model, pool, options, crew)
    return AscentBounder(model, fixed, pool, options, crew)


def is_compiled() -> bool:
    """False until the first run after an install, which takes some seconds longer."""
    folder = getattr(least_sum, "stats").cache_path  # noqa: B009
    return folder is not None and any(Path(folder).glob("dual_bound.least_sum-*"))


@cache
def load_kernels() -> None:
    """Solve toy problems that call every kernel, with doses that fit a float32 and that do not."""
    for faint in (0.25, 0.3):
        _bound_two_nodes(faint)


def _bound_two_nodes(faint: float) -> None:
    dose = sparse.csc_array(np.array([[1.0, 0.5, faint], [faint, 0.5, 1.0]]))
    case = Case(dose, np.arange(3), np.arange(3.0), np.zeros(3), {"A": Structure(np.arange(2))})
    model = build_model(case, Prescription({"A": Goal(1, 4, weight=1)}, 4.0), max_beams=1)
    fixed = np.full(3, FREE, np.int8)
    crew = Workers(Clock(), Statistics())
    bounder = AscentBounder(model, fixed, DualBoundPool(model), BoundingOptions(), crew)
    for node in (fixed, np.array([1, 0, 0], np.int8)):
        bounder.submit(Task(node, (), 0.0))
        while not bounder.collect(model.ceiling):
            pass
