"""Limits and penalties on one figure of a whole structure's dose: a tail's mean, a gEUD, an excess.

Users give them as the five small classes here. Solvers and audits read the one form `Measured`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from beamtree.cases.checks import as_weight, real, settle
from beamtree.cases.errors import InputError

HOT, COLD = 1.0, -1.0  # whether high doses are held against a plan, or low ones
MAX_EXPONENT = 1000.0  # in size. Beyond it a gEUD is the maximum or the minimum, within 1%
MIN_EXPONENT = 0.01

Kind: TypeAlias = Literal["tail", "eud", "excess"]


@dataclass(frozen=True)
class TailLimit:
    """A limit on the mean dose of the hottest, or coldest, `percent` of a structure."""

    percent: float
    dose: float

    def __post_init__(self) -> None:
        settle(self, percent=_percent(self.percent), dose=real(self.dose, "dose"))


@dataclass(frozen=True)
class TailPenalty:
    """Costs `weight` for each Gy by which the mean of a tail of `percent` is beyond `dose`."""

    percent: float
    dose: float
    weight: float

    def __post_init__(self) -> None:
        settle(self, percent=_percent(self.percent), dose=real(self.dose, "dose"))
        settle(self, weight=as_weight(self.weight, "weight"))


@dataclass(frozen=True)
class EudLimit:
    """A limit on the gEUD, (mean of dose^exponent)^(1/exponent), with the mean by volume."""

    exponent: float
    dose: float

    def __post_init__(self) -> None:
        settle(self, exponent=_exponent(self.exponent), dose=real(self.dose, "dose"))


@dataclass(frozen=True)
class EudPenalty:
    """Costs `weight` for each Gy, or each Gy², by which the gEUD is beyond `dose`."""

    exponent: float
    dose: float
    weight: float

    def __post_init__(self) -> None:
        settle(self, exponent=_exponent(self.exponent), dose=real(self.dose, "dose"))
        settle(self, weight=as_weight(self.weight, "weight"))


@dataclass(frozen=True)
class ExcessLimit:
    """A structure's voxels may be beyond `dose` by at most `mean` Gy, on average over all of it."""

    dose: float
    mean: float

    def __post_init__(self) -> None:
        settle(self, dose=real(self.dose, "dose"), mean=real(self.mean, "mean"))


class Field(NamedTuple):
    """What one field of a Goal holds, and what it means."""

    holds: type
    kind: Kind
    side: float
    power: Literal[0, 1, 2] = 0  # of the penalty; 0 for a hard limit


FIELDS: Mapping[str, Field] = {
    "hot_tails": Field(TailLimit, "tail", HOT),
    "cold_tails": Field(TailLimit, "tail", COLD),
    "max_eud": Field(EudLimit, "eud", HOT),
    "min_eud": Field(EudLimit, "eud", COLD),
    "max_excess": Field(ExcessLimit, "excess", HOT),
    "max_shortfall": Field(ExcessLimit, "excess", COLD),
    "tail_overdose": Field(TailPenalty, "tail", HOT, 1),
    "tail_underdose": Field(TailPenalty, "tail", COLD, 1),
    "eud_overdose": Field(EudPenalty, "eud", HOT, 1),
    "eud_underdose": Field(EudPenalty, "eud", COLD, 1),
    "eud_squared_overdose": Field(EudPenalty, "eud", HOT, 2),
    "eud_squared_underdose": Field(EudPenalty, "eud", COLD, 2),
}


@dataclass(frozen=True)
class Measured:
    """One limit or penalty on a figure m, in Gy, of a structure's doses d.

    | kind   | `parameter` | m, if `side` is HOT              | m, if it is COLD                |
    |--------|-------------|----------------------------------|---------------------------------|
    | tail   | p, percent  | the mean of the hottest p        | the mean of the coldest p       |
    | eud    | a           | (mean d^a)^(1/a), with a ≥ 1     | the same, with a ≤ 1            |
    | excess | r, Gy       | mean max(d − r, 0)               | −mean max(r − d, 0)             |

    So side·m is convex. With e = side·(m − `bound`), a limit asks for e ≤ 0, and a penalty costs
    weight·max(e, 0)^power.
    """

    name: str  # the field, and the parameter: "hot_tails (5%)"
    kind: Kind
    side: float
    parameter: float
    bound: float
    weight: float = 0.0
    power: Literal[0, 1, 2] = 0

    @property
    def is_limit(self) -> bool:
        return not self.power

    @property
    def dose(self) -> float:
        """The dose that it names."""
        return self.parameter if self.kind == "excess" else self.bound

    @property
    def asks_for_dose(self) -> bool:
        """Whether it is broken, or costs something, where there is no dose."""
        at_zero = -self.parameter if self.kind == "excess" else 0.0
        return self.side == COLD and self.bound > at_zero


def measured_in(goal: object) -> Iterator[Measured]:
    """What a Goal's fields hold, weight 0 included."""
    for key, (_, kind, side, power) in FIELDS.items():
        for item in getattr(goal, key):
            label, parameter, bound = _parts(item, kind, side)
            name = f"{key} ({label})"
            if kind == "eud" and side * (parameter - 1) < 0:
                raise InputError(
                    f"{name}: the exponent must be at {'least' if side == HOT else 'most'} 1, "
                    "since any other makes the problem non-convex"
                )
            yield Measured(name, kind, side, parameter, bound, getattr(item, "weight", 0.0), power)


def _parts(item: Any, kind: Kind, side: float) -> tuple[str, float, float]:
    if kind == "tail":
        return f"{item.percent:g}%", item.percent, item.dose
    if kind == "eud":
        return f"a = {item.exponent:g}", item.exponent, item.dose
    return f"{item.dose:g} Gy", item.dose, side * item.mean


def _percent(value: object) -> float:
    if not 0 < (percent := real(value, "percent")) <= 100:
        raise InputError(f"percent must be above 0 and at most 100, not {percent:g}")
    return percent


def _exponent(value: object) -> float:
    exponent = real(value, "exponent", lowest=-math.inf)
    if not MIN_EXPONENT <= abs(exponent) <= MAX_EXPONENT:
        raise InputError(
            f"the exponent must be between {MIN_EXPONENT:g} and {MAX_EXPONENT:g} in size, "
            f"not {exponent:g}"
        )
    return exponent
