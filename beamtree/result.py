"""What a run found."""

from dataclasses import dataclass

from beamtree.problem import Problem
from bnb.arrays import Floats
from bnb.limits import Status
from bnb.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Plan:
    """Checked on all voxels, with its objective recomputed from its intensities."""

    objective: float
    beams: tuple[int, ...]  # numbered from 1
    intensity: Floats  # for each column of the case
    dose: Floats  # for each voxel


@dataclass(frozen=True, eq=False)
class Result:
    problem: Problem
    status: Status
    plans: tuple[Plan, ...]  # the best first
    bound: float | None
    gap: float | None
    restrictions: tuple[str, ...]  # heuristics that limited the search; the proof is under them
    seconds: float
    statistics: Statistics
    error: str | None = None

    @property
    def restricted(self) -> bool:
        return bool(self.restrictions)

    @property
    def plan(self) -> Plan | None:
        return self.plans[0] if self.plans else None

    @property
    def objective(self) -> float | None:
        return self.plans[0].objective if self.plans else None

    @property
    def beams(self) -> tuple[int, ...]:
        return self.plans[0].beams if self.plans else ()

    @property
    def nodes(self) -> int:
        return self.statistics.nodes
