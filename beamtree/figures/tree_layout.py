"""Where a tree's nodes go, for the static figure and the report's canvas alike."""

import math

from beamtree.bnb.events import Fate
from beamtree.bnb.trace.tree import Trace


def across(trace: Trace) -> dict[int, float]:
    """From 0 to 1: the leaves evenly in order, and a parent midway between its outer children."""
    place: dict[int, float] = {}
    waiting = [1]
    while waiting:
        number = waiting.pop()
        if children := trace.nodes[number].children:
            waiting += [child for child, _ in reversed(children)]
        else:
            place[number] = len(place) + 0.5
    leaves = len(place)
    for node in reversed(trace.nodes.values()):  # children come after their parent
        if node.children:
            place[node.id] = (place[node.children[0][0]] + place[node.children[-1][0]]) / 2
    return {number: x / leaves for number, x in place.items()}


def heights(trace: Trace) -> tuple[dict[int, float], float | None]:
    """Each node's bound, fit for an axis, and the cap if any bound had to be cut down to it.

    A bound far above the best plan would flatten all the others. A node without a bound is
    level with its parent.
    """
    finite = [node.bound for node in trace.nodes.values() if math.isfinite(node.bound)]
    lowest, cap = min(finite, default=0.0), math.inf
    if trace.incumbents and (best := trace.incumbents[-1].solution.objective) > lowest:
        cap = best + (best - lowest) / 2
    height: dict[int, float] = {}
    for node in trace.nodes.values():
        known = math.isfinite(node.bound) and node.fate is not Fate.INFEASIBLE
        height[node.id] = min(node.bound, cap) if known else height.get(node.parent, lowest)
    return height, cap if cap in height.values() else None
