"""The choice between the two boundings, and loading their compiled kernels."""

from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import FREE, Fixings
from beamtree.bnb.bounder import Bounder, Task
from beamtree.bnb.limits import Clock
from beamtree.bnb.rows import Row
from beamtree.bnb.statistics import Statistics
from beamtree.cases.case import Case, Structure
from beamtree.cases.prescription import Goal, Penalty, Prescription
from beamtree.models import settings
from beamtree.models.ascent.bounder import AscentBounder
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.exact.solvers import ExactBounder
from beamtree.models.formulation.build import build_model
from beamtree.models.model import Model
from beamtree.models.numeric.jit import is_cached, load_cached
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


def is_compiled() -> bool:
    """False until the first run after an install or an update, which takes a while longer."""
    return is_cached()


@cache
def load_kernels() -> None:
    """From the cache, or else by solving toy problems that call every kernel."""
    if is_cached():
        load_cached()
        return
    for faint in (0.25, 0.3):  # doses that fit a float32, and that do not
        _bound_two_nodes(faint, 2, Goal(1, 4, weight=1))
    squared = Goal(squared_deviation=Penalty(1, 1))
    _bound_two_nodes(0.3, 30, squared)  # the column form
    _bound_two_nodes(0.3, settings.AGGREGATE_FROM + 1, replace(squared, overdose=Penalty(1, 1)))


def _bound_two_nodes(faint: float, voxels: int, goal: Goal) -> None:
    dose = sparse.csc_array(np.resize([[1.0, 0.5, faint], [faint, 0.5, 1.0]], (voxels, 3)))
    structures = {"A": Structure(np.arange(voxels))}
    case = Case(dose, np.arange(3), np.arange(3.0), np.zeros(3), structures)
    model = build_model(case, Prescription({"A": goal}, 4.0), max_beams=1)
    fixed = np.full(3, FREE, np.int8)
    workers = Workers(Clock(), Statistics())
    bounder = AscentBounder(model, fixed, DualBoundPool(model), BoundingOptions(), workers)
    for node in (fixed, np.array([1, 0, 0], np.int8)):
        bounder.submit(Task(node, (Row(x={0: 1.0}, upper=4),), 0.0))
        while not bounder.collect(model.ceiling):
            pass
