"""Terms of an imported problem that a prescription does not state, and how a plan fares in them."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.checks import one_or_many, real, reals, settle
from beamtree.cases.errors import InputError, shown, unknown


def _eud(dose: Floats, shares: Floats, exponent: float) -> float:
    """(Σ share · dose^exponent)^(1/exponent), scaled so that no power overflows."""
    if not exponent:
        return float(np.exp(shares @ np.log(dose)))
    scale = dose.max() if exponent > 0 else dose.min()
    return float(scale and scale * (shares @ (dose / scale) ** exponent) ** (1 / exponent))


def _dvh_penalty(side: int) -> Callable[[Floats, Floats, float, float, float], float]:
    """matRad's DVH objectives: the squared excess of the voxels between the reference and D_v."""

    def penalty(d: Floats, shares: Floats, dose: float, percent: float, smooth: float) -> float:
        if smooth:  # pyRadPlan interpolates D_v
            edge = np.quantile(d, np.clip(1 - percent / 100, 0, 1))
        else:
            edge = np.sort(d)[-int(np.clip(np.ceil(len(d) * percent / 100), 1, len(d)))]
        between = (side * (d - dose) >= 0) & (side * (edge - d) >= 0)
        return float(shares @ (between * (d - dose) ** 2))

    return penalty


def _quadratic_form(z: Floats, shares: Floats, constant: float, negatives: float) -> float:
    """½ Σ ±z², with a minus for the first `negatives`; but the last z enters as it is."""
    signs = np.where(np.arange(len(z) - 1) < negatives, -1, 1)
    return float(signs @ z[:-1] ** 2 / 2 + z[-1] + constant)


# Each takes the values d, their shares p of the volume, and its parameters.
MEASURES: Mapping[str, Callable[..., Any]] = {
    "min": lambda d, p: d.min(),
    "max": lambda d, p: d.max(),
    "mean": lambda d, p: p @ d,
    "volume_at": lambda d, p, dose: 100 * p @ (d >= dose),
    "eud": _eud,
    "ltcp": lambda d, p, dose, alpha: p @ np.exp(-alpha * (d - dose)),
    "standard_deviation": lambda d, p: np.sqrt(np.sum((d - d.mean()) ** 2) / (len(d) - 1)),
    "squared_deviation": lambda d, p, dose: p @ (d - dose) ** 2,
    "squared_overdose": lambda d, p, dose: p @ np.maximum(d - dose, 0) ** 2,
    "squared_underdose": lambda d, p, dose: p @ np.maximum(dose - d, 0) ** 2,
    "eud_deviation": lambda d, p, dose, exponent, power: (
        np.abs(_eud(d, p, exponent) - dose) ** power
    ),
    "max_dvh": _dvh_penalty(1),
    "min_dvh": _dvh_penalty(-1),
    "sum_of_squares": lambda z, p: z @ z,
    "quadratic_form": _quadratic_form,
}
_UNITS = {"volume_at": "%"} | dict.fromkeys(("min", "max", "mean", "eud"), " Gy")


@dataclass(frozen=True, eq=False)
class Departure:
    """A term of the source that was replaced or left out. It plays no part in the search.

    A `measure` lets a plan be judged by the term. It is taken of the doses of `structure` plus
    `offset`, or of the values of the prescription's `row`, or else of the intensities of the beams
    in use. An objective has a `weight`; a constraint has `lower` or `upper`.
    """

    term: str  # in the source's words, with its numbers
    structure: str | None = None
    stand_in: str | None = None  # what took its place; None if it was left out
    measure: str | None = None  # a key of MEASURES; None if the case cannot tell its value
    parameters: tuple[float, ...] = ()
    weight: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    offset: float | Floats = 0.0
    by_volume: bool = True
    row: str | None = None

    def __post_init__(self) -> None:
        for what in "term", "structure", "stand_in", "measure", "row":
            if not isinstance(text := getattr(self, what), str | None):
                raise InputError(f"{what} must be text, not {shown(text)}")
        anything = -math.inf
        settle(
            self,
            parameters=tuple(reals(self.parameters, "parameters", lowest=anything).tolist()),
            weight=None if self.weight is None else real(self.weight, "weight", lowest=anything),
            lower=real(self.lower, "lower", lowest=anything, finite=False),
            upper=real(self.upper, "upper", lowest=anything, finite=False),
            offset=one_or_many(self.offset, "offset", lowest=anything),
        )
        if self.measure is not None:
            if self.measure not in MEASURES:
                raise unknown("measure", self.measure, MEASURES)
            names = list(inspect.signature(MEASURES[self.measure]).parameters)[2:]
            if len(names) != len(self.parameters):
                raise InputError(f"the parameters of {self.measure} are [{', '.join(names)}]")

    def __str__(self) -> str:
        place = "" if self.structure is None else f"{self.structure}: "
        fate = "was left out" if self.stand_in is None else f"was replaced by {self.stand_in}"
        return f"{place}{self.term} {fate}."

    def judge(self, values: Floats, shares: Floats, tolerance: float) -> "Verdict":
        """A constraint holds if it does with all values moved by at most `tolerance`."""
        if self.measure is None or not len(values) or np.size(self.offset) not in (1, len(values)):
            return Verdict(self)
        measure, floor = MEASURES[self.measure], -math.inf if self.row else 0.0
        with np.errstate(all="ignore"):
            moved = (
                np.maximum(values + t, floor) + self.offset for t in (0, tolerance, -tolerance)
            )
            found = [float(measure(each, shares, *self.parameters)) for each in moved]
        if math.isnan(found[0]):
            return Verdict(self)
        if self.weight is not None:
            return Verdict(self, self.weight * found[0])
        slack = 1e-9 * abs(found[0]) if math.isfinite(found[0]) else 0.0  # shares add up inexactly
        within = [value for value in found if self.lower - slack <= value <= self.upper + slack]
        return Verdict(self, (within or found)[0], bool(within))


@dataclass(frozen=True, eq=False)
class Verdict:
    """A plan under one replaced or left-out term. `str` gives it in a sentence or two."""

    departure: Departure
    value: float | None = None  # an objective's cost or a constraint's measure; None if unknown
    holds: bool | None = None  # None for an objective, or if unknown
    has_plan: bool = True

    def __str__(self) -> str:
        term = self.departure
        if not self.has_plan:
            return str(term)
        if self.value is None:
            return f"{term} Its value in this plan is not known."
        if self.holds is None:
            return f"{term} It would cost {self.value:.6g} in this plan."
        unit = _UNITS.get(term.measure or "", "") if term.structure else ""
        state = "holds" if self.holds else "is BROKEN"
        return f"{term} It {state} in this plan, at {self.value:.6g}{unit}."

    def to_data(self) -> dict[str, object]:
        """Strict JSON, for results."""
        keys = "term", "structure", "stand_in"
        value = self.value if self.value is not None and math.isfinite(self.value) else None
        known = {"value": value, "holds": self.holds, "text": str(self)}
        return {key: getattr(self.departure, key) for key in keys} | known
