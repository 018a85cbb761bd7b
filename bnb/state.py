"""Everything that a search has learnt, and all that it needs to go on."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bnb.arrays import FREE, Floats
from bnb.bounder import Solution, Space
from bnb.limits import NOISE
from bnb.rows import TOLERANCE, Cut
from bnb.statistics import Statistics
from bnb.tree import Fixing, Node, OpenNodes, by_bound

# Floating-point duals cannot prove more than this.
SMALLEST_GAP = 1e-7


class Incumbents:
    """Keeps the `keep` best solutions that differ in the binaries they use."""

    def __init__(self, ceiling: float, gap: float, keep: int = 1) -> None:
        self.ceiling = ceiling
        self.gap = max(gap, SMALLEST_GAP)
        self.noise = NOISE * min(abs(ceiling) or 1.0, 1.0)
        self.keep = keep
        self.solutions: list[Solution] = []
        self.cutoff = ceiling

    @property
    def best(self) -> Solution | None:
        return self.solutions[0] if self.solutions else None

    def would_keep(self, solution: Solution) -> bool:
        rivals = [kept for kept in self.solutions if kept.used == solution.used]
        rivals += self.solutions[self.keep - 1 :]
        return all(solution.objective < rival.objective - self.noise / 2 for rival in rivals)

    def add(self, solution: Solution) -> None:
        """Take a solution for which `would_keep` holds."""
        others = [kept for kept in self.solutions if kept.used != solution.used]
        self.solutions = sorted([*others, solution], key=lambda s: s.objective)[: self.keep]
        if len(self.solutions) == self.keep:
            worst = self.solutions[-1].objective
            self.cutoff = worst - max(self.gap * abs(worst), self.noise)


# Counted in bounded nodes since a cut was last tight.
_RETIRE_AT = 20
_FORGET_AT = 500
_TIGHT = 1e-3


@dataclass(slots=True)
class _Entry:
    cut: Cut
    age: int = 0


class CutPool:
    """A cut that stays slack retires from the relaxation, and returns when it is violated.

    A valid cut that stays slack for long is forgotten. A heuristic one is part of the problem,
    and never is.
    """

    def __init__(self) -> None:
        self._entries: dict[object, _Entry] = {}

    @property
    def cuts(self) -> tuple[Cut, ...]:
        return tuple(entry.cut for entry in self._entries.values())

    @property
    def active(self) -> tuple[Cut, ...]:
        return tuple(entry.cut for entry in self._entries.values() if entry.age < _RETIRE_AT)

    @property
    def aged(self) -> list[tuple[Cut, int]]:
        """Each cut with its age, as `update` takes them."""
        return [(entry.cut, entry.age) for entry in self._entries.values()]

    def update(self, aged: Iterable[tuple[Cut, int]], forget: Iterable[Cut] = ()) -> None:
        """Forget some cuts, and then take these, at these ages."""
        for cut in forget:
            self._entries.pop(cut.signature(), None)
        self._entries.update((cut.signature(), _Entry(cut, age)) for cut, age in aged)

    def add(self, cut: Cut) -> bool:
        """Take a cut, unless it is a duplicate."""
        entry = _Entry(cut)
        return self._entries.setdefault(cut.signature(), entry) is entry

    def review(self, y: Floats, x: Floats) -> list[Cut]:
        """Age the cuts at a point, and give those that it violates."""
        violated = []
        for signature, entry in list(self._entries.items()):
            violation = entry.cut.scaled_violation(y, x)
            entry.age = 0 if violation > -_TIGHT else entry.age + 1
            if violation > TOLERANCE:
                violated.append(entry.cut)
            elif entry.age >= _FORGET_AT and entry.cut.valid:
                del self._entries[signature]
        return violated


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
            self.sums[value, binary] += max(rise, 0.0) / distance
            self.counts[value, binary] += 1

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

    @classmethod
    def at_root(
        cls,
        space: Space,
        gap: float,
        keep: int = 1,
        seed: int = 0,
        reasons: dict[int, str] | None = None,
    ) -> Self:
        """A fresh search. `reasons` say why the space has fixed a binary."""
        state = cls(
            Incumbents(space.ceiling, gap, keep),
            PseudoCosts.empty(space.size),
            np.random.default_rng(seed),
            last_id=1,
        )
        given = tuple(
            Fixing(i, value, (reasons or {}).get(i, "given"))
            for i, value in enumerate(space.fixed.tolist())
            if value != FREE
        )
        state.open.add(Node(1, space.fixed.copy(), fixings=given, bound=space.lowest))
        return state

    @property
    def bound(self) -> float:
        """No solution costs less. Infinite once it is proved that there is none."""
        bounds = [self.discarded_bound, *(node.bound for node in self.busy.values())]
        if self.open:
            bounds.append(self.open.lowest(by_bound).bound)
        if self.incumbents.best:
            bounds.append(self.incumbents.best.objective)
        return min(bounds)

    def discard(self, bound: float) -> None:
        """Note the bound of a part that will not be searched."""
        if bound < self.incumbents.ceiling:
            self.discarded_bound = min(self.discarded_bound, bound)
