"""Judging a plan from its intensities alone, without any solver."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases import tolerances
from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.case import Case, Structure
from beamtree.cases.checks import check_length, reals
from beamtree.cases.departures import Departure, Verdict
from beamtree.cases.dvh import Dvh
from beamtree.cases.errors import InputError
from beamtree.cases.measures import HOT, Measured
from beamtree.cases.prescription import Goal, Prescription
from beamtree.cases.reprs import brief

TOLERANCE = tolerances.DOSE


@dataclass(frozen=True, eq=False)
class Violation:
    """A limit that a plan breaks."""

    structure: str | None  # None for max_intensity and for a user's row
    limit: str  # as a plan file names it, such as "max_dose", or "row NAME"
    excess: float  # the most that it is broken by: Gy for a structure, else the limit's own unit
    voxels: Ints = field(default_factory=lambda: np.empty(0, np.intp))  # rows of the case
    unit: Literal["Gy", ""] = "Gy"

    def __str__(self) -> str:
        place = "" if self.structure is None else f"{self.structure}: "
        amount = f"{self.excess:.3g} {self.unit}".strip()
        count = len(self.voxels)
        if count > 1:
            return f"{place}{self.limit} is broken in {count:,} voxels, by up to {amount}"
        return f"{place}{self.limit} is broken{' in 1 voxel,' if count else ''} by {amount}"


@dataclass(frozen=True, eq=False)
class Audit:
    """A plan's objective and broken limits, with the dose that they were computed from."""

    objective: float
    violations: tuple[Violation, ...]
    dose: Floats  # Gy in each row of the case
    costs: Mapping[str, float] = field(default_factory=dict)  # by term; they sum to the objective
    departures: tuple[Verdict, ...] = ()  # under the source's terms that were replaced or left out

    __repr__ = brief

    @property
    def feasible(self) -> bool:
        return not self.violations


def audit(
    case: Case,
    prescription: Prescription,
    intensity: ArrayLike,
    tolerance: float = TOLERANCE,
    *,
    dose_matrix: Any = None,
) -> Audit:
    """Recompute the objective, and list every limit broken by more than `tolerance`, in Gy.

    The tolerances for M and for a user's rows grow and shrink with it. A limit on single voxels
    lists the voxels that break it; a limit on a mean lists none. A `dose_matrix` with the same
    voxels and columns stands in for the case's; the tolerances remain those of the case.
    """
    prescription.check(case)
    x = reals(intensity, "intensity", lowest=-np.inf)
    check_length(x, "intensity", case.dose.shape[1], "columns")
    if x.min() < 0:  # a solver's rounding may leave it there, but no real dose may hang on it
        is_noise = x >= -tolerance * tolerances.intensity_units(case.dose)
        reals(np.where(is_noise, 0.0, x), "intensity")
    if dose_matrix is not None and np.shape(dose_matrix) != case.dose.shape:
        raise InputError(
            f"dose_matrix has the shape {np.shape(dose_matrix)}, not {case.dose.shape}"
        )
    dose = np.asarray((case.dose if dose_matrix is None else dose_matrix) @ x)
    costs: dict[str, float] = {}
    limits: list[Violation] = []
    lines = prescription.lines(case)
    for name, goal in prescription.structures.items():
        structure = case.structures[name]
        dvh = Dvh.of(structure, dose)
        terms = _structure_costs(goal, structure, dose[structure.voxels])
        costs |= {f"{name}: {term}": cost for term, cost in terms}
        limits += _voxel_limits(name, goal, structure, dose, tolerance)
        limits += _mean_limits(name, goal, dvh)
        limits += [
            Violation(name, str(line.criterion), line.excess(dvh))
            for line in lines
            if line.is_limit and line.structure == name
        ]
        for each in goal.measures:
            excess = each.side * (_figure(each, dvh) - each.bound)
            if each.is_limit:
                limits.append(Violation(name, each.name, excess))
            else:
                term, cost = f"{name}: {each.name}", each.weight * max(excess, 0.0) ** each.power
                costs[term] = costs.get(term, 0.0) + cost
    for term, cost in _own_costs(prescription, x).items():
        costs[term] = costs.get(term, 0.0) + cost
    broken = [limit for limit in limits if limit.excess > tolerance]
    broken += _intensity_limits(case, prescription, x, tolerance / TOLERANCE)
    verdicts = _verdicts(case, prescription, x, dose, tolerance)
    return Audit(sum(costs.values(), 0.0), tuple(broken), dose, costs, verdicts)


def judged_departures(
    case: Case, prescription: Prescription, intensity: Floats | None, tolerance: float = TOLERANCE
) -> tuple[Verdict, ...]:
    """A plan under each term of the source that was replaced or left out; or just the terms."""
    if intensity is None or not prescription.departures:
        return tuple(Verdict(each, has_plan=False) for each in prescription.departures)
    return _verdicts(case, prescription, intensity, np.asarray(case.dose @ intensity), tolerance)


