"""What a plan must meet and what it should minimise. Every term is convex."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.checks import as_weight, check_length, numeric, one_or_many, real, reals, settle
from beamtree.cases.criteria import Line, check_consistent, criteria_texts, read_criterion
from beamtree.cases.departures import Departure
from beamtree.cases.errors import InputError, naming, shown, unknown
from beamtree.cases.matrix import RowMatrix, row_matrix
from beamtree.cases.measures import (
    COLD,
    FIELDS,
    EudLimit,
    EudPenalty,
    ExcessLimit,
    Measured,
    TailPenalty,
    measured_in,
)
from beamtree.cases.measures import TailLimit as TailLimit
from beamtree.cases.penalties import KINDS, Hinge, Penalties, hinges_of, penalties
from beamtree.cases.penalties import Penalty as Penalty
from beamtree.cases.reprs import brief

_T = TypeVar("_T")
Robust: TypeAlias = Literal["expected", "worst"]


@dataclass(frozen=True, eq=False)
class Goal:
    """One structure's limits, in Gy, and its terms of the objective.

    Each of the ten penalty fields takes a `Penalty` or a list of them. With d a voxel's dose and
    r the penalty's, it costs `weight` times the structure's mean of

        underdose  max(r − d, 0)     squared_underdose  max(r − d, 0)²
        overdose   max(d − r, 0)     squared_overdose   max(d − r, 0)²
                                     squared_deviation  (d − r)²

    In the fields that start with `mean_`, d is the structure's mean dose. The fields on tails, gEUD
    and excess take lists, and `cases.measures` says what they mean.

    `limits` and `goals` are lines such as "V50Gy <= 25%". Every plan keeps the limits, and the
    goals are only scored. A dose in percent is of `prescribed_dose`, or else of the prescription's.

    With `robust`, the limits hold in every scenario of the case. The costs are then averaged by
    probability ("expected"), or summed with those of all other "worst" structures, in the scenario
    where that sum is largest.
    """

    min_dose: float | Floats = 0.0  # an array has one value for each of the structure's voxels
    max_dose: float | Floats = math.inf
    weight: float = 0.0  # on the mean dose
    min_mean_dose: float = 0.0
    max_mean_dose: float = math.inf
    max_dose_weight: float = 0.0  # on the highest dose
    underdose: Penalties = None
    overdose: Penalties = None
    hot_tails: tuple[TailLimit, ...] = ()
    cold_tails: tuple[TailLimit, ...] = ()
    _: KW_ONLY
    squared_deviation: Penalties = None
    squared_underdose: Penalties = None
    squared_overdose: Penalties = None
    mean_underdose: Penalties = None
    mean_overdose: Penalties = None
    mean_squared_deviation: Penalties = None
    mean_squared_underdose: Penalties = None
    mean_squared_overdose: Penalties = None
    min_dose_weight: float = 0.0  # a reward: this times the lowest dose is subtracted
    max_eud: tuple[EudLimit, ...] = ()  # exponents of at least 1
    min_eud: tuple[EudLimit, ...] = ()  # exponents of at most 1
    max_excess: tuple[ExcessLimit, ...] = ()
    max_shortfall: tuple[ExcessLimit, ...] = ()
    tail_overdose: tuple[TailPenalty, ...] = ()  # on a hot tail
    tail_underdose: tuple[TailPenalty, ...] = ()  # on a cold tail
    eud_overdose: tuple[EudPenalty, ...] = ()  # over 0 Gy, a linear cost on the gEUD
    eud_underdose: tuple[EudPenalty, ...] = ()
    eud_squared_overdose: tuple[EudPenalty, ...] = ()
    eud_squared_underdose: tuple[EudPenalty, ...] = ()
    robust: Robust | None = None
    limits: Sequence[str] = ()
    goals: Sequence[str] = ()
    prescribed_dose: float | None = None

    __repr__ = brief

    def __post_init__(self) -> None:
        settle(
            self,
            min_dose=one_or_many(self.min_dose, "min_dose"),
            max_dose=one_or_many(self.max_dose, "max_dose", finite=False),
            weight=as_weight(self.weight, "weight"),
            min_mean_dose=real(self.min_mean_dose, "min_mean_dose"),
            max_mean_dose=real(self.max_mean_dose, "max_mean_dose", finite=False),
            max_dose_weight=as_weight(self.max_dose_weight, "max_dose_weight"),
            min_dose_weight=as_weight(self.min_dose_weight, "min_dose_weight"),
            **{key: _tuple_of(f.holds, getattr(self, key), key) for key, f in FIELDS.items()},
        )
        settle(
            self,
            limits=criteria_texts(self.limits, "limits"),
            goals=criteria_texts(self.goals, "goals"),
            prescribed_dose=_prescribed(self.prescribed_dose),
        )
        list(measured_in(self))  # which checks each against its field
        if self.robust not in (None, *get_args(Robust)):
            raise InputError(f'robust must be "expected" or "worst", not {shown(self.robust)}')
        for name in (*KINDS, *(f"mean_{kind}" for kind in KINDS)):
            settle(self, **{name: penalties(getattr(self, name), name)})
        for hinge in hinges_of(self):
            one_or_many(hinge.reference, f"the dose of {hinge.name}")
        for hinge in hinges_of(self, "mean_"):
            real(hinge.reference, f"the dose of {hinge.name}")
            if not hinge.by_volume:
                raise InputError(f"{hinge.name}: a structure's mean dose is always by volume")
        if isinstance(self.min_dose, np.ndarray) and isinstance(self.max_dose, np.ndarray):
            check_length(self.max_dose, "max_dose", len(self.min_dose), "values of min_dose")
        _check_order("min_dose", self.min_dose, "max_dose", self.max_dose)
        _check_order("min_mean_dose", self.min_mean_dose, "max_mean_dose", self.max_mean_dose)

    @property
    def voxel_hinges(self) -> tuple[Hinge, ...]:
        """The penalties on each voxel's dose that have a weight."""
        return _weighted(hinges_of(self))

    @property
    def mean_hinges(self) -> tuple[Hinge, ...]:
        """The penalties on the mean dose that have a weight."""
        return _weighted(hinges_of(self, "mean_"))

    @property
    def measures(self) -> tuple[Measured, ...]:
        """The limits on tails, gEUD and excess, and the penalties on them that have a weight."""
        return tuple(each for each in measured_in(self) if each.is_limit or each.weight)

    def weighted(self, factor: float) -> "Goal":
        """The same limits, with every cost `factor` times as large."""
        if factor == 1:
            return self

        def scaled(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(scaled, value))
            has_weight = isinstance(value, Penalty | TailPenalty | EudPenalty)
            return replace(value, weight=factor * value.weight) if has_weight else value

        changed = {
            key: factor * value if key.endswith("weight") else scaled(value)
            for key, value in vars(self).items()
        }
        return replace(self, **changed)

    @property
    def is_target(self) -> bool:
        """Whether anything asks for dose here."""
        asks = self.underdose or self.cold_tails or self.min_dose_weight
        asks = asks or any(read_criterion(text).asks_for_dose for text in self.limits)
        return bool(asks or self.wanted_dose)

    @property
    def wanted_dose(self) -> float:
        """The highest dose that any of its limits or penalties asks for."""
        hinges = *self.voxel_hinges, *self.mean_hinges
        doses = self.min_dose, self.min_mean_dose, *(h.reference for h in hinges if h.under)
        of_measures = (each.dose for each in self.measures if each.asks_for_dose)
        return max(float(np.max(dose)) for dose in (*doses, *of_measures))


