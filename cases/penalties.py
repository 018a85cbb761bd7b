"""Soft limits: as users give them, and in the one normal form that solvers and audits read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Structure
from beamtree.cases.checks import as_weight, one_or_many, settle
from beamtree.cases.errors import InputError, shown

# Each kind's power, and whether it costs above and below the reference.
KINDS: Mapping[str, tuple[Literal[1, 2], bool, bool]] = {
    "underdose": (1, False, True),
    "overdose": (1, True, False),
    "squared_deviation": (2, True, True),
    "squared_underdose": (2, False, True),
    "squared_overdose": (2, True, False),
}


@dataclass(frozen=True, eq=False)
class Penalty:
    """A soft limit. The field that holds it, such as `squared_overdose`, says what it costs.

    `dose` is the reference: one value, or one for each voxel of the structure, or for each row of
    a `LinearRow`. A structure's voxels count by their volumes, or all alike without `by_volume`.
    """

    dose: float | Floats
    weight: float
    by_volume: bool = True

    def __post_init__(self) -> None:
        dose = one_or_many(self.dose, "dose", lowest=-math.inf)
        settle(self, dose=dose, weight=as_weight(self.weight, "weight"))
        if not isinstance(self.by_volume, bool):
            raise InputError(f"by_volume must be true or false, not {shown(self.by_volume)}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Penalty) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self) -> tuple[object, ...]:
        dose = tuple(self.dose.tolist()) if isinstance(self.dose, np.ndarray) else self.dose
        return dose, self.weight, self.by_volume


Penalties: TypeAlias = Penalty | tuple[Penalty, ...] | None


@dataclass(frozen=True, eq=False)
class Hinge:
    """One penalty on some values z. It costs Σ_k w_k · e_k^power, with no factor ½, where

        e_k = over · max(z_k − reference_k, 0) + under · max(reference_k − z_k, 0)

    | from                | z                               | w                                |
    |---------------------|---------------------------------|----------------------------------|
    | `Goal.voxel_hinges` | the doses of `structure.voxels` | `voxel_weights(structure)`       |
    | `Goal.mean_hinges`  | `structure.fractions @` those   | `weight`                         |
    | `LinearRow.hinges`  | `row.matrix @ intensity`        | `weight` for each row: a sum     |
    """

    name: str  # the field, numbered if it holds several: "squared_overdose 2"
    power: Literal[1, 2]
    over: bool
    under: bool
    reference: float | Floats
    weight: float
    by_volume: bool = True

    def voxel_weights(self, structure: Structure) -> Floats:
        """`weight` shared among the voxels: by their parts of the volume, or else equally."""
        return self.weight * (structure.fractions if self.by_volume else structure.equal_shares)

    def unit_costs(self, values: float | Floats) -> Floats:
        """e^power for each value, before any weight."""
        beyond = np.atleast_1d(values - self.reference)
        excess = np.maximum(beyond * self.over, -beyond * self.under)
        return np.asarray(excess**self.power)


def penalties(value: object, what: str) -> Penalties:
    """A field's checked value: None, a Penalty, or a tuple of two or more."""
    if value is None or isinstance(value, Penalty):
        return value
    if not isinstance(value, list | tuple) or not all(isinstance(p, Penalty) for p in value):
        raise InputError(f"{what} must be a Penalty, a list of them, or None")
    return tuple(value) if len(value) > 1 else next(iter(value), None)


def hinges_of(owner: object, prefix: str = "") -> tuple[Hinge, ...]:
    """The penalties in the five fields of `owner` that start with `prefix`, weight 0 included."""
    hinges = []
    for kind, shape in KINDS.items():
        given: Penalties = getattr(owner, prefix + kind)
        listed = (given,) if isinstance(given, Penalty) else given or ()
        for number, term in enumerate(listed, 1):
            name = prefix + kind + (f" {number}" if len(listed) > 1 else "")
            hinges.append(Hinge(name, *shape, term.dose, term.weight, term.by_volume))
    return tuple(hinges)
