"""What a plan must meet and what it should minimise. Every term is linear."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cases.arrays import Floats
from cases.case import Case
from cases.checks import check_length, real, reals, settle
from cases.errors import InputError, naming, shown, unknown

_T = TypeVar("_T")


@dataclass(frozen=True)
class Penalty:
    """A soft limit: `weight` times the structure's mean dose beyond `dose`."""

    dose: float
    weight: float

    def __post_init__(self) -> None:
        settle(self, dose=real(self.dose, "dose"), weight=real(self.weight, "weight"))


@dataclass(frozen=True)
class TailLimit:
    """A limit on the mean dose of the hottest, or coldest, `percent` of a structure."""

    percent: float
    dose: float

    def __post_init__(self) -> None:
        settle(self, percent=real(self.percent, "percent"), dose=real(self.dose, "dose"))
        if not 0 < self.percent <= 100:
            raise InputError(f"percent must be above 0 and at most 100, not {self.percent:g}")


@dataclass(frozen=True, eq=False)
class Goal:
    """One structure's limits, in Gy, and its terms of the objective."""

    min_dose: float | Floats = 0.0  # an array has one value for each of the structure's voxels
    max_dose: float | Floats = math.inf
    weight: float = 0.0  # on the mean dose
    min_mean_dose: float = 0.0
    max_mean_dose: float = math.inf
    max_dose_weight: float = 0.0  # on the highest dose
    underdose: Penalty | None = None
    overdose: Penalty | None = None
    hot_tails: tuple[TailLimit, ...] = ()
    cold_tails: tuple[TailLimit, ...] = ()

    def __post_init__(self) -> None:
        settle(
            self,
            min_dose=_one_or_many(self.min_dose, "min_dose"),
            max_dose=_one_or_many(self.max_dose, "max_dose", finite=False),
            weight=real(self.weight, "weight"),
            min_mean_dose=real(self.min_mean_dose, "min_mean_dose"),
            max_mean_dose=real(self.max_mean_dose, "max_mean_dose", finite=False),
            max_dose_weight=real(self.max_dose_weight, "max_dose_weight"),
            hot_tails=_tuple_of(TailLimit, self.hot_tails, "hot_tails"),
            cold_tails=_tuple_of(TailLimit, self.cold_tails, "cold_tails"),
        )
        if not all(isinstance(term, Penalty | None) for term in (self.underdose, self.overdose)):
            raise InputError("underdose and overdose must each be a Penalty or None")
        if isinstance(self.min_dose, np.ndarray) and isinstance(self.max_dose, np.ndarray):
            check_length(self.max_dose, "max_dose", len(self.min_dose), "values of min_dose")
        _check_order("min_dose", self.min_dose, "max_dose", self.max_dose)
        _check_order("min_mean_dose", self.min_mean_dose, "max_mean_dose", self.max_mean_dose)

    @property
    def is_target(self) -> bool:
        """Whether anything asks for dose here."""
        lowest = np.max(self.min_dose, initial=0.0)
        return bool(lowest > 0 or self.min_mean_dose > 0 or self.underdose or self.cold_tails)


@dataclass(frozen=True, eq=False)
class LinearRow:
    """A user's own limit: lower ≤ coefficients · intensities ≤ upper."""

    coefficients: Floats  # one for each column of the case
    lower: float = -math.inf
    upper: float = math.inf
    name: str = "row"

    def __post_init__(self) -> None:
        with naming(f"row {shown(self.name)}"):
            settle(
                self,
                coefficients=reals(self.coefficients, "coefficients", lowest=-math.inf),
                lower=real(self.lower, "lower", lowest=-math.inf, finite=False),
                upper=real(self.upper, "upper", lowest=-math.inf, finite=False),
                name=str(self.name),
            )
            _check_order("lower", self.lower, "upper", self.upper)
            if self.lower == math.inf or self.upper == -math.inf:
                raise InputError("lower must be below infinity, and upper above minus infinity")


@dataclass(frozen=True, eq=False)
class Prescription:
    """Goals by structure name. A structure that is not listed plays no part."""

    structures: Mapping[str, Goal]
    max_intensity: float | Floats | None = None  # M: one value, or one for each beam
    rows: tuple[LinearRow, ...] = ()
    cost: Floats | None = None  # added to the objective, for each column of the case

    def __post_init__(self) -> None:
        if not isinstance(self.structures, Mapping) or not all(
            isinstance(name, str) and isinstance(goal, Goal)
            for name, goal in self.structures.items()
        ):
            raise InputError("structures must map each structure's name to a Goal")
        settle(self, structures=dict(self.structures), rows=_tuple_of(LinearRow, self.rows, "rows"))
        if not any(goal.is_target for goal in self.structures.values()):
            raise InputError("there is no target: give a structure a min_dose above 0")
        if self.max_intensity is not None:
            settle(self, max_intensity=_one_or_many(self.max_intensity, "max_intensity"))
            if not np.all(self.max_intensity):
                raise InputError("max_intensity must be above 0")
        if self.cost is not None:
            settle(self, cost=reals(self.cost, "cost", lowest=-math.inf))

    def check(self, case: Case) -> None:
        """Raise InputError unless every name and array fits the case."""
        for name, goal in self.structures.items():
            if name not in case.structures:
                raise unknown("structure", name, case.structures)
            if not (voxels := len(case.structures[name].voxels)):
                raise InputError(f"structure {shown(name)} is empty: it has no voxels in this case")
            _check_fit(goal.min_dose, f"min_dose of {shown(name)}", voxels, "voxels")
            _check_fit(goal.max_dose, f"max_dose of {shown(name)}", voxels, "voxels")
        _check_fit(self.max_intensity, "max_intensity", case.beam_count, "beams")
        _check_fit(self.cost, "cost", case.dose.shape[1], "columns")
        for row in self.rows:
            _check_fit(row.coefficients, f"row {shown(row.name)}", case.dose.shape[1], "columns")


def _one_or_many(value: object, what: str, *, finite: bool = True) -> float | Floats:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    many = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return reals(value, what, finite=finite) if many else real(value, what, finite=finite)


def _tuple_of(kind: type[_T], items: object, what: str) -> tuple[_T, ...]:
    if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
        raise InputError(f"{what} must be a list of {kind.__name__}")
    return tuple(items)


def _check_order(low_name: str, low: float | Floats, high_name: str, high: float | Floats) -> None:
    lows, highs = np.broadcast_arrays(np.atleast_1d(low), high)
    if (wrong := np.flatnonzero(lows > highs)).size:
        first = wrong[0]
        where = f" at index {first}" if lows.size > 1 else ""
        raise InputError(f"{low_name} {lows[first]:g} is above {high_name} {highs[first]:g}{where}")


def _check_fit(value: float | Floats | None, what: str, count: int, things: str) -> None:
    if isinstance(value, np.ndarray):
        check_length(value, what, count, things)