@dataclass(frozen=True, eq=False)
class LinearRow:
    """A user's own rows z = coefficients · intensities, with limits and penalties on them.

    `coefficients` is one row, with a value for each column of the case, or a dense or sparse
    matrix of many. `lower` ≤ z ≤ `upper` must hold. The five penalties are those of a `Goal`, but
    summed over the rows, not averaged: differences of neighbors with `squared_deviation` from 0
    smooth a beam. `peak` costs its weight times the largest z − dose, which may be negative.
    Limits and reference doses are one value, or one for each row.
    """

    coefficients: "Floats | RowMatrix"
    lower: float | Floats = -math.inf
    upper: float | Floats = math.inf
    name: str = "row"
    _: KW_ONLY
    underdose: Penalties = None
    overdose: Penalties = None
    squared_deviation: Penalties = None
    squared_underdose: Penalties = None
    squared_overdose: Penalties = None
    peak: Penalty | None = None

    __repr__ = brief

    def __post_init__(self) -> None:
        with naming(f"row {shown(self.name)}"):
            settle(
                self,
                coefficients=_coefficients(self.coefficients),
                lower=one_or_many(self.lower, "lower", lowest=-math.inf, finite=False),
                upper=one_or_many(self.upper, "upper", lowest=-math.inf, finite=False),
                name=str(self.name),
                **{kind: penalties(getattr(self, kind), kind) for kind in KINDS},
            )
            if not isinstance(self.peak, Penalty | None):
                raise InputError("peak must be a Penalty or None")
            each = {f"the dose of {hinge.name}": hinge.reference for hinge in hinges_of(self)}
            each |= {"the dose of peak": self.peak.dose} if self.peak else {}
            for what, values in {"lower": self.lower, "upper": self.upper, **each}.items():
                _check_fit(values, what, self.matrix.shape[0], "rows")
            _check_order("lower", self.lower, "upper", self.upper)
            if np.any(self.lower == math.inf) or np.any(self.upper == -math.inf):
                raise InputError("lower must be below infinity, and upper above minus infinity")

    @cached_property
    def matrix(self) -> RowMatrix:
        """The coefficients as CSR, rows × columns, also where there is one row."""
        given = self.coefficients
        return sparse.csr_array(given[None, :]) if isinstance(given, np.ndarray) else given

    @property
    def hinges(self) -> tuple[Hinge, ...]:
        """The penalties that have a weight, without `peak`."""
        return _weighted(hinges_of(self))


