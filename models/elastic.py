"""How far conflicting dose limits must give: an LP with one helper column for each limit."""

from dataclasses import dataclass, replace

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription, TailLimit
from beamtree.models.formulation.build import build_ideal_model, build_model
from beamtree.models.formulation.helpers import COLD, HOT, Helpers, row_store
from beamtree.models.formulation.measures import Tail
from beamtree.models.formulation.terms import Term, Terms
from beamtree.models.ideal import solve_with_all_beams
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.sparse import ByRow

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
    terms = Terms(case, replace(prescription, rows=own_limits))
    for term in terms:
        limits.add_term(term)
    helpers = len(limits.cost)
    groups = [*limits.groups, *(term.rows for term in terms if term.rows and not term.region)]
    model = Model(
        rows=row_store(None, groups, columns + helpers, case.beam_count),
        cost=np.append(np.zeros(columns), limits.cost),
        x_upper=np.append(loose.x_upper[:columns], limits.upper),
        column_beam=np.append(case.beamlet_beam, np.full(helpers, NO_BEAM)),
        beams=case.beam_count,
        max_beams=case.beam_count,
        target_dose=np.pad(loose.target_dose[:columns], (0, helpers)),
        max_objective=room,
        intensity_units=loose.intensity_units,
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
        super().__init__(x_upper)
        self._room, self._highest = room, np.asarray(case.dose @ x_upper)
        self.by_column: dict[int, tuple[str, str, float]] = {}  # structure, limit and side

    def add_term(self, term: Term) -> None:
        """Its limits, if it is a structure's and has any."""
        if not term.region:
            return
        name = term.region.name
        if term.voxel_limit:
            self._add_giving(name, term.key, term.region.rows, *term.voxel_limit)
        if term.rows:
            matrix, costs = term.rows.matrix, term.rows.costs
            low_key, high_key = term.limit_keys or (term.key, term.key)
            for key, side, limit in (low_key, COLD, costs.lower), (high_key, HOT, costs.upper):
                if np.isfinite(limit).any():
                    self._add_giving(name, key, matrix, side, limit)
        if isinstance(tail := term.measure, Tail):
            tail.add_to(self, self._highest, self._room, self._give(name, term.key, tail.side))

    def _add_giving(
        self, name: str, key: str, rows: ByRow, side: float, limit: float | Floats
    ) -> None:
        self.add_rows(f"{name}: {key}", rows, side, limit, [(self._give(name, key, side), -side)])

    def _give(self, name: str, limit: str, side: float) -> Ints:
        column = self.add_columns([1.0], [self._room])
        self.by_column[int(column[0])] = name, limit, side
        return column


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
