"""The built-in branching rule and heuristics that look at dose, and what else the search
needs to know of a model.

The first line of each rule's docstring is shown to users.
"""

from itertools import islice

import numpy as np

from beamtree.bnb.arrays import FREE
from beamtree.bnb.bounder import Relaxation
from beamtree.bnb.plugins.api import Neighborhood
from beamtree.bnb.rows import Row
from beamtree.bnb.tree import Branch, Child
from beamtree.models.dual_bound import DualBound
from beamtree.models.model import Model
from beamtree.models.view import BeamView


def dose_share(node: BeamView) -> Branch:
    """The beam with the largest share of the target's dose, times √(1 − y)."""
    scores = node.share * node.jitter
    scores *= scores * (1 - node.y)  # their squares
    scores[node.fixed != FREE] = -1
    return Branch.on(int(scores.argmax()))


_ROUNDING_INTERVAL = 16  # nodes, once there is a plan


def rounding(node: BeamView) -> list[list[int]]:
    """Take the beams with the largest shares of the target's dose that the rules allow."""
    if node.id % _ROUNDING_INTERVAL and node.incumbent:
        return []
    chosen, free = node.on, np.flatnonzero(node.fixed == FREE)
    ranked: list[int] = free[np.argsort(-node.share[free], kind="stable")].tolist()
    greedy = chosen + ranked[: node.max_beams - len(chosen)]
    if not node.allows(greedy):
        greedy = chosen
        for beam in ranked:
            if len(greedy) < node.max_beams and node.allows([*greedy, beam]):
                greedy.append(beam)
    return [greedy]


class SwapSearch:
    """Exchange one beam of each new best plan: a few at once, and in a large tree all of them."""

    name = "swap"

    def __init__(self, tries: int = 16) -> None:
        self.tries = tries
        self._last: object = None

    def __call__(self, node: BeamView) -> list[list[int] | Neighborhood]:
        best = node.incumbent
        if best is None or (best is self._last and node.depth):  # a new root may have more beams
            return []
        self._last, own = best, best.binaries
        others = sorted(set(range(len(node.fixed))) - set(own))
        kept = [[beam for beam in own if beam != out] for out in own]
        if len(own) < node.max_beams:
            one_more = [Row(dict.fromkeys(others, 1), upper=1)] if others else []
            parts, kept = [Child(on=beams, rows=one_more) for beams in kept], [list(own)]
        else:
            parts = [Child(on=beams, off=[out]) for beams, out in zip(kept, own, strict=True)]
        sets = [[*beams, new] for beams in kept for new in others]
        bounds = node.screen(sets)
        hopeful = (sets[k] for k in np.argsort(bounds, kind="stable") if bounds[k] < node.cutoff)
        first = islice(filter(node.allows, hopeful), self.tries)
        return [*first, Neighborhood("exchange of one beam", parts)]


class UpFrontDuals:
    """Reads the multipliers of a model's own cuts from a relaxation's proof."""

    def __init__(self, model: Model) -> None:
        self._store, self._on_y = model.rows, set(model.y_rows)
        self._on_x = {k: row for row, k in model.cut_ids.items()}
        self._first, self._last = min(self._on_x, default=0), max(self._on_x, default=-1)

    def __call__(self, relaxation: Relaxation) -> dict[Row, float]:
        if not isinstance(proof := relaxation.proof, DualBound):
            return {}
        duals = {row: value for row, value in proof.cuts if row in self._on_y}
        if self._on_x:
            ids, values = proof.rows, proof.multipliers
            own = (ids >= self._first) & (ids <= self._last) & (values != 0)
            for k, value in zip(ids[own].tolist(), values[own].tolist(), strict=True):
                duals[self._on_x[k]] = value * self._store.cut(self._on_x[k]).scale
        return duals