@dataclass(frozen=True, eq=False)
class Prescription:
    """Goals by structure name. A structure that is not listed plays no part."""

    structures: Mapping[str, Goal]
    max_intensity: float | Floats | None = None  # M: one value, or one for each beam
    rows: tuple[LinearRow, ...] = ()
    cost: Floats | None = None  # added to the objective, for each column of the case
    _: KW_ONLY
    constant: float = 0.0  # added to the objective
    departures: tuple[Departure, ...] = ()  # where it differs from the problem it was imported from
    prescribed_dose: float | None = None  # what a criterion's dose in percent refers to

    __repr__ = brief

    def __post_init__(self) -> None:
        if not isinstance(self.structures, Mapping) or not all(
            isinstance(name, str) and isinstance(goal, Goal)
            for name, goal in self.structures.items()
        ):
            raise InputError("structures must map each structure's name to a Goal")
        settle(self, structures=dict(self.structures), rows=_tuple_of(LinearRow, self.rows, "rows"))
        if not any(goal.is_target for goal in self.structures.values()):
            raise InputError(
                "there is no target, so nothing asks for dose: give a structure a min_dose, "
                "or a squared_deviation, squared_underdose or underdose, above 0 Gy"
            )
        settle(self, constant=real(self.constant, "constant", lowest=-math.inf))
        settle(self, departures=_tuple_of(Departure, self.departures, "departures"))
        settle(self, prescribed_dose=_prescribed(self.prescribed_dose))
        if self.max_intensity is not None:
            settle(self, max_intensity=one_or_many(self.max_intensity, "max_intensity"))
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
            for each in goal.measures if case.structures[name].outside else ():
                if each.side == COLD and each.kind != "excess":
                    raise InputError(
                        f"{each.name.split()[0]} of {shown(name)}: part of it lies outside the "
                        "dose matrix, where it gets no dose"
                    )
            if goal.robust and not case.scenarios:
                raise InputError(
                    f"structure {shown(name)} is robust, but there are no scenarios: list their "
                    "case files under the key scenarios"
                )
            for hinge in hinges_of(goal):
                what = f"the dose of {hinge.name} of {shown(name)}"
                _check_fit(hinge.reference, what, voxels, "voxels")
        self.lines(case)
        _check_fit(self.max_intensity, "max_intensity", case.beam_count, "beams")
        _check_fit(self.cost, "cost", case.dose.shape[1], "columns")
        for row in self.rows:
            if (width := row.matrix.shape[1]) != (columns := case.dose.shape[1]):
                raise InputError(
                    f"row {shown(row.name)} has {width:,} values for {columns:,} columns"
                )

    def lines(self, case: Case) -> list[Line]:
        """Each structure's `limits`, then its `goals`. Raises InputError for an impossible one."""
        found: list[Line] = []
        for name, goal in self.structures.items():
            part, full = case.structures[name], goal.prescribed_dose or self.prescribed_dose
            if limits := [Line.of(name, part, text, True, full) for text in goal.limits]:
                keys = {
                    "min_dose": 0.0 if part.outside else float(np.min(goal.min_dose)),
                    "max_dose": float(np.max(goal.max_dose)),
                    "min_mean_dose": goal.min_mean_dose,
                    "max_mean_dose": goal.max_mean_dose,
                }
                check_consistent(limits, keys)
            found += [*limits, *(Line.of(name, part, text, False, full) for text in goal.goals)]
        return found

    def in_columns(self, opening: Any) -> "Prescription":
        """The same terms on new variables u, where intensity = `opening` @ u.

        `opening` is sparse, columns × variables. `max_intensity` is left as it is.
        """
        rows = tuple(replace(row, coefficients=row.coefficients @ opening) for row in self.rows)
        return replace(self, rows=rows, cost=None if self.cost is None else self.cost @ opening)


def _prescribed(dose: object) -> float | None:
    if dose is not None and not real(dose, "prescribed_dose"):
        raise InputError("prescribed_dose must be above 0")
    return None if dose is None else real(dose, "prescribed_dose")


def _weighted(hinges: tuple[Hinge, ...]) -> tuple[Hinge, ...]:
    return tuple(hinge for hinge in hinges if hinge.weight)


def _coefficients(given: Any) -> "Floats | RowMatrix":
    array: Any = given if sparse.issparse(given) else numeric(given, "coefficients")
    if array.ndim != 1:
        return row_matrix(array, "coefficients")
    flat = array if isinstance(array, np.ndarray) else array.toarray()
    return reals(flat, "coefficients", lowest=-math.inf)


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
