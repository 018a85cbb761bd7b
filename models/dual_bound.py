"""The safe bound: the only thing that the search prunes on.

For any multipliers π on rows lower ≤ A·(x, y) ≤ upper, every plan on the beams y costs at least
constant + per_beam·y. That holds whatever found π, and however badly.
"""

from typing import NamedTuple

import numpy as np

from bnb.arrays import FREE, OFF, ON, Fixings, Floats, Ints
from models.model import Model
from models.numeric.jit import kernel


class DualBound(NamedTuple):
    constant: float
    per_beam: Floats

    def bound(self, fixed: Fixings, max_beams: int) -> float:
        """The least over the beam sets of a node."""
        return self.constant + least_sum(self.per_beam, fixed, max_beams, -np.inf)

    def bound_if(self, fixed: Fixings, max_beams: int) -> Floats:
        """At [value, i], the bound with free beam i fixed to that value."""
        return self.constant + _least_sums_if(self.per_beam, fixed.copy(), max_beams)


def usable(multipliers: Floats, lower: Floats, upper: Floats) -> Floats:
    """Without those that lean on a limit that is not there."""
    limit = np.where(multipliers > 0, lower, upper)
    return np.where(np.isfinite(limit) & np.isfinite(multipliers), multipliers, 0.0)


def support(multipliers: Floats, lower: Floats, upper: Floats) -> float:
    """The least of multipliers·z over lower ≤ z ≤ upper, for usable multipliers."""
    limit = np.where(multipliers > 0, lower, upper)
    return float(multipliers @ np.where(multipliers != 0, limit, 0.0))


def certify(model: Model, constant: float, pull: Floats) -> DualBound:
    """From the support of π and from Aᵀπ over (x, y), both in float64 on the true matrix."""
    reduced = model.cost - pull[: model.columns]
    gain = np.multiply(model.most, reduced, out=np.zeros_like(reduced), where=reduced < 0)
    by_owner = np.bincount(model.owner + 1, gain, model.beams + 1)
    return DualBound(constant + by_owner[0], by_owner[1:] - pull[model.columns :])


def certificate_of(model: Model, duals: tuple[Ints, Floats]) -> DualBound:
    rows, lower, upper = duals[0], model.lower[duals[0]], model.upper[duals[0]]
    pi = usable(duals[1], lower, upper)
    return certify(model, support(pi, lower, upper), model.pull(rows, pi))


class DualBoundPool:
    """Recent certificates that hold in the whole tree. They bound any node at no cost."""

    def __init__(self, model: Model, capacity: int = 256) -> None:
        self._max_beams = model.max_beams
        self._constants = np.empty(capacity)
        self._per_beam = np.empty((capacity, model.beams))
        self._added = 0

    def add(self, certificate: DualBound) -> None:
        slot = self._added % len(self._constants)
        self._constants[slot], self._per_beam[slot] = certificate
        self._added += 1

    def bounds_of_sets(self, sets: Floats) -> Floats:
        """For complete beam sets, given as rows of 0 and 1."""
        bounds = sets @ self._per_beam[: self._added].T + self._constants[: self._added]
        best: Floats = bounds.max(axis=1, initial=-np.inf)
        return best

    def prunes(self, fixed: Fixings, cutoff: float) -> float | None:
        """A bound on the node that reaches the cutoff, if there is one."""
        constants = self._constants[: self._added]
        bound = _first_to_reach(constants, self._per_beam, fixed, self._max_beams, cutoff)
        return bound if bound >= cutoff else None


@kernel
def least_sum(per_beam: Floats, fixed: Fixings, max_beams: int, floor: float) -> float:
    """The beams that are on, and of the free ones the most negative that fit.

    It stops short at a sum below `floor`.
    """
    total, room = 0.0, max_beams
    for i, value in enumerate(per_beam):
        if fixed[i] == ON:
            total += value
            room -= 1
    if room < 0:
        return np.inf
    # Repeated minima, in (value, index) order: there is little room, and nothing to allocate.
    last, last_at = -np.inf, -1
    for _ in range(room):
        if total < floor:
            break
        lowest, lowest_at = 0.0, -1
        for i, value in enumerate(per_beam):
            if fixed[i] == FREE and value < lowest and (value, i) > (last, last_at):
                lowest, lowest_at = value, i
        if lowest_at < 0:
            break
        total, last, last_at = total + lowest, lowest, lowest_at
    return total


@kernel
def _least_sums_if(per_beam: Floats, fixed: Fixings, max_beams: int) -> Floats:
    sums = np.empty((2, len(fixed)))
    for i in range(len(fixed)):
        sums[OFF, i] = sums[ON, i] = -np.inf
        if fixed[i] == FREE:
            for value in (OFF, ON):
                fixed[i] = value
                sums[value, i] = least_sum(per_beam, fixed, max_beams, -np.inf)
            fixed[i] = FREE
    return sums


@kernel
def _first_to_reach(
    constants: Floats, per_beam: Floats, fixed: Fixings, max_beams: int, cutoff: float
) -> float:
    for k in range(len(constants)):
        floor = cutoff - constants[k]
        total = least_sum(per_beam[k], fixed, max_beams, floor)
        if total >= floor:
            return float(constants[k] + total)
    return -np.inf
