"""Counts and times of a search, gathered from its events."""

import math
from collections import Counter
from dataclasses import dataclass, field

from beamtree.bnb.bounder import Work
from beamtree.bnb.events import BoundMoved, Event, Fate, Finished, NewIncumbent, NodeDone, Restarted
from beamtree.bnb.limits import relative_gap


@dataclass(slots=True)
class PluginStatistics:
    kind: str
    calls: int = 0
    seconds: float = 0.0
    cuts: int = 0
    fixings: int = 0
    prunings: int = 0
    plans: int = 0
    binding: int = 0  # how many of its cuts ever had a multiplier at a node
    violation: float = 0.0  # the largest of a cut, when it was separated


@dataclass
class Statistics:
    """An observer. `nodes` counts every fate but open, in the tree since the last restart."""

    nodes: int = 0
    by_depth: dict[int, Counter[Fate]] = field(default_factory=dict)
    work: Work = field(default_factory=Work)  # on nodes
    candidates: int = 0  # sets that heuristics proposed and the bounder judged
    candidate_work: Work = field(default_factory=Work)
    seconds: dict[str, float] = field(default_factory=dict)  # by part, plug-ins aside
    product_flops: int = 0  # in the bounder's matrix products
    plugins: dict[str, PluginStatistics] = field(default_factory=dict)
    root_bound: float | None = None  # after the last round of cuts
    root_bound_before_cuts: float | None = None
    root_bounds: list[float] = field(default_factory=list)  # if it had cuts: before, and by round
    restarts: int = 0
    abandoned_nodes: int = 0  # in the trees before the last restart
    objectives: list[tuple[float, float]] = field(default_factory=list)  # time, value
    bounds: list[tuple[float, float]] = field(default_factory=list)
    elapsed: float = 0.0

    def __call__(self, event: Event) -> None:
        match event:
            case NodeDone():
                self._count(event)
            case NewIncumbent():
                self.objectives.append((event.time, event.solution.objective))
            case BoundMoved():
                self.bounds.append((event.time, event.bound))
            case Finished():
                self.elapsed = event.time
            case Restarted():
                self._restart()

    def _count(self, node: NodeDone) -> None:
        fates = self.by_depth.get(node.depth) or self.by_depth.setdefault(node.depth, Counter())
        fates[node.fate] += 1
        self.nodes += node.fate is not Fate.OPEN
        self.work = self.work.plus(node.work)
        if node.depth == 0 and node.bound_before_cuts is not None:
            bounds = [node.bound_before_cuts, *node.bounds_after_cuts]
            if node.fate is not Fate.INFEASIBLE and math.isfinite(bounds[-1]):
                self.root_bound_before_cuts, self.root_bound = bounds[0], bounds[-1]
                self.root_bounds = bounds if len(bounds) > 1 else []

    def _restart(self) -> None:
        self.restarts += 1
        self.abandoned_nodes, self.nodes = self.all_nodes, 0
        self.by_depth, self.objectives, self.bounds, self.root_bounds = {}, [], [], []
        self.root_bound = self.root_bound_before_cuts = None

    @property
    def all_nodes(self) -> int:
        return self.nodes + self.abandoned_nodes

    def forget_open(self) -> None:
        """The nodes that a stop left open are counted anew when the search goes on."""
        for fates in self.by_depth.values():
            del fates[Fate.OPEN]

    def spend(self, part: str, seconds: float) -> None:
        self.seconds[part] = self.seconds.get(part, 0.0) + seconds

    @property
    def by_fate(self) -> Counter[Fate]:
        return sum(self.by_depth.values(), Counter())

    @property
    def time_to_first_plan(self) -> float | None:
        return self.objectives[0][0] if self.objectives else None

    @property
    def time_to_best_plan(self) -> float | None:
        return self.objectives[-1][0] if self.objectives else None

    @property
    def root_gap(self) -> float | None:
        """From the root's bound, before any separated cut, to the best plan."""
        if not self.objectives or self.root_bound_before_cuts is None:
            return None
        return relative_gap(self.objectives[-1][1], self.root_bound_before_cuts)

    @property
    def root_gap_closed(self) -> float | None:
        """The part of the root gap that separated cuts closed."""
        if not self.root_gap or self.root_bound is None:
            return None
        return 1 - relative_gap(self.objectives[-1][1], self.root_bound) / self.root_gap

    @property
    def primal_dual_integral(self) -> float:
        """The gap, at most 1 and 1 while there is none, integrated over seconds."""
        moves = [(time, "objective", value) for time, value in self.objectives]
        moves += [(time, "bound", value) for time, value in self.bounds]
        latest: dict[str, float] = {}
        total, gap, since = 0.0, 1.0, 0.0
        for time, side, value in sorted(moves, key=lambda move: move[0]):
            total += gap * (time - since)
            latest[side], since = value, time
            if len(latest) == 2:
                gap = min(1.0, relative_gap(latest["objective"], latest["bound"]))
        return total + gap * max(self.elapsed - since, 0.0)
