"""Built-in branching rules. The first line of each docstring is shown to users."""

import numpy as np

from beamtree.bnb.arrays import OFF, ON, Floats
from beamtree.bnb.plugins.api import NodeView
from beamtree.bnb.state import PseudoCosts
from beamtree.bnb.tree import Branch, Child


def most_fractional(node: NodeView) -> Branch:
    """The y nearest to one half."""
    y, jitter = node.y, node.jitter
    return Branch.on(min(node.free, key=lambda i: abs(y[i] - 0.5) * jitter[i]))


def at_random(node: NodeView) -> Branch:
    """Any fractional y, by the run's seed."""
    return Branch.on(node.rng.choice(_choices(node)))


def pseudo_cost(node: NodeView) -> Branch:
    """The best rise in bound that earlier branches predict."""
    return _best(node, _choices(node), node.pseudo_costs.rises(node.y))


class Strong:
    """Probe both children of the most fractional y, and take the best."""

    name = "strong"

    def __init__(self, width: int = 8) -> None:
        self.width = width

    def __call__(self, node: NodeView) -> Branch:
        y = node.y
        choices = sorted(_choices(node), key=lambda i: abs(y[i] - 0.5))[: self.width]
        rises = np.zeros((2, len(y)))
        rises[:, choices] = _probe(node, choices)
        return _best(node, choices, rises)


class Reliability:
    """Pseudo-costs, with probes for a y until it has been tried often enough."""

    name = "reliability"

    def __init__(self, tries: int = 2, width: int = 8) -> None:
        self.tries = tries
        self.width = width
        self._probed: PseudoCosts | None = None

    def __call__(self, node: NodeView) -> Branch:
        y, choices = node.y, _choices(node)
        if self._probed is None or node.depth == 0:
            self._probed = PseudoCosts.empty(len(y))
        known = node.pseudo_costs + self._probed
        rises = known.rises(y)
        scores = _scores(rises)
        untried = [i for i in choices if known.counts[:, i].min() < self.tries]
        untried = sorted(untried, key=lambda i: -scores[i])[: self.width]
        rises[:, untried] = _probe(node, untried)
        for i in untried:
            for value in (OFF, ON):
                self._probed.record(i, value, abs(value - y[i]), rises[value, i])
        return _best(node, choices, rises)


def _choices(node: NodeView) -> list[int]:
    return node.fractional or node.free


def _probe(node: NodeView, choices: list[int]) -> Floats:
    """The rise in bound, at [value, choice]."""
    children = [Child(off=[i]) for i in choices] + [Child(on=[i]) for i in choices]
    bounds = np.minimum(node.probe(*children), node.cutoff)
    rises: Floats = bounds.reshape(2, len(choices)) - node.bound
    return rises


def _scores(rises: Floats) -> Floats:
    """The product rule: a branch is good when both children rise."""
    floor = 1e-3 * max(rises.max(), 1e-12)
    scores: Floats = np.maximum(rises, floor).prod(axis=0)
    return scores


def _best(node: NodeView, choices: list[int], rises: Floats) -> Branch:
    return Branch.on(choices[int((_scores(rises) * node.jitter)[choices].argmax())])
