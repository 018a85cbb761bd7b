"""Everything that a search has learnt, and all that it needs to go on."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bnb.arrays import FREE
from bnb.bounder import Space
from bnb.cut_pool import CutPool
from bnb.incumbents import Incumbents
from bnb.node import Fixing, Node
from bnb.open_nodes import OpenNodes, by_bound
from bnb.pseudo_costs import PseudoCosts
from bnb.statistics import Statistics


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
