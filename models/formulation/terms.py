"""The terms of a prescription. Each describes itself, and nothing else lists them.

A term is built on a dose matrix that it is given, so the same code serves any scenario. A robust
structure has its terms once in each, with its costs times that scenario's weight.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.cases.case import Case, Structure
from beamtree.cases.errors import shown
from beamtree.cases.measures import COLD, HOT
from beamtree.cases.penalties import Hinge
from beamtree.cases.prescription import Goal, LinearRow, Prescription
from beamtree.cases.protocol import convex_form
from beamtree.models.formulation.helpers import Helpers, RowGroup, row_store
from beamtree.models.formulation.measures import Extreme, Figure, Measure
from beamtree.models.numeric.sparse import ByColumn, ByRow
from beamtree.models.row_costs import OVER, SQUARED_OVER, SQUARED_UNDER, UNDER, Hinges, RowCosts
from beamtree.models.row_measures import NONE
from beamtree.models.row_store import RowStore


@dataclass(frozen=True, eq=False)
class Region:
    """A structure in one dose matrix."""

    name: str
    structure: Structure
    dose: ByColumn
    scenario: int = 0
    charged: int = NONE  # its scenario, if its costs count toward the worst case

    @cached_property
    def rows(self) -> ByRow:
        """Voxels × columns."""
        return self.dose[self.structure.voxels, :].tocsr()

    @cached_property
    def mean(self) -> Floats:
        return mean_dose(self.dose, self.structure)

    @cached_property
    def columns(self) -> Ints:
        """Those that reach it."""
        return np.flatnonzero(summed_dose(self.dose, self.structure.voxels))


@dataclass(frozen=True, eq=False)
class Term:
    """One part of the objective, or one limit. The defaults of its two claims are the safe ones."""

    key: str  # as a plan file names it
    region: Region | None = None  # None for the user's own rows and costs
    _: KW_ONLY
    # It is the sum of these parts.
    cost: Floats | None = None  # linear, for each column
    mean_weight: float = 0.0  # if `cost` is this times the region's mean dose
    voxel_limit: tuple[float, float | Floats] | None = None  # HOT or COLD, and the dose
    voxel_hinge: Hinge | None = None  # these two need no rows: `Terms` gathers them by voxel
    rows: RowGroup | None = None
    limit_keys: tuple[str, str] | None = None  # of those rows' lower and upper limits, if not `key`
    measure: Measure | None = None
    # Whether more intensity can ever lower it or mend it. A column that no term rewards is closed.
    can_reward_dose: bool = True
    # False only if `sample.py` can restate it on a sample of the region's voxels.
    needs_all_voxels: bool = True
    wanted_dose: float = 0.0  # the highest dose that it names, which tells what is boundless

    @property
    def label(self) -> str:
        return f"{self.key} of {shown(self.region.name)}" if self.region else self.key

    @property
    def scenario(self) -> int:
        return self.region.scenario if self.region else 0

    @property
    def charged(self) -> int:
        return self.region.charged if self.region else NONE

    @property
    def is_reward(self) -> bool:
        """Whether more dose may lower it without end."""
        is_paid = self.cost is not None or isinstance(self.measure, Extreme)
        return self.can_reward_dose and bool(is_paid)

    def rewarded_columns(self) -> Ints:
        """Those that it may want above 0. Some may be listed twice."""
        found = [np.zeros(0, np.intp)]
        if self.can_reward_dose:
            if self.cost is not None:
                found.append(np.flatnonzero(self.cost < 0))
            if self.region:
                found.append(self.region.columns)
            if self.rows:
                found.append(self.rows.matrix.indices[self.rows.matrix.data != 0].astype(np.intp))
            if self.measure:
                found.append(np.flatnonzero(self.measure.least_slope() < 0))
        return np.concatenate(found)

    def dearest_cost(self, x_upper: Floats, highest: Floats) -> float:
        """The most that its linear part costs, given bounds on intensities and on voxels' doses."""
        if self.region and self.mean_weight:
            structure = self.region.structure
            return self.mean_weight * float(structure.fractions @ highest[structure.voxels])
        return 0.0 if self.cost is None else float(np.maximum(self.cost, 0) @ x_upper)


def _voxel_terms(region: Region, goal: Goal) -> Iterator[Term]:
    if floor := float(np.max(goal.min_dose)):
        limit = COLD, goal.min_dose
        yield Term("min_dose", region, voxel_limit=limit, needs_all_voxels=False, wanted_dose=floor)
    if np.any(goal.max_dose < math.inf):
        limit = HOT, goal.max_dose
        yield Term(
            "max_dose", region, voxel_limit=limit, can_reward_dose=False, needs_all_voxels=False
        )
    for hinge in goal.voxel_hinges:
        top = float(np.max(hinge.reference))
        asks = hinge.under and top > 0
        yield Term(hinge.name, region, voxel_hinge=hinge, can_reward_dose=asks, wanted_dose=top)