def _verdicts(
    case: Case, prescription: Prescription, x: Floats, dose: Floats, tolerance: float
) -> tuple[Verdict, ...]:
    return tuple(
        each.judge(*_measured(each, case, prescription, x, dose), tolerance)
        for each in prescription.departures
    )


def _measured(
    term: Departure, case: Case, prescription: Prescription, x: Floats, dose: Floats
) -> tuple[Floats, Floats]:
    """The values that the term is about, and their shares. None, if this case lacks them."""
    values = np.empty(0)
    if term.row is not None:
        named = (row.matrix @ x for row in prescription.rows if row.name == term.row)
        values = np.asarray(next(named, values))
    elif term.structure is None:
        values = x[np.isin(case.beamlet_beam, case.beamlet_beam[x > 0])]
    elif part := case.structures.get(term.structure):
        return dose[part.voxels], part.fractions if term.by_volume else part.equal_shares
    return values, np.full(len(values), 1 / max(len(values), 1))


def _structure_costs(goal: Goal, structure: Structure, own: Floats) -> Iterator[tuple[str, float]]:
    mean = float(structure.fractions @ own)
    if goal.weight:
        yield "weight", goal.weight * mean
    if goal.max_dose_weight:
        yield "max_dose_weight", goal.max_dose_weight * float(own.max())
    if goal.min_dose_weight:
        yield "min_dose_weight", -goal.min_dose_weight * float(own.min())
    for hinge in goal.voxel_hinges:
        yield hinge.name, float(hinge.voxel_weights(structure) @ hinge.unit_costs(own))
    for hinge in goal.mean_hinges:
        yield hinge.name, hinge.weight * float(hinge.unit_costs(mean).sum())


def _own_costs(prescription: Prescription, x: Floats) -> dict[str, float]:
    """Rows that share a name are added up."""
    costs: defaultdict[str, float] = defaultdict(float)
    for row in prescription.rows:
        values = np.asarray(row.matrix @ x)
        for hinge in row.hinges:
            cost = hinge.weight * float(hinge.unit_costs(values).sum())
            costs[f"row {row.name}: {hinge.name}"] += cost
        if row.peak and row.peak.weight:
            costs[f"row {row.name}: peak"] += row.peak.weight * float(max(values - row.peak.dose))
    if prescription.cost is not None:
        costs["cost"] = float(prescription.cost @ x)
    if prescription.constant:
        costs["constant"] = prescription.constant
    return costs


def _voxel_limits(
    name: str, goal: Goal, structure: Structure, dose: Floats, tolerance: float
) -> Iterator[Violation]:
    own = dose[structure.voxels]
    for limit, excess in ("min_dose", goal.min_dose - own), ("max_dose", own - goal.max_dose):
        yield Violation(name, limit, float(excess.max()), structure.voxels[excess > tolerance])


def _mean_limits(name: str, goal: Goal, dvh: Dvh) -> Iterator[Violation]:
    yield Violation(name, "min_mean_dose", goal.min_mean_dose - dvh.mean)
    yield Violation(name, "max_mean_dose", dvh.mean - goal.max_mean_dose)


def _figure(term: Measured, dvh: Dvh) -> float:
    """The m of `Measured`."""
    if term.kind == "tail":
        return (dvh.hot_tail_mean if term.side == HOT else dvh.cold_tail_mean)(term.parameter)
    doses, parts = np.maximum(dvh.doses, 0), dvh.volumes / 100
    if term.kind == "excess":
        return term.side * float(parts @ np.maximum(term.side * (doses - term.parameter), 0))
    return dvh.eud(term.parameter)


def _intensity_limits(
    case: Case, prescription: Prescription, x: Floats, leniency: float
) -> Iterator[Violation]:
    """Those that are broken by more than `leniency` times their tolerance."""
    if prescription.max_intensity is not None:
        bound = np.broadcast_to(prescription.max_intensity, case.beam_count)[case.beamlet_beam]
        if np.any(x - bound > leniency * tolerances.intensity_tolerance(bound)):
            yield Violation(None, "max_intensity", float((x - bound).max()), unit="")
    units = None
    for row in prescription.rows:
        values = np.asarray(row.matrix @ x)
        excess = np.maximum(row.lower - values, values - row.upper)
        if np.any(excess > 0):
            units = tolerances.intensity_units(case.dose) if units is None else units
            is_broken = excess > leniency * tolerances.row_tolerances(row.matrix, units)
            if is_broken.any():
                yield Violation(None, f"row {row.name}", float(excess[is_broken].max()), unit="")
