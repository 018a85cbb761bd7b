"""How far conflicting dose limits must give: an LP with one helper column for each limit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bnb.arrays import Floats, Ints
from bnb.limits import Clock
from cases.case import Case, Structure
from cases.prescription import Goal, Prescription, TailLimit
from models.formulation.build import build_ideal_model, build_model
from models.formulation.terms import Terms, mean_dose
from models.ideal import solve_with_all_beams
from models.model import NO_BEAM, Model

_UPPER, _LOWER = 1.0, -1.0
_NOISE = 1e-7  # Gy


@dataclass(frozen=True)
class Concession:
    """A limit, named as in a plan file, and the Gy to add to it: negative for a lower limit."""

    structure: str
    limit: str
    change: float


@dataclass(frozen=True, eq=False)
class ClosestPlan:
    intensity: Floats  # for each column of the case
    concessions: list[Concession]


def closest_plan(case: Case, prescription: Prescription, clock: Clock) -> ClosestPlan | None:
    """The plan on all beams that breaks the dose limits by the fewest Gy in sum. May raise Stopped.

    M and the prescription's own rows never give. None if no plan was found within them.
    """
    # Giving no dose at all costs this much, so no single limit need give more.
    room = sum(_lower_limits(goal) for goal in prescription.structures.values())
    goals = {name: _raised(goal, room) for name, goal in prescription.structures.items()}
    raised = replace(prescription, structures=goals)
    has_m = prescription.max_intensity is not None
    loose = build_model(case, raised, case.beam_count) if has_m else build_ideal_model(case, raised)
    columns = case.dose.shape[1]
    terms = _ElasticTerms(case, loose.most[:columns], room)
    for name, goal in prescription.structures.items():
        terms.add_limits(name, case.structures[name], goal)
    terms.add_own(replace(prescription, cost=None))
    helpers = len(terms.cost) - columns
    matrix, lower, upper = terms.rows(len(terms.cost) + case.beam_count)
    model = Model(
        matrix=matrix.tocsc(),
        lower=lower,
        upper=upper,
        cost=terms.cost,
        most=terms.most,
        owner=np.append(case.beamlet_beam, np.full(helpers, NO_BEAM)),
        beams=case.beam_count,
        max_beams=case.beam_count,
        voxels=0,
        target_dose=np.pad(loose.target_dose[:columns], (0, helpers)),
        max_objective=room,
    )
    if (solution := solve_with_all_beams(model, clock).solution) is None:
        return None
    concessions = [
        Concession(name, limit, side * float(solution.x[column]))
        for column, (name, limit, side) in terms.limits.items()
        if solution.x[column] > _NOISE
    ]
    return ClosestPlan(solution.x[:columns], concessions)


class _ElasticTerms(Terms):
    """Dose limits that may each give by up to `room`, at a cost of 1 for each Gy."""

    def __init__(self, case: Case, most: Floats, room: float) -> None:
        super().__init__(case, most, np.asarray(case.dose @ most))
        self._room = room
        self.limits: dict[int, tuple[str, str, float]] = {}  # by helper column

    def add_limits(self, name: str, structure: Structure, goal: Goal) -> None:
        for key, side in ("min_dose", _LOWER), ("max_dose", _UPPER):
            if _is_set(side, limit := getattr(goal, key)):
                self._limit_voxels(structure, side, limit, [(self._give(name, key, side), -side)])
        for key, side in ("min_mean_dose", _LOWER), ("max_mean_dose", _UPPER):
            if _is_set(side, limit := getattr(goal, key)):
                mean = mean_dose(self._case, structure)
                self._add_elastic_row(mean, side, limit, self._give(name, key, side))
        for key, side in ("cold_tails", _LOWER), ("hot_tails", _UPPER):
            for tail in getattr(goal, key):
                # Bound the tail's helpers as its loosest form does, then replace its last row.
                self._add_tail(structure, side, TailLimit(tail.percent, tail.dose + self._room))
                tail_mean = self._blocks.pop()[0].toarray()[0]
                give = self._give(name, f"{key} ({tail.percent:g}%)", side)
                self._add_elastic_row(tail_mean, side, tail.dose, give)

    def _give(self, name: str, limit: str, side: float) -> Ints:
        self.limits[len(self.cost)] = name, limit, side
        return self._add_columns([1.0], [self._room])

    def _add_elastic_row(self, values: Floats, side: float, limit: float, give: Ints) -> None:
        row = np.pad(side * values, (0, len(self.cost) - len(values)))
        row[give] = -1.0
        self._add_row(row, -math.inf, side * limit)


def _is_set(side: float, limit: float | Floats) -> bool:
    return bool(np.any(limit < math.inf if side == _UPPER else limit > 0))


def _lower_limits(goal: Goal) -> float:
    return float(np.max(goal.min_dose)) + goal.min_mean_dose + sum(t.dose for t in goal.cold_tails)


def _raised(goal: Goal, by: float) -> Goal:
    return replace(
        goal,
        max_dose=goal.max_dose + by,
        max_mean_dose=goal.max_mean_dose + by,
        hot_tails=tuple(TailLimit(tail.percent, tail.dose + by) for tail in goal.hot_tails),
    )