def _mean_terms(region: Region, goal: Goal) -> Iterator[Term]:
    if goal.weight:
        yield Term(
            "weight",
            region,
            cost=goal.weight * region.mean,
            mean_weight=goal.weight,
            can_reward_dose=False,
            needs_all_voxels=False,
        )
    floor, hinges = goal.min_mean_dose, goal.mean_hinges
    if floor or goal.max_mean_dose < math.inf or hinges:  # they all share one row
        costs = RowCosts.of([floor or -math.inf], [goal.max_mean_dose], _on_all(hinges, 1))
        asking = ["min_mean_dose"] * (floor > 0) + [h.name for h in hinges if h.under]
        yield Term(
            next(iter(asking), "max_mean_dose"),
            region,
            rows=RowGroup(f"{region.name}: mean", sparse.csr_array(region.mean[None]), costs),
            limit_keys=("min_mean_dose", "max_mean_dose"),
            can_reward_dose=bool(floor or any(h.under and h.reference > 0 for h in hinges)),
            needs_all_voxels=bool(floor or hinges),
            wanted_dose=max([floor, *(float(hinge.reference) for hinge in hinges)]),
        )


def _extreme_terms(region: Region, goal: Goal) -> Iterator[Term]:
    for key, side in ("max_dose_weight", HOT), ("min_dose_weight", COLD):
        if weight := getattr(goal, key):
            name, voxels = f"{region.name}: {key}", region.structure.voxels
            extreme = Extreme(name, region.rows, side, weight, 0.0, voxels)
            yield Term(key, region, measure=extreme, can_reward_dose=side == COLD)


def _figure_terms(region: Region, goal: Goal) -> Iterator[Term]:
    for term in goal.measures:
        name, is_cold = f"{region.name}: {term.name}", term.side == COLD
        figure = Figure(name, term, region.structure, region.rows, region.mean, term.side)
        wanted = term.dose * is_cold
        yield Term(term.name, region, measure=figure, can_reward_dose=is_cold, wanted_dose=wanted)


# Each reads some fields of a Goal. Proofs rest on the order of the rows that they give.
GOAL_TERMS: list[Callable[[Region, Goal], Iterable[Term]]] = [
    _voxel_terms,
    _mean_terms,
    _extreme_terms,
    _figure_terms,
]


def own_terms(dose: ByColumn, row: LinearRow) -> Iterator[Term]:
    """A user's rows, scaled by powers of two to entries of the size of those in `dose`."""
    count, key = row.matrix.shape[0], f"row {shown(row.name)}"
    highest = dose.data.max(initial=0.0) or 1.0
    sizes = abs(row.matrix).max(axis=1).toarray().ravel()
    scale = np.exp2(np.log2(highest / np.where(sizes > 0, sizes, sizes.max() or 1)).round())
    lower, upper = np.broadcast_to(row.lower, count), np.broadcast_to(row.upper, count)
    costs = RowCosts.of(lower, upper, _on_all(row.hinges, count))
    if costs.is_limited.any() or row.hinges:
        matrix = sparse.csr_array(sparse.diags_array(scale) @ row.matrix)
        rows = RowGroup(f"row {row.name}", matrix, costs.scaled(scale), scale, is_users=True)
        yield Term(key, rows=rows)
    if row.peak and row.peak.weight:
        least = float(scale.min())
        weight, offset = row.peak.weight / least, least * row.peak.dose
        peak = Extreme(
            f"row {row.name}: peak", least * row.matrix, HOT, weight, offset, None, least
        )
        yield Term(key, measure=peak)


