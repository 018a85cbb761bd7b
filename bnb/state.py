"""Everything that a search has learnt, and all that it needs to go on."""

import math
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Floats
from beamtree.bnb.bounder import Solution, Space
from beamtree.bnb.cut_pool import CutPool
from beamtree.bnb.limits import noise_under
from beamtree.bnb.statistics import Statistics
from beamtree.bnb.tree import Branch, Fixing, Node, OpenNodes, by_bound

# Floating-point duals cannot prove more than this.
SMALLEST_GAP = 1e-7


class Incumbents:
    """Keeps the `keep` best solutions that differ in the binaries they need."""

    def __init__(self, ceiling: float, gap: float, keep: int = 1) -> None:
        self.ceiling = ceiling
        self.gap = max(gap, SMALLEST_GAP)
        self.noise = noise_under(ceiling)
        self.keep = keep
        self.solutions: list[Solution] = []
        self.cutoff = ceiling

    @property
    def best(self) -> Solution | None:
        return self.solutions[0] if self.solutions else None

    def has_room_for(self, solution: Solution) -> bool:
        """Whether it is good enough, whichever binaries it turns out to need."""
        is_full = len(self.solutions) >= self.keep
        return not is_full or self._beats(solution, self.solutions[-1])

    def would_keep(self, solution: Solution) -> bool:
        binaries = solution.binaries
        twins = (kept for kept in self.solutions if kept.binaries == binaries)
        return self.has_room_for(solution) and all(self._beats(solution, twin) for twin in twins)

    def add(self, solution: Solution) -> None:
        """Take a solution for which `would_keep` holds."""
        others = [kept for kept in self.solutions if kept.binaries != solution.binaries]
        self._set(sorted([*others, solution], key=lambda each: each.objective)[: self.keep])

    def withdraw(self, solutions: Container[Solution]) -> None:
        """Give these up. The cutoff rises."""
        self._set([kept for kept in self.solutions if kept not in solutions])

    def _beats(self, solution: Solution, rival: Solution) -> bool:
        return solution.objective < rival.objective - self.noise / 2

    def _set(self, solutions: list[Solution]) -> None:
        self.solutions, self.cutoff = solutions, self.ceiling
        if len(solutions) == self.keep:
            worst = solutions[-1].objective
            self.cutoff = worst - max(self.gap * abs(worst), self.noise)


# A smaller move says more about the bound's noise than about the binary.
_SMALLEST_MOVE = 1e-2


@dataclass(eq=False)
class PseudoCosts:
    """Sums of the bound's rise per unit move of y. Arrays are indexed [value, binary]."""

    sums: Floats
    counts: Floats

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(np.zeros((2, size)), np.zeros((2, size)))

    def __add__(self, other: "PseudoCosts") -> "PseudoCosts":
        return PseudoCosts(self.sums + other.sums, self.counts + other.counts)

    def record(self, binary: int, value: int, distance: float, rise: float) -> None:
        if distance >= _SMALLEST_MOVE:
            at = value, binary
            self.sums[at] = self.sums.item(at) + max(rise, 0.0) / distance
            self.counts[at] = self.counts.item(at) + 1

    def rises(self, y: Floats) -> Floats:
        """The expected rise from fixing each binary. Untried ones get the average."""
        average = (self.sums.sum(axis=1) + 1e-9) / (self.counts.sum(axis=1) + 1e-9)
        rates: Floats = (self.sums + 1e-9 * average[:, None]) / (self.counts + 1e-9)
        rates[0] *= y
        rates[1] *= 1 - y
        return rates


@dataclass(eq=False)
class State:
    """Between steps, `open` and `busy` together hold all that is not yet searched."""

    incumbents: Incumbents
    pseudo_costs: PseudoCosts
    rng: np.random.Generator
    open: OpenNodes = field(default_factory=OpenNodes)
    busy: dict[int, Node] = field(default_factory=dict)  # being bounded
    cuts: CutPool = field(default_factory=CutPool)
    statistics: Statistics = field(default_factory=Statistics)
    last_id: int = 0
    discarded_bound: float = math.inf  # the least over all that was pruned or fixed away
    discarded_weight: float = 0.0
    restrictions: set[str] = field(default_factory=set)  # plug-ins that cut heuristically
    local_optimum: tuple[Solution, str] | None = None  # with a sentence that says so

    @classmethod
    def at_root(cls, space: Space, gap: float, keep: int = 1, seed: int = 0) -> Self:
        """A fresh search."""
        incumbents = Incumbents(space.ceiling, gap, keep)
        state = cls(incumbents, PseudoCosts.empty(space.size), np.random.default_rng(seed))
        state.restart(space)
        return state

    def restart(self, space: Space, withdrawn: Container[Solution] = ()) -> None:
        """Leave only a new root to search. Cuts, pseudo-costs and the other solutions stay."""
        self.incumbents.withdraw(withdrawn)
        given = tuple(
            Fixing(i, value, space.reasons.get(i, "given"))
            for i, value in enumerate(space.fixed.tolist())
            if value != FREE
        )
        root = Node(1, space.fixed.copy(), fixings=given, bound=space.lowest)
        root.rows = tuple(each.cut for each in self.cuts.local.values() if each.covers(root))
        self.open.clear()
        self.busy.clear()
        self.open.add(root)
        self.last_id, self.discarded_bound, self.discarded_weight = 1, math.inf, 0.0

    def join(self, other: "State") -> None:
        """Share the solutions, rules and plug-in statistics of a search of a larger space."""
        other.cuts.update(self.cuts.aged)
        other.restrictions |= self.restrictions
        self.incumbents, self.cuts = other.incumbents, other.cuts
        self.restrictions, self.statistics.plugins = other.restrictions, other.statistics.plugins

    @property
    def bound(self) -> float:
        """No solution costs less. Infinite once it is proved that there is none."""
        bounds = [self.discarded_bound, *map(by_bound, self.busy.values())]
        if self.open:
            bounds.append(self.open.lowest(by_bound).bound)
        if self.incumbents.best:
            bounds.append(self.incumbents.best.objective)
        return min(bounds)

    def discard(self, bound: float) -> None:
        """Note the bound of a part that will not be searched."""
        if bound < self.incumbents.ceiling:
            self.discarded_bound = min(self.discarded_bound, bound)

    def spawn(
        self, space: Space, parent: Node, y: Floats, branch: Branch, now: float, estimates: bool
    ) -> list[Node]:
        """The parent's children. Without `estimates`, which take time, each has its bound."""
        bound, weight = parent.bound, parent.weight / len(branch.children)
        children = []
        for child in branch.children:
            self.last_id += 1
            node = Node(
                self.last_id, child.applied_to(parent.fixed), parent.id, parent.depth + 1, child
            )
            node.rows = parent.rows + tuple(child.rows)
            node.cuts, node.groups = parent.cuts, parent.groups
            if child.counts:
                node.groups = child.groups_within(parent.groups or space.groups)
            node.bound = node.estimate = bound
            node.bound_source = parent.bound_source
            node.weight, node.created, node.warm = weight, now, parent.warm
            node.data = dict(parent.data) if parent.data else None
            if move := child.single_fixing:
                node.distance = abs(move[1] - y.item(move[0]))
            children.append(node)
        if estimates:
            rises = self.pseudo_costs.rises(y)
            cheaper = np.minimum(rises[OFF], rises[ON])
            for node, child in zip(children, branch.children, strict=True):
                node.estimate += float(cheaper @ (parent.fixed == FREE))
                if move := child.single_fixing:
                    node.estimate += float(rises[move[1], move[0]] - cheaper[move[0]])
        return children
