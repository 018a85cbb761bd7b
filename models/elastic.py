"""How far conflicting dose limits must give: each becomes a cost of 1 for a Gy beyond it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case
from beamtree.cases.measures import COLD, HOT
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription
from beamtree.models.formulation.build import build_ideal_model
from beamtree.models.formulation.helpers import Helpers, row_store
from beamtree.models.formulation.measures import Figure
from beamtree.models.formulation.terms import Term, Terms
from beamtree.models.ideal import solve_with_all_beams
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.sparse import ByRow, least_ratios, with_small_indices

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
    own_limits = tuple(
        LinearRow(r.coefficients, r.lower, r.upper, r.name) for r in prescription.rows
    )
    terms = Terms(case, replace(prescription, rows=own_limits, cost=None))
    limits = [limit for term in terms for limit in _limits_of(term)]
    # Giving no dose at all costs this much, so no single limit need give more.
    room = sum(limit.highest for limit in limits if limit.side == COLD)
    free = {name: Goal(underdose=Penalty(1, 0)) for name in prescription.structures}  # yet targets
    loose = build_ideal_model(case, Prescription(free, rows=own_limits), clock, every_plan=True)
    x_upper = loose.x_upper * terms.rewarded_columns
    if (most := prescription.max_intensity) is not None:
        x_upper = np.minimum(x_upper, np.broadcast_to(most, case.beam_count)[case.beamlet_beam])
    for limit in limits:
        x_upper = np.minimum(x_upper, limit.column_bounds(room))
    elastic, columns = _ElasticLimits(terms, x_upper, room), len(x_upper)
    for limit in limits:
        elastic.add(limit)
    helpers = len(elastic.cost)
    groups = [*elastic.groups, *(term.rows for term in terms if term.rows and not term.region)]
    model = Model(
        rows=row_store(None, groups, columns + helpers, case.beam_count, elastic.measures),
        cost=np.append(np.zeros(columns), elastic.cost),
        x_upper=np.append(x_upper, elastic.upper),
        column_beam=np.append(case.beamlet_beam, np.full(helpers, NO_BEAM)),
        beams=case.beam_count,
        max_beams=case.beam_count,
        target_dose=np.pad(loose.target_dose, (0, helpers)),
        max_objective=room,
        intensity_units=loose.intensity_units,
    )
    if (solution := solve_with_all_beams(model, clock).solution) is None:
        return None
    activity = model.rows.activity(solution.x, np.ones(model.beams))
    given: dict[tuple[str, str, float], float] = {}
    amounts = [(key, solution.x[column]) for key, column in elastic.columns.items()]
    amounts += [(key, model.rows.costs.value(activity)[row]) for key, row in elastic.figures]
    for key, amount in amounts:
        given[key] = max(given.get(key, 0.0), float(amount))
    keys = dict.fromkeys(limit.key for limit in limits)
    concessions = [Concession(*key[:2], key[2] * given[key]) for key in keys if given[key] > _NOISE]
    return ClosestPlan(solution.x[:columns], concessions)


class _Limit(NamedTuple):
    """A structure's limit in one scenario: on each of some `rows`, or else on its `figure`."""

    key: tuple[str, str, float]  # the structure, the limit's name and its side
    scenario: int
    rows: ByRow
    bound: float | Floats
    figure: Figure | None = None

    @property
    def side(self) -> float:
        return self.key[2]

    @property
    def highest(self) -> float:
        return float(np.max(self.bound))

    def column_bounds(self, room: float) -> float | Floats:
        """The intensity at which each column alone makes it give more than `room`."""
        if self.side == COLD:
            return np.inf
        if figure := self.figure:
            raised = replace(figure.term, bound=figure.term.bound + room)
            return replace(figure, term=raised).column_limits()
        caps = np.full(self.rows.shape[0], self.bound + room)
        return least_ratios(with_small_indices(self.rows.tocsc()), caps)


def _limits_of(term: Term) -> Iterator[_Limit]:
    if not term.region:
        return
    name, scenario = term.region.name, term.scenario
    if term.voxel_limit:
        side, bound = term.voxel_limit
        yield _Limit((name, term.key, side), scenario, term.region.rows, bound)
    if term.rows:
        low_key, high_key = term.limit_keys or (term.key, term.key)
        costs = term.rows.costs
        for key, side, bound in (low_key, COLD, costs.lower), (high_key, HOT, costs.upper):
            if np.isfinite(bound).any():
                yield _Limit((name, key, side), scenario, term.rows.matrix, bound)
    if isinstance(figure := term.measure, Figure) and figure.term.is_limit:
        key = term.key
        yield _Limit((name, key, figure.side), scenario, figure.doses, figure.term.dose, figure)


class _ElasticLimits(Helpers):
    """Dose limits that may each give by up to `room`, at a cost of 1 for each Gy."""

    def __init__(self, terms: Terms, x_upper: Floats, room: float) -> None:
        super().__init__(x_upper, has_voxels=False)
        self._room, self._highest = room, [np.asarray(dose @ x_upper) for dose in terms.doses]
        self.columns: dict[tuple[str, str, float], int] = {}  # what each limit on rows gives
        self.figures: list[tuple[tuple[str, str, float], int]] = []  # rows whose hinges say that

    def add(self, limit: _Limit) -> None:
        self.scenario, key, side = limit.scenario, limit.key, limit.side
        if figure := limit.figure:
            soft = replace(figure, term=replace(figure.term, weight=1.0, power=1))
            soft.add_to(self, self._highest[limit.scenario])
            self.figures.append((key, self.rows - 1))
            return
        if key not in self.columns:
            self.columns[key] = int(self.add_columns([1.0], [self._room])[0])
        giving = [(np.full(1, self.columns[key]), -side)]
        self.add_rows(f"{key[0]}: {key[1]}", limit.rows, side, limit.bound, giving)
