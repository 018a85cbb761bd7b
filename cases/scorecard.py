"""How a plan fares under each line of a protocol, and under the case's error scenarios."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from beamtree.cases import tolerances
from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.criteria import Line
from beamtree.cases.dvh import Dvh
from beamtree.cases.prescription import Prescription


@dataclass(frozen=True)
class Score:
    """One line of a scorecard. Values are in `unit`, that of the line's right-hand side."""

    structure: str
    criterion: str
    is_limit: bool  # else it is a goal
    value: float  # in the nominal scenario
    unit: str
    met: bool  # for a robust structure, in every scenario
    worst_value: float | None = None  # these two over all scenarios, if the case has any
    met_in_all_scenarios: bool | None = None

    def __str__(self) -> str:
        worst = "" if self.worst_value is None else f" ({self.text(self.worst_value)} at worst)"
        state = "met" if self.met else "NOT met"
        return f"{self.structure}: {self.criterion} is {state}, at {self.text(self.value)}{worst}"

    @property
    def kind(self) -> str:
        return "limit" if self.is_limit else "goal"

    def text(self, value: float) -> str:
        return f"{value:.2f}{'' if self.unit == '%' else ' '}{self.unit}"


def scorecard(
    case: Case, prescription: Prescription, intensity: Floats, tolerance: float = tolerances.DOSE
) -> tuple[Score, ...]:
    """Every structure's `limits` and `goals`. A line is met if it holds within `tolerance` Gy."""
    if not (lines := prescription.lines(case)):
        return ()
    doses = scenario_doses(case, intensity)
    names = {line.structure for line in lines}
    dvhs = {name: [Dvh.of(case.structures[name], dose) for dose in doses] for name in names}
    robust = {name for name, goal in prescription.structures.items() if goal.robust}
    return tuple(
        _score(line, dvhs[line.structure], line.structure in robust, tolerance) for line in lines
    )


def scenario_doses(case: Case, intensity: Floats) -> Floats:
    """Scenarios × voxels, with the nominal one first."""
    return np.array([matrix @ intensity for matrix in case.doses])


def tally(scores: Iterable[Score]) -> str:
    """Such as "4 of 4 limits and 1 of 2 goals"."""
    parts, scores = [], list(scores)
    for is_limit, noun in (True, "limit"), (False, "goal"):
        if met := [each.met for each in scores if each.is_limit == is_limit]:
            parts.append(f"{sum(met)} of {len(met)} {noun}{'s' * (len(met) > 1)}")
    return " and ".join(parts)


def _score(line: Line, dvhs: Sequence[Dvh], is_robust: bool, tolerance: float) -> Score:
    values, met = zip(*(line.judged(dvh, tolerance) for dvh in dvhs), strict=True)
    over_all = (max(values, key=lambda value: line.side * value), all(met)) if dvhs[1:] else ()
    named = line.structure, str(line.criterion), line.is_limit
    return Score(*named, values[0], line.unit, all(met) if is_robust else met[0], *over_all)
