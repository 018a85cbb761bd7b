"""Which rows with hinges are so alike that their mean row can stand for them.

Replacing rows by their mean is a relaxation, by Jensen's inequality, and so is leaving one out.
It loses nothing at a point where the rows' costs have one slope for each unit of weight. So rows
are compared by their slopes at recent points, and the group that hides most cost is split first.
"""

import heapq
from collections import deque
from itertools import pairwise

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.models import settings
from beamtree.models.ascent.plain_rows import PlainRows
from beamtree.models.numeric.jit import Need, kernel
from beamtree.models.numeric.simd import Block, Singles

_POWER_STEPS = 3


class Aggregation:
    """Keeps samples of the hinged rows' activities, and groups the rows by them."""

    def __init__(self, table: PlainRows) -> None:
        self.rows = np.flatnonzero(table.costs.is_hinged)
        self.reweigh(table)
        costs, self._is_parabola = self._costs, table.is_parabola[self.rows]
        self._centre = costs.centre
        # Only rows with the same hinges, in much the same proportions, and under the same
        # measures may share an aggregate.
        with np.errstate(divide="ignore"):
            shape = np.log2(costs.proportions).round()
        shape = np.column_stack([np.maximum(shape, -99), costs.is_quadratic, table.kind[self.rows]])
        key = shape @ np.random.default_rng(0).random(shape.shape[1])
        self._kind = np.unique(key, return_inverse=True)[1]
        self._samples: deque[tuple[Singles, Singles]] = deque(maxlen=settings.SAMPLES)

    def reweigh(self, table: PlainRows) -> None:
        """For other weights of the scenarios. The samples stay, being for a unit of weight."""
        self._costs, self._weights = table.costs[self.rows], table.row_weights[self.rows]

    def see(self, activity: Floats, other_cost: float) -> tuple[float, float]:
        """Take a sample. Gives the hinges' cost there, and the size of the whole objective."""
        z = activity[self.rows]
        cost = float(self._costs.value(z).sum())
        if size := cost + abs(other_cost):
            slope, beyond = self._costs.slope(z) / self._weights, z - self._centre
            unit = size**-0.5  # so that every sample counts alike
            self._samples.append(((unit * slope).astype("f4"), (unit * beyond).astype("f4")))
        return cost, size

    def groups(self, held: Ints, free_parabolas: bool, clock: Clock) -> list[Ints]:
        """Groups of the table's rows, without those `held` alone or idle in every sample.

        With `free_parabolas`, such rows have a far larger budget of their own.
        """
        if not self._samples:
            return []
        is_wanted = ~np.isin(self.rows, held)
        is_wanted &= np.any([slope != 0 for slope, _ in self._samples], axis=0)
        is_parabola = self._is_parabola & free_parabolas
        parabolas, others = np.flatnonzero(is_wanted & is_parabola), is_wanted & ~is_parabola
        groups = self._split(np.flatnonzero(others), settings.MOST_AGGREGATES, clock)
        if len(parabolas) <= settings.MOST_QUADRATIC_ROWS:
            return groups + list(self.rows[parabolas][:, None])
        return groups + self._split(parabolas, settings.MOST_QUADRATIC_ROWS, clock)

    def _split(self, rows: Ints, budget: int, clock: Clock) -> list[Ints]:
        if not len(rows):
            return []
        rows = rows[np.argsort(self._kind[rows], kind="stable")]
        slopes, doses = (np.column_stack([s[part][rows] for s in self._samples]) for part in (0, 1))
        order, weights = np.arange(len(rows)), self._weights[rows]
        edges = np.flatnonzero(np.diff(self._kind[rows], prepend=-1, append=-1)).tolist()
        heap = [
            (-_hidden_cost(slopes, doses, weights, order[a:b]), a, b) for a, b in pairwise(edges)
        ]
        heapq.heapify(heap)
        hidden, allowed = (
            -sum(loss for loss, _, _ in heap),
            settings.HIDDEN_COST * len(self._samples),
        )
        while len(heap) < budget and hidden > allowed and heap[0][0] < 0:
            clock.check()
            loss, a, b = heapq.heappop(heap)
            middle = a + _halve(slopes, weights, order[a:b])
            hidden += loss
            for first, last in (a, middle), (middle, b):
                loss = _hidden_cost(slopes, doses, weights, order[first:last])
                heapq.heappush(heap, (-loss, first, last))
                hidden += loss
        return [
            np.sort(self.rows[rows[order[a:b]]]) for _, a, b in sorted(heap, key=lambda g: g[1])
        ]


@kernel(need=Need.PENALTIES)
def _hidden_cost(slopes: Block, doses: Block, weights: Floats, group: Ints) -> float:
    """Half the weighted covariance of slope and dose: for parabolas, just what their mean hides."""
    if len(group) == 1:
        return 0.0
    slope, dose, product = np.zeros((3, slopes.shape[1]))
    mass = 0.0
    for k in group:
        weight = weights[k]
        mass += weight
        for s in range(len(slope)):
            slope[s] += weight * slopes[k, s]
            dose[s] += weight * doses[k, s]
            product[s] += weight * slopes[k, s] * doses[k, s]
    total = 0.0
    for s in range(len(slope)):
        total += product[s] - slope[s] * dose[s] / mass
    return max(total / 2, 0.0)


@kernel(need=Need.PENALTIES)
def _halve(slopes: Block, weights: Floats, group: Ints) -> int:
    """Reorders the group about the mean of its principal direction. Gives the first part's size."""
    count = slopes.shape[1]
    mean, direction, mass = np.zeros(count), np.zeros(count), 0.0
    for k in group:
        mass += weights[k]
        for s in range(count):
            mean[s] += weights[k] * slopes[k, s]
    for s in range(count):
        mean[s] /= mass
    for k in group:
        for s in range(count):
            direction[s] += abs(slopes[k, s] - mean[s]) * (1 + s / count)
    scores = np.empty(len(group))
    for _ in range(_POWER_STEPS + 1):
        size = 1e-300
        for s in range(count):
            size = max(size, abs(direction[s]))
        following = np.zeros(count)
        for at, k in enumerate(group):
            score = 0.0
            for s in range(count):
                score += (slopes[k, s] - mean[s]) * direction[s]
            scores[at] = score = score / size
            for s in range(count):
                following[s] += weights[k] * score * (slopes[k, s] - mean[s])
        direction = following
    first = 0
    for at in range(len(group)):
        if scores[at] > 0:
            group[first], group[at] = group[at], group[first]
            first += 1
    return first if 0 < first < len(group) else len(group) // 2