class Terms:
    """A prescription's terms on the case's scenarios, or all on one `dose` matrix that is given.

    Nothing here depends on the columns' bounds. The costs of the worst case's terms count as their
    mean over the scenarios, in `cost` and in the rows.
    """

    def __init__(
        self, case: Case, prescription: Prescription, dose: "ByColumn | None" = None
    ) -> None:
        prescription = convex_form(case, prescription)
        self.case, self.constant = case, prescription.constant
        self.doses = case.doses if dose is None else (dose,)
        self.dose = dose = self.doses[0]
        self._terms: list[Term] = []
        self.groups: list[RowGroup] = []
        for name, goal in prescription.structures.items():
            for region, weight in self._regions(name, goal):
                weighted = goal.weighted(weight)
                terms = [term for read in GOAL_TERMS for term in read(region, weighted)]
                own = [*_voxel_rows(region, terms), *(term.rows for term in terms if term.rows)]
                self.groups += [group._replace(charged=region.charged) for group in own]
                self._terms += terms
        own_rows = [term for row in prescription.rows for term in own_terms(dose, row)]
        self.groups += [term.rows for term in own_rows if term.rows]
        self._terms += own_rows
        if prescription.cost is not None:
            self._terms.append(Term("cost", cost=prescription.cost))
        self.cost = self.linear_cost(self)
        # Proofs have the helpers of all extremes first.
        self.measured = sorted(
            (term for term in self if term.measure), key=lambda t: isinstance(t.measure, Figure)
        )
        self.measures = [term.measure for term in self.measured if term.measure]
        self.has_worst_case = any(term.charged != NONE for term in self)

    def _regions(self, name: str, goal: Goal) -> Iterator[tuple[Region, float]]:
        """The structure in each scenario that counts, with the weight of its costs there."""
        part, count = self.case.structures[name], len(self.doses)
        if not goal.robust or count == 1:
            yield Region(name, part, self.dose), 1.0
            return
        is_worst = goal.robust == "worst"
        for scenario, dose in enumerate(self.doses):
            region = Region(name, part, dose, scenario, scenario if is_worst else NONE)
            yield region, 1 / count if is_worst else float(self.case.scenario_weights[scenario])

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)

    def linear_cost(self, terms: Iterable[Term]) -> Floats:
        return sum((t.cost for t in terms if t.cost is not None), np.zeros(self.dose.shape[1]))

    def charged_to(self, scenario: int) -> list[Term]:
        return [term for term in self if term.charged == scenario]

    @cached_property
    def voxel_limits(self) -> tuple[Floats, Floats]:
        """C and U for every voxel: the strictest over its structures; 0 and infinity by default."""
        return _voxel_limits((term for term in self if not term.scenario), self.dose.shape[0])

    @cached_property
    def voxel_costs(self) -> RowCosts:
        """In the nominal scenario, without the hinges of the worst case."""
        terms = (term for term in self.charged_to(NONE) if not term.scenario)
        return _voxel_costs(self.voxel_limits, terms)

    def highest_doses(self, x_upper: Floats) -> list[Floats]:
        """The most that each voxel can get, in each scenario that any term is on."""
        found = []
        for scenario in range(max((term.scenario for term in self), default=0) + 1):
            terms, dose = (term for term in self if term.scenario == scenario), self.doses[scenario]
            found.append(
                np.minimum(_voxel_limits(terms, dose.shape[0])[1], np.asarray(dose @ x_upper))
            )
        return found

    @cached_property
    def rewarded_columns(self) -> Mask:
        """Without cuts, some optimal plan of each beam set uses no others."""
        rewarded = np.zeros(len(self.cost), bool)
        for term in self:
            rewarded[term.rewarded_columns()] = True
        return rewarded

    @property
    def boundless_dose(self) -> float:
        """From one column: a bound this high is no bound. It is 10⁵ Gy for doses up to 50 Gy."""
        return 2000 * max([50.0, *(term.wanted_dose for term in self)])

    def store(
        self, helpers: Helpers | None = None, worst: tuple[int, Ints, float] | None = None
    ) -> RowStore:
        helpers = helpers or Helpers(self.cost)
        groups, columns = [*self.groups, *helpers.groups], len(self.cost) + len(helpers.cost)
        voxels = self.dose, self.voxel_costs
        return row_store(voxels, groups, columns, self.case.beam_count, helpers.measures, worst)


def _voxel_limits(terms: Iterable[Term], voxels: int) -> tuple[Floats, Floats]:
    lower, upper = np.zeros(voxels), np.full(voxels, math.inf)
    for term in terms:
        if term.region and term.voxel_limit:
            (side, limit), own = term.voxel_limit, term.region.structure.voxels
            limits, stricter = (upper, np.minimum) if side == HOT else (lower, np.maximum)
            limits[own] = stricter(limits[own], limit)
    return lower, upper


def _voxel_costs(limits: tuple[Floats, Floats], terms: Iterable[Term]) -> RowCosts:
    hinges: list[Hinges] = []
    for term in terms:
        if term.region and (hinge := term.voxel_hinge):
            structure = term.region.structure
            hinges += _sides(hinge, structure.voxels, hinge.voxel_weights(structure))
    return RowCosts.of(np.where(limits[0] > 0, limits[0], -np.inf), limits[1], hinges)


def _voxel_rows(region: Region, terms: list[Term]) -> Iterator[RowGroup]:
    """A block for those of a region's terms on single voxels that the nominal rows cannot hold."""
    limits = [term for term in terms if term.voxel_limit and region.scenario]
    is_apart = region.scenario or region.charged != NONE
    if limits or (is_apart and any(term.voxel_hinge for term in terms)):
        costs = _voxel_costs(_voxel_limits(limits, region.dose.shape[0]), terms)
        name = f"{region.name}: scenario {region.scenario}"
        yield RowGroup(name, region.rows, costs[region.structure.voxels])


def mean_dose(dose: ByColumn, structure: Structure) -> Floats:
    """What each column gives the structure on average."""
    return np.asarray(np.bincount(structure.voxels, structure.fractions, dose.shape[0]) @ dose)


def summed_dose(dose: ByColumn, voxels: Ints) -> Floats:
    """What each column gives these voxels in all."""
    return np.asarray(np.bincount(voxels, minlength=dose.shape[0]).astype(float) @ dose)


def _on_all(hinges: Iterable[Hinge], count: int) -> list[Hinges]:
    """The same penalties on each of `count` rows."""
    return [side for hinge in hinges for side in _sides(hinge, np.arange(count), hinge.weight)]


def _sides(hinge: Hinge, rows: Ints, weight: float | Floats) -> Iterator[Hinges]:
    if hinge.under:
        yield Hinges(rows, UNDER if hinge.power == 1 else SQUARED_UNDER, hinge.reference, weight)
    if hinge.over:
        yield Hinges(rows, OVER if hinge.power == 1 else SQUARED_OVER, hinge.reference, weight)
