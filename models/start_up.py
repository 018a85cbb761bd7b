"""Loads the compiled kernels, so that no run's time or time limit depends on who came first."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse

from bnb.arrays import FREE
from bnb.bounder import Task
from bnb.limits import Clock
from bnb.statistics import Statistics
from cases.case import Case, Structure
from cases.prescription import Goal, Prescription
from models import certificate
from models.ascent.bounder import AscentBounder
from models.bounding import BoundingOptions, Crew
from models.formulation import build_model


def is_compiled() -> bool:
    """False until the first run after an install, which takes some seconds longer."""
    folder = getattr(certificate.least_sum, "stats").cache_path  # noqa: B009
    return folder is not None and any(Path(folder).glob("certificate.least_sum-*"))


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
    crew = Crew(Clock(), Statistics())
    bounder = AscentBounder(model, fixed, certificate.Pool(model), BoundingOptions(), crew)
    for node in (fixed, np.array([1, 0, 0], np.int8)):
        bounder.submit(Task(node, (), 0.0))
        while not bounder.collect(model.ceiling):
            pass
