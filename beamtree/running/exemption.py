"""Which voxels to exempt from dose-volume limits, for given beams.

A plan's most extreme voxels are made exempt, the beams are optimised again under that choice, and
so on. At first the other voxels' limits are only penalties, whose weight grows. A voxel that is
dear to hold then stands out and becomes exempt, where a hard limit would hide it among many others
at the same dose. Under hard limits each plan keeps the next choice, so the cost can only fall.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.audit import audit
from beamtree.cases.case import Case
from beamtree.cases.criteria import Line
from beamtree.cases.dvh import Dvh
from beamtree.cases.errors import InputError
from beamtree.cases.measures import HOT
from beamtree.cases.penalties import Penalty
from beamtree.cases.prescription import Prescription
from beamtree.cases.protocol import (
    Exempt,
    convex_part,
    dose_volume_limits,
    restriction,
    room_of,
    voxel_limits,
)
from beamtree.cases.scorecard import scenario_doses, scorecard
from beamtree.result import DoseVolumeSetUp

# From a convex prescription to the beams' best intensities, or None if they have no plan.
Optimiser: TypeAlias = Callable[[Prescription], "Floats | None"]

_MOST_ROUNDS = 8
_LEAST_GAIN = 1e-4  # of the objective, for another round to be worth its LP
# For each Gy of mean excess, as multiples of the objective. The firm ones are only to find a plan.
_GENTLE_WEIGHTS = (0.5, 1.0, 2.0)
_FIRM_WEIGHTS = (8.0, 64.0, 512.0)
_OUT_OF_REACH = 10.0  # times a line's dose: where an exempt voxel's penalty starts


@dataclass(frozen=True, eq=False)
class Choice:
    """Exempt voxels, with the best plan that was found for them or the one that came closest."""

    exempt: Exempt
    intensity: Floats
    objective: float
    miss: float  # the Gy by which the plan breaks the limits, in sum; 0 if it meets them

    def beats(self, other: "Choice") -> bool:
        if self.miss or other.miss:
            return self.miss < other.miss * (1 - _LEAST_GAIN)
        return self.objective < other.objective - _LEAST_GAIN * abs(other.objective)


class Exemption:
    """A prescription with dose-volume limits, on a case."""

    def __init__(self, case: Case, prescription: Prescription) -> None:
        self._case, self._prescription = case, prescription
        self._lines = dose_volume_limits(case, prescription)
        self._convex = convex_part(case, prescription)
        self._lower, self._upper = voxel_limits(case, self._convex.structures)

    def choose(
        self, x: Floats, optimise: Optimiser, is_late: Callable[[], bool] = lambda: False
    ) -> Choice:
        """Start from intensities that keep the convex limits. Once it `is_late`, a plan will do."""
        best = self._until_met(x, optimise, is_late)
        for _ in range(_MOST_ROUNDS):
            if best.miss or is_late():
                break
            if not (found := self._restricted(best.intensity, optimise)) or not found.beats(best):
                break
            best = found
        return best

    def next_problem(self, choice: Choice) -> Prescription:
        """What other beams should be judged by, to do better than this choice."""
        if choice.miss:
            return self._penalised(choice, _FIRM_WEIGHTS[1])
        return restriction(self._case, self._prescription, choice.exempt)

    def settled(self, beams: tuple[int, ...], choice: Choice) -> DoseVolumeSetUp:
        """The choice as a result keeps it."""
        exempt = {line: [*map(int, voxels)] for line, voxels in choice.exempt.items()}
        scores = scorecard(self._case, self._prescription, choice.intensity)
        unmet = [str(each) for each in scores if each.is_limit and not each.met]
        return DoseVolumeSetUp(exempt, beams, unmet)

    def _until_met(self, x: Floats, optimise: Optimiser, is_late: Callable[[], bool]) -> Choice:
        last = self._as_it_is(x)
        best = self._restricted(x, optimise) or last
        for weights in _GENTLE_WEIGHTS, *([weight] for weight in _FIRM_WEIGHTS):
            if not best.miss and (weights is not _GENTLE_WEIGHTS or is_late()):
                break
            for weight in weights:
                if (found := _try(optimise, self._penalised(last, weight))) is None:
                    return best
                last = self._as_it_is(found)
            tried = self._restricted(last.intensity, optimise) or last
            best = tried if tried.beats(best) else best
        return best

    def _restricted(self, x: Floats, optimise: Optimiser) -> Choice | None:
        exempt = self._most_extreme(x)
        if (found := _try(optimise, restriction(self._case, self._prescription, exempt))) is None:
            return None
        return Choice(exempt, found, audit(self._case, self._convex, found).objective, 0.0)

    def _as_it_is(self, x: Floats) -> Choice:
        """A plan that is not known to keep the restriction, so its `miss` is never 0."""
        doses, miss = scenario_doses(self._case, x), math.ulp(1.0)
        for line in self._lines:
            part = self._case.structures[line.structure]
            miss += max(line.excess(Dvh.of(part, self._worst(line, doses))), 0.0)
        objective = audit(self._case, self._convex, x).objective
        return Choice(self._most_extreme(x), x, objective, miss)

    def _most_extreme(self, x: Floats) -> Exempt:
        doses = scenario_doses(self._case, x)
        return {str(line): self._exempt(line, self._worst(line, doses)) for line in self._lines}

    def _worst(self, line: Line, doses: Floats) -> Floats:
        counted = doses if self._prescription.structures[line.structure].robust else doses[:1]
        return np.asarray(line.side * (line.side * counted).max(axis=0))

    def _exempt(self, line: Line, dose: Floats) -> Ints:
        """As many as fit: first those that another limit forces there, then the most extreme."""
        part = self._case.structures[line.structure]
        other = (self._lower if line.side == HOT else self._upper)[part.voxels]
        is_forced = line.side * (other - line.dose) >= 0
        waiting = np.lexsort((-line.side * dose[part.voxels], ~is_forced))
        percents, room, taken = 100 * part.fractions, room_of(line, part), [waiting[:0]]
        while len(waiting := waiting[percents[waiting] <= room]):
            filled = np.cumsum(percents[waiting])
            count = int(filled.searchsorted(room, side="right"))
            taken.append(waiting[:count])
            waiting, room = waiting[count:], room - filled[count - 1]
        return np.sort(part.voxels[np.concatenate(taken)])

    def _penalised(self, choice: Choice, weight: float) -> Prescription:
        goals = dict(self._convex.structures)
        for line in self._lines:
            goal, voxels = goals[line.structure], self._case.structures[line.structure].voxels
            key, free = ("overdose", _OUT_OF_REACH) if line.side == HOT else ("underdose", 0.0)
            doses = line.dose * np.where(np.isin(voxels, choice.exempt[str(line)]), free, 1.0)
            given = getattr(goal, key) or ()
            penalties = [given] if isinstance(given, Penalty) else [*given]
            penalties.append(Penalty(doses, weight * (abs(choice.objective) or 1.0)))
            goals[line.structure] = replace(goal, **{key: penalties})  # type: ignore[arg-type]
        return replace(self._convex, structures=goals)


def _try(optimise: Optimiser, prescription: Prescription) -> Floats | None:
    """An LP at the edge of feasibility may be beyond solving, and is only one try of several."""
    try:
        return optimise(prescription)
    except InputError:
        return None
