"""Branching on how many beams each arc gets. The first line of the docstring is shown to users."""

from functools import lru_cache
from operator import itemgetter

import numpy as np

from beamtree.bnb.arrays import FREE, Floats
from beamtree.bnb.tree import Branch
from beamtree.cuts.adjacency import is_coplanar
from beamtree.models.plugins import dose_share
from beamtree.models.view import BeamView

# Halving or doubling any of these changes a tree by about a tenth, either way.
_CROWDING = 3  # a group's score is divided by this power of its count, so full ones are split late
_EVENNESS = 2.0  # halves have equal weights, once each beam has so many average weights more
_FEW_CANDIDATES = 14.5  # for each beam. With fewer, single beams gain weight steeply
_DIRECTIONS = 12  # that are kept of the beams' doses


class Arcs:
    """Halve an arc and share out its beams, or switch one beam, whichever promises more.

    Closing one beam moves its dose to a neighbor at little cost. Under counts, an arc that is short
    of beams has nowhere near to move it. Beams that are not coplanar are grouped by their doses.
    """

    name = "arcs"

    def __init__(self) -> None:
        self._case: object = None

    def __call__(self, node: BeamView) -> Branch:
        if node.case is not self._case:
            self._case, self._groups = (
                node.case,
                _Ring(node) if is_coplanar(node.case) else _Sphere(node),
            )
        y = node.y
        # Only an M ties y closely to the dose.
        has_limit = node.prescription.max_intensity is not None
        weights = (node.share + y / node.max_beams if has_limit else node.share) * node.jitter
        singles = weights * weights * (1 - y) * (node.fixed == FREE)
        factor = self._groups.single
        if has_limit:  # with few candidates for each beam, a neighbor is a poor stand-in
            factor += (_FEW_CANDIDATES * node.max_beams / len(y)) ** 8
        beam = int(singles.argmax())
        each, best, part = weights.tolist(), factor * singles.item(beam), None
        for beams, count in node.groups:
            if len(beams) <= count:
                continue
            size = len(beams) ** self._groups.width / count**_CROWDING
            if size * sum(itemgetter(*beams)(each)) ** 2 / 4 > best:  # as with equal halves
                order = self._groups.in_order(beams)
                half, product = _halves(itemgetter(*order)(each))
                if size * product > best:
                    best, part = size * product, order[:half]
        if part:
            return node.split(part)
        return Branch.on(beam) if best else dose_share(node)


def _halves(weights: tuple[float, ...]) -> tuple[int, float]:
    """The size of the first half, and the product of the two halves' weights."""
    total = sum(weights)
    more = _EVENNESS * total / len(weights)
    middle, half, first = (1 + _EVENNESS) * total / 2, 1, weights[0]
    while half < len(weights) - 1 and first + weights[half] / 2 + (half + 0.5) * more < middle:
        half, first = half + 1, first + weights[half]
    return half, first * (total - first)


class _Ring:
    width = 1.5  # the power of a group's size in its score
    single = 1.0  # the factor on one beam's score

    def __init__(self, node: BeamView) -> None:
        self._angles = node.case.beam_gantry % 360
        self.in_order = lru_cache(1 << 14)(self._in_order)

    def _in_order(self, beams: tuple[int, ...]) -> list[int]:
        """By gantry angle, from the widest gap on."""
        order = sorted(beams, key=self._angles.item)
        angles = [self._angles.item(beam) for beam in order]
        gaps = [round((angles[k] - angles[k - 1]) % 360, 3) for k in range(len(order))]
        first = gaps.index(max(gaps))
        return order[first:] + order[:first]


class _Sphere:
    width, single = 1.0, 12.0  # its beams have more ways to differ, so one alone matters more

    def __init__(self, node: BeamView) -> None:
        doses = node.max_beam_doses
        products = doses.T @ doses
        norms = np.sqrt(products.diagonal()) + 1e-300
        values, vectors = np.linalg.eigh(products / norms / norms[:, None])
        self._points: Floats = (vectors * np.sqrt(np.maximum(values, 0)))[:, -_DIRECTIONS:]
        self.in_order = lru_cache(1 << 14)(self._in_order)

    def _in_order(self, beams: tuple[int, ...]) -> list[int]:
        """Along the direction in which their doses differ most."""
        points = self._points[list(beams)]
        points -= points.mean(axis=0)
        along = points @ np.linalg.eigh(points.T @ points)[1][:, -1]
        return [beams[k] for k in np.argsort(along, kind="stable").tolist()]
