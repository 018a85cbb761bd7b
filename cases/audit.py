"""Judging a plan from its intensities alone, without any solver."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases import tolerances
from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.case import Case, Structure
from beamtree.cases.checks import check_length, reals
from beamtree.cases.criteria import Line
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
    scenario: int = 0  # in which a robust limit is broken most; 0 is the nominal one

    def __str__(self) -> str:
        place = "" if self.structure is None else f"{self.structure}: "
        amount = f"{self.excess:.3g} {self.unit}".strip()
        amount += f" in scenario {self.scenario}" * bool(self.scenario)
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
    lists the voxels that break it; a limit on a mean lists none. A robust structure is judged in
    every scenario. A `dose_matrix` with the same voxels and columns stands in for them all, and for
    the nominal one; the tolerances remain those of the case.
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
    matrices = case.doses if dose_matrix is None else (dose_matrix,)
    is_robust = any(goal.robust for goal in prescription.structures.values())
    doses = [np.asarray(matrix @ x) for matrix in (matrices if is_robust else matrices[:1])]
    dose, chances = doses[0], case.scenario_weights if len(doses) > 1 else np.ones(1)
    lines = prescription.lines(case)
    limits: list[Violation] = []
    by_scenario: dict[str, list[dict[str, float]]] = {}
    for name, goal in prescription.structures.items():
        part, judged = case.structures[name], doses if goal.robust else doses[:1]
        own = [line for line in lines if line.is_limit and line.structure == name]
        limits += _worst([list(_limits(name, goal, part, own, d, tolerance)) for d in judged])
        by_scenario[name] = [_structure_costs(goal, part, d) for d in judged]
    costs = _combined(prescription, by_scenario, chances)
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


def _structure_costs(goal: Goal, structure: Structure, dose: Floats) -> dict[str, float]:
    """Terms that share a name are added up."""
    own, costs = dose[structure.voxels], defaultdict[str, float](float)
    mean = float(structure.fractions @ own)
    if goal.weight:
        costs["weight"] = goal.weight * mean
    if goal.max_dose_weight:
        costs["max_dose_weight"] = goal.max_dose_weight * float(own.max())
    if goal.min_dose_weight:
        costs["min_dose_weight"] = -goal.min_dose_weight * float(own.min())
    for hinge in goal.voxel_hinges:
        costs[hinge.name] = float(hinge.voxel_weights(structure) @ hinge.unit_costs(own))
    for hinge in goal.mean_hinges:
        costs[hinge.name] = hinge.weight * float(hinge.unit_costs(mean).sum())
    for each in goal.measures:
        if not each.is_limit:
            excess = max(_excess(each, Dvh.of(structure, dose)), 0.0)
            costs[each.name] += each.weight * excess**each.power
    return costs


def _combined(
    prescription: Prescription, by_scenario: Mapping[str, list[dict[str, float]]], chances: Floats
) -> dict[str, float]:
    """Each term's cost: its mean by chance, or that in the worst scenario, or the nominal one."""
    goals, costs = prescription.structures, {}
    sums = [
        [sum(terms.values()) for terms in scenarios]
        for name, scenarios in by_scenario.items()
        if goals[name].robust == "worst"
    ]
    worst = int(np.sum(sums, axis=0).argmax()) if sums else 0
    for name, scenarios in by_scenario.items():
        for term in scenarios[0]:
            each = [terms[term] for terms in scenarios]
            cost = each[worst if goals[name].robust else 0]
            is_mean = goals[name].robust == "expected"
            costs[f"{name}: {term}"] = float(chances @ each) if is_mean else cost
    return costs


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


def _limits(
    name: str, goal: Goal, structure: Structure, lines: list[Line], dose: Floats, tolerance: float
) -> Iterator[Violation]:
    """All of a structure's, broken or not."""
    own, dvh = dose[structure.voxels], Dvh.of(structure, dose)
    for limit, excess in ("min_dose", goal.min_dose - own), ("max_dose", own - goal.max_dose):
        yield Violation(name, limit, float(excess.max()), structure.voxels[excess > tolerance])
    yield Violation(name, "min_mean_dose", goal.min_mean_dose - dvh.mean)
    yield Violation(name, "max_mean_dose", dvh.mean - goal.max_mean_dose)
    yield from (Violation(name, str(line.criterion), line.excess(dvh)) for line in lines)
    yield from (Violation(name, m.name, _excess(m, dvh)) for m in goal.measures if m.is_limit)


def _worst(by_scenario: list[list[Violation]]) -> Iterator[Violation]:
    """Each limit in the scenario that breaks it most, with the voxels that break it in any."""
    for each in zip(*by_scenario, strict=True):
        worst = int(np.argmax([violation.excess for violation in each]))
        voxels = np.unique(np.concatenate([violation.voxels for violation in each]))
        yield replace(each[worst], voxels=voxels, scenario=worst) if len(each) > 1 else each[0]


def _excess(term: Measured, dvh: Dvh) -> float:
    """The e of `Measured`."""
    if term.kind == "tail":
        figure = (dvh.hot_tail_mean if term.side == HOT else dvh.cold_tail_mean)(term.parameter)
    elif term.kind == "excess":
        beyond = np.maximum(term.side * (dvh.doses - term.parameter), 0)
        figure = term.side * float(dvh.volumes @ beyond) / 100
    else:
        figure = dvh.eud(term.parameter)
    return term.side * (figure - term.bound)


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
