"""What a run found."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Limits, Status, relative_gap
from beamtree.bnb.statistics import Statistics
from beamtree.cases.audit import judged_departures
from beamtree.cases.departures import Verdict
from beamtree.cases.scorecard import Score, scorecard
from beamtree.notebook import html_table
from beamtree.problem import Problem
from beamtree.sbrt import Trial
from beamtree.strategy import Strategy


@dataclass(frozen=True, eq=False)
class Plan:
    """Beams and their intensities, checked on all voxels, with the objective recomputed."""

    objective: float
    beams: tuple[int, ...]  # numbered from 1
    intensity: Floats  # for each column of the case
    dose: Floats  # for each voxel
    shares: Floats  # each candidate beam's part of the dose to the target, in percent
    at_max_intensity: int = 0  # how many intensities sit at M
    apertures: tuple[dict[str, Any], ...] = ()  # under SBRT, those in use
    idle_beams: tuple[int, ...] = ()  # those of `beams` that give no dose: a rule needs them on

    @property
    def beam_indices(self) -> tuple[int, ...]:
        """The beams indexed from 0, as cuts, plug-ins and arrays have them."""
        return tuple(beam - 1 for beam in self.beams)

    def __repr__(self) -> str:
        return f"Plan(objective={self.objective!r}, beams={self.beams!r})"

    def _repr_html_(self) -> str:
        rows = [(beam, f"{self.shares[beam - 1]:.1f}") for beam in self.beams]
        caption = f"Plan with the objective {self.objective:.7g}"
        return html_table(rows, ("beam", "% of the target's dose"), caption)


@dataclass(frozen=True)
class DoseVolumeSetUp:
    """How a run has made its dose-volume limits convex."""

    # By limit, the rows of the case, from 0, that may be beyond its dose. None if even the
    # relaxation has no plan: the run then proves that.
    exempt: Mapping[str, Sequence[int]] | None = None
    beams: Sequence[int] = ()  # those that the voxels were chosen for
    unmet: Sequence[str] = ()  # the limits that the closest plan on them breaks
    relaxation_bound: float | None = None
    relaxation_objective: float | None = None  # of its best plan: no search lifts the bound above


@dataclass(frozen=True)
class SetUp:
    """What a run settled before it searched. Beams are numbered from 1."""

    bounding: str | None = None  # None if the run was stopped first
    workers: int | None = None
    neighbor_sets: tuple[dict[str, Any], ...] = ()  # each with its beams and its limit
    eliminated: tuple[int, ...] = ()
    ideal_objective: float | None = None  # these two, if elimination solved the ideal plan
    ideal_shares: tuple[float, ...] = ()
    sbrt: float | None = None  # the λ̄ of the pool
    sbrt_trials: tuple[Trial, ...] = ()  # the sweep, if one chose it
    seed_nodes: int = 0  # in the first search of the elimination mode "seed"
    wide_bounds: bool | None = None  # whether the column bounds hold under any heuristic cut
    is_start_solved: bool = False
    start_objective: float | None = None  # if the start beams have a plan
    dose_volume: DoseVolumeSetUp | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What a run found and proved. Look at `status` first: a run may have no plan.

    `bound` and `gap` hold under the `restrictions`. `objective` and `beams` are the best plan's.
    """

    problem: Problem
    strategy: Strategy
    limits: Limits
    status: Status
    plans: tuple[Plan, ...]  # the best first
    bound: float | None
    gap: float | None
    restrictions: tuple[str, ...]  # heuristics that limited the search; the proof is under them
    seconds: float
    statistics: Statistics
    set_up: SetUp
    notes: tuple[str, ...] = ()  # what the log told the user
    explanation: str | None = None  # why there is no plan, if the problem is infeasible
    error: str | None = None
    debug_solution: str | None = None  # what became of the known plan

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
    def beam_indices(self) -> tuple[int, ...]:
        """The best plan's beams indexed from 0, as cuts, plug-ins and arrays have them."""
        return self.plans[0].beam_indices if self.plans else ()

    @property
    def nodes(self) -> int:
        return self.statistics.all_nodes + self.set_up.seed_nodes

    @property
    def start_objective(self) -> float | None:
        """What the start beams' own plan costs. Infinite if they have none; None with no start."""
        solved, objective = self.set_up.is_start_solved, self.set_up.start_objective
        return math.inf if solved and objective is None else objective

    @property
    def relaxation_bound(self) -> float | None:
        """With dose-volume limits, a bound for every plan, whatever the restrictions."""
        settled = self.set_up.dose_volume
        if settled is None or (bound := settled.relaxation_bound) is None:
            return None
        return bound if self.objective is None else min(bound, self.objective)

    @property
    def relaxation_gap(self) -> float | None:
        objective, bound = self.objective, self.relaxation_bound
        return None if objective is None or bound is None else relative_gap(objective, bound)

    @property
    def scorecard(self) -> tuple[Score, ...]:
        """The best plan under each of the prescription's `limits` and `goals`."""
        case, prescription = self.problem.case, self.problem.prescription
        return scorecard(case, prescription, self.plan.intensity) if self.plan else ()

    @property
    def departures(self) -> tuple[Verdict, ...]:
        """The best plan under each term of an imported source that was replaced or left out."""
        intensity = self.plan.intensity if self.plan else None
        return judged_departures(self.problem.case, self.problem.prescription, intensity)

    def __repr__(self) -> str:
        shown = ("objective", "bound", "beams", "restrictions", "nodes")
        parts = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"Result(status={self.status.value!r}, {parts})"

    def _repr_html_(self) -> str:
        under = f", under {', '.join(self.restrictions)}" if self.restrictions else ""
        rows = [
            ("status", self.status.value + under),
            ("objective", None if self.objective is None else f"{self.objective:.7g}"),
            ("bound", None if self.bound is None else f"{self.bound:.7g}"),
            ("gap", None if self.gap is None else f"{self.gap:.3%}"),
            ("bound for every plan", self.relaxation_bound and f"{self.relaxation_bound:.7g}"),
            ("beams", " ".join(map(str, self.beams))),
            ("nodes", f"{self.nodes:,}"),
            ("seconds", f"{self.seconds:.2f}"),
            ("error", self.error),
            ("explanation", self.explanation),
            *(("scorecard", str(each)) for each in self.scorecard),
            *(("note", note) for note in self.notes),
        ]
        return html_table((row for row in rows if row[1]), caption=self.problem.case.name)
