"""How far conflicting dose limits must give: an LP with one helper column for each limit."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case, Structure
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription, TailLimit
from beamtree.models.formulation.build import build_ideal_model, build_model
from beamtree.models.formulation.terms import (
    COLD,
    HOT,
    Helpers,
    Tail,
    mean_dose,
    own_rows,
    row_store,
    voxel_rows,
)
from beamtree.models.ideal import solve_with_all_beams
from beamtree.models.model import NO_BEAM, Model

_LIMITS = ("min_dose", COLD), ("max_dose", HOT), ("min_mean_dose", COLD), ("max_mean_dose", HOT)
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
    own_limits = tuple(
        LinearRow(r.coefficients, r.lower, r.upper, r.name) for r in prescription.rows
    )
    raised = Prescription(goals, prescription.max_intensity, own_limits)
    has_m = prescription.max_intensity is not None
    loose = build_model(case, raised, case.beam_count) if has_m else build_ideal_model(case, raised)
    columns = case.dose.shape[1]
    limits = _ElasticLimits(case, loose.x_upper[:columns], room)
    for name, goal in prescription.structures.items():
        limits.add_goal(name, case.structures[name], goal)
    helpers = len(limits.cost)
    groups = [*limits.groups, *(group for row in own_limits for group in own_rows(case, row))]
    model = Model(
        rows=row_store(case, None, groups, columns + helpers),
        cost=np.append(np.zeros(columns), limits.cost),
        x_upper=np.append(loose.x_upper[:columns], limits.upper),
        column_beam=np.append(case.beamlet_beam, np.full(helpers, NO_BEAM)),
        beams=case.beam_count,
        max_beams=case.beam_count,
        target_dose=np.pad(loose.target_dose[:columns], (0, helpers)),
        max_objective=room,
    )
    if (solution := solve_with_all_beams(model, clock).solution) is None:
        return None
    concessions = [
        Concession(name, limit, side * float(solution.x[column]))
        for column, (name, limit, side) in limits.by_column.items()
        if solution.x[column] > _NOISE
    ]
    return ClosestPlan(solution.x[:columns], concessions)


class _ElasticLimits(Helpers):
    """Dose limits that may each give by up to `room`, at a cost of 1 for each Gy."""

    def __init__(self, case: Case, x_upper: Floats, room: float) -> None:
        super().__init__(case, x_upper, np.asarray(case.dose @ x_upper))
        self._room = room
        self.by_column: dict[int, tuple[str, str, float]] = {}  # structure, limit and side

    def add_goal(self, name: str, structure: Structure, goal: Goal) -> None:
        for key, side in _LIMITS:
            if _is_set(side, limit := getattr(goal, key)):
                if "mean" in key:
                    rows = sparse.csr_array(mean_dose(self._case, structure)[None])
                else:
                    rows = voxel_rows(self._case, structure)
                give = self._give(name, key, side)
                self.add_rows(f"{name}: {key}", rows, side, limit, [(give, -side)])
        for key, side in ("cold_tails", COLD), ("hot_tails", HOT):
            for tail in getattr(goal, key):
                label = f"{key} ({tail.percent:g}%)"
                give = self._give(name, label, side)
                self.add_tail(Tail(f"{name}: {label}", structure, side, tail), self._room, give)

    def _give(self, name: str, limit: str, side: float) -> Ints:
        column = self.add_columns([1.0], [self._room])
        self.by_column[int(column[0])] = name, limit, side
        return column


def _is_set(side: float, limit: float | Floats) -> bool:
    return bool(np.any(limit < math.inf if side == HOT else limit > 0))


def _lower_limits(goal: Goal) -> float:
    return float(np.max(goal.min_dose)) + goal.min_mean_dose + sum(t.dose for t in goal.cold_tails)


def _raised(goal: Goal, by: float) -> Goal:
    """Its limits alone, with the upper ones raised."""
    return Goal(
        min_dose=goal.min_dose,
        max_dose=goal.max_dose + by,
        min_mean_dose=goal.min_mean_dose,
        max_mean_dose=goal.max_mean_dose + by,
        hot_tails=tuple(TailLimit(tail.percent, tail.dose + by) for tail in goal.hot_tails),
        cold_tails=goal.cold_tails,
        underdose=Penalty(1, 0) if goal.is_target else None,  # it costs nothing, but stays a target
    )
