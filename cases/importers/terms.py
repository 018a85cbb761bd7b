"""A source's objective or constraint, and what a `Goal` can state of it."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.audit import TOLERANCE
from beamtree.cases.criteria import Criterion
from beamtree.cases.errors import InputError
from beamtree.cases.measures import COLD, HOT, MAX_EXPONENT, MIN_EXPONENT, EudPenalty
from beamtree.cases.prescription import Penalty, Robust, TailLimit

JOINT_WORST = "the one scenario in which all worst-case terms together cost most"
# A voxel at exactly a dose-volume limit's dose counts as getting it, so voxel limits stay clear.
_MARGIN = 10 * TOLERANCE
_LTCP_KNOTS = np.arange(-5.0, 5.0)  # in units of α · (reference − dose)
_HINGES = ("squared_deviation", "squared_overdose", "squared_underdose")
_DVH_HINGES = {"max_dvh": ("squared_overdose", 0), "min_dvh": ("squared_underdose", 100)}


@dataclass(frozen=True, eq=False)
class Term:
    """`penalty` × `scale` × a measure of the values plus `offset`; or limits on that measure.

    The measures are those of `cases.departures.MEASURES`, and "hot_tail" and "cold_tail" with a
    percent. Doses are in Gy over the whole course.

    A `robust` limit holds in every scenario. A robust cost is as in a `Goal`, or with "own worst"
    is its own largest value over the scenarios, whatever other terms cost there.
    """

    text: str  # in the source's words, with its numbers
    measure: str | None = None  # None if it cannot be read or computed
    parameters: tuple[float, ...] = ()
    _: KW_ONLY
    penalty: float | None = None  # as the source has it; None for a constraint
    scale: float = 1.0  # makes up for a source that takes the measure of one fraction's dose
    lower: float = -math.inf
    upper: float = math.inf
    offset: float | Floats = 0.0
    by_volume: bool = True
    stated_on: str | None = None  # what stands in, if the source means other doses than the case's
    robust: Robust | Literal["own worst"] | None = None
    criterion: Criterion | None = None  # the limit as a protocol's line, if the source has one
    is_goal: bool = False  # its criterion is only scored

    def __post_init__(self) -> None:
        finite = np.isfinite([*self.parameters, self.weight or 0.0]).all()
        if not finite or math.isnan(self.lower) or math.isnan(self.upper):
            raise InputError(f"{self.text} has a number that is not finite")

    def __str__(self) -> str:
        return self.text

    @property
    def weight(self) -> float | None:
        return None if self.penalty is None else self.penalty * self.scale

    @property
    def is_extreme(self) -> bool:
        return self.measure in ("min", "max")

    def standing_on(self, instead: str) -> "Term":
        basis = f"{instead} of {self.stated_on}" if self.stated_on else instead
        return replace(self, stated_on=basis)

    @property
    def is_idle(self) -> bool:
        """Whether it can neither cost nor forbid anything."""
        if self.penalty is not None:
            return not self.penalty
        return self.measure is not None and (self.lower, self.upper) == (-math.inf, math.inf)


@dataclass(frozen=True)
class Statement:
    """Fields of a `Goal`, or the prescription's "constant". Without any, a term is left out."""

    parts: tuple[tuple[str, Any], ...] = ()
    exact: bool = False
    words: str | None = None  # for parts that are too many to list

    def __and__(self, other: "Statement") -> "Statement":
        return Statement(self.parts + other.parts, self.exact and other.exact)

    def __str__(self) -> str:
        return self.words or " and ".join(f"{key} {_words(value)}" for key, value in self.parts)


def exactly(**parts: Any) -> Statement:
    return Statement(tuple(parts.items()), exact=True)


def stand_in(**parts: Any) -> Statement:
    return Statement(tuple(parts.items()))


def state(
    term: Term, outside: float = 0.0, on_target: bool = False, top: float = math.inf
) -> Statement:
    """The term itself or a convex stand-in, which for a constraint implies it.

    `outside` is the part of the structure that the matrix does not cover, and `top` is a dose that
    its limits keep its mean under.
    """
    if term.criterion:
        return exactly(**{"goals" if term.is_goal else "limits": str(term.criterion)})
    if term.weight is not None:
        plain = _objective(term, term.weight)
        return plain if plain.parts else _eud_cost(term, term.weight, on_target, top)
    statement = exactly()
    if term.upper < math.inf:
        statement &= _at_most(term, outside)
    if term.lower > -math.inf:
        statement &= _at_least(term, outside)
    return statement if term.measure else Statement()


def ask_for_dose(term: Term) -> Statement:
    """A stand-in for an objective that is not exact, if nothing on its target asks for dose."""
    weight = term.weight or 0.0
    match term.measure, term.parameters:
        case "min_dvh", (dose, *_) if dose > 0:
            return stand_in(squared_underdose=Penalty(dose, weight))
        case "eud_deviation", (dose, _, 2) if dose > 0:
            return stand_in(squared_deviation=Penalty(dose, weight))
        case "eud_deviation", (dose, _, 1) if dose > 0:
            return stand_in(underdose=Penalty(dose, weight), overdose=Penalty(dose, weight))
        case "eud", _ if weight < 0:
            return stand_in(min_dose_weight=-weight)
        case "volume_at", (dose,) if weight < 0 < dose:
            return stand_in(underdose=Penalty(dose, -100 * weight / dose))
    return Statement()


def _objective(term: Term, weight: float) -> Statement:
    mean_offset = float(np.mean(term.offset))
    fixed = exactly(constant=weight * mean_offset) if mean_offset else exactly()
    match term.measure, term.parameters:
        case "min", _ if weight < 0:
            return exactly(min_dose_weight=-weight) & fixed
        case _ if weight < 0:
            return Statement()
        case "max", _:
            return exactly(max_dose_weight=weight) & fixed
        case ("mean", _) | ("eud", (1,)) | ("eud_deviation", (0, 1, 1)):
            return exactly(weight=weight) & fixed
        case "eud_deviation", (dose, 1, 1):
            penalty = Penalty(dose, weight)
            return exactly(mean_underdose=penalty, mean_overdose=penalty)
        case "eud_deviation", (dose, 1, 2):
            return exactly(mean_squared_deviation=Penalty(dose, weight))
        case "eud_deviation", (0, 2, 2):
            return exactly(squared_overdose=Penalty(0, weight))
        case str(kind), (dose,) if kind in _HINGES:
            return exactly(**{kind: Penalty(dose - term.offset, weight, term.by_volume)})
        case str(kind), (dose, percent, _) if kind in _DVH_HINGES:
            hinge, all_voxels = _DVH_HINGES[kind]
            if percent == all_voxels:
                return exactly(**{hinge: Penalty(dose, weight)})
        case "ltcp", (dose, alpha) if alpha > 0:
            return _ltcp(dose - term.offset, alpha, weight)
    return Statement()


def _eud_cost(term: Term, weight: float, on_target: bool, top: float) -> Statement:
    """A gEUD is convex from the exponent 1 up, and concave below. So one side of it is a cost."""
    match term.measure, term.parameters:
        case "eud", (exponent,) if _is_plain_eud(term, exponent):
            if weight > 0 and exponent >= 1:
                return exactly(eud_overdose=EudPenalty(exponent, 0, weight))
            if weight < 0 and exponent <= 1 and 0 < top < math.inf:
                shortfall = EudPenalty(exponent, top, -weight)
                return exactly(eud_underdose=shortfall, constant=weight * top)
        case "eud_deviation", (dose, exponent, power) if _is_plain_eud(term, exponent):
            key, cost = "eud_squared" if power == 2 else "eud", EudPenalty(exponent, dose, weight)
            if exponent > 1:
                return Statement(((f"{key}_overdose", cost),), exact=not dose)
            if on_target and dose:
                return stand_in(**{f"{key}_underdose": cost})
    return Statement()


def _is_plain_eud(term: Term, exponent: float) -> bool:
    return MIN_EXPONENT <= abs(exponent) <= MAX_EXPONENT and not np.any(term.offset)


def _eud_limit(side: float, exponent: float, dose: float) -> Statement:
    return exactly(limits=str(Criterion("eud", side, dose, "Gy", exponent=exponent)))


def _volume_limit(term: Term, side: float, dose: float, percent: float) -> Statement:
    """Where the offset is uneven, every voxel is given the one that is hardest to meet."""
    dose = float(dose - (np.max if side == HOT else np.min)(term.offset))
    if dose <= 0:  # which every voxel gets
        return Statement(exact=side == COLD)
    line = str(Criterion("V", side, dose, "Gy", percent))
    return Statement((("limits", line),), exact=not np.ptp(term.offset))


def _ltcp(dose: float | Floats, alpha: float, weight: float) -> Statement:
    """exp(t), with t = α · (dose − d), as a sum of squared hinges at whole values of t.

    Their slope joins points of exp(t) by chords, which lie ½ coth ½ too high on average.
    """
    ends = np.append(_LTCP_KNOTS, _LTCP_KNOTS[-1] + 1)
    slopes = np.exp(ends) * 2 * math.tanh(0.5)
    slopes[0] = 0
    weights = weight * alpha**2 / 2 * np.diff(np.diff(slopes), prepend=0.0)
    hinges = zip(_LTCP_KNOTS, weights, strict=True)
    parts = tuple(
        ("squared_underdose", Penalty(np.maximum(dose - knot / alpha, 0), each))
        for knot, each in hinges
    )
    return Statement(parts, words=f"{len(parts)} squared_underdose terms that follow its curve")


def _at_most(term: Term, outside: float) -> Statement:
    bound, offset = term.upper, term.offset
    match term.measure, term.parameters:
        case "max", _:
            return exactly(max_dose=bound - offset)
        case ("mean", _) | ("eud", (1,)):
            return exactly(max_mean_dose=bound - float(np.mean(offset)))
        case "eud", (exponent,) if exponent > 1 and _is_plain_eud(term, exponent):
            return _eud_limit(HOT, exponent, bound)
        case "eud", (exponent,):  # a power mean rises with its exponent
            simpler = replace(term, measure="mean" if exponent < 1 else "max")
            return Statement(_at_most(simpler, outside).parts)
        case ("volume_at", _) | ("hot_tail", _) if _percent(term) >= 100 * (1 - outside):
            return exactly()
        case ("volume_at", (dose,)) if bound <= 0:
            return exactly(max_dose=np.maximum(dose - offset - _MARGIN, 0))
        case "volume_at", (dose,):
            return _volume_limit(term, HOT, dose, bound)
        case "hot_tail", (percent,):
            return exactly(hot_tails=TailLimit(percent, bound))
        case _ if bound < 0:
            return Statement()
        case "ltcp", (dose, alpha) if alpha > 0 and bound:
            return stand_in(min_dose=np.maximum(dose - math.log(bound) / alpha - offset, 0))
        case "eud_deviation", (dose, exponent, power):
            room = bound ** (1 / power)
            return state(Term(term.text, "eud", (exponent,), lower=dose - room, upper=dose + room))
        case str(kind), (dose, *_) if kind in _HINGES or kind in _DVH_HINGES:
            hinge, room = _DVH_HINGES.get(kind, (kind,))[0], math.sqrt(bound)
            floor = {} if hinge == "squared_overdose" else {"min_dose": max(dose - room, 0)}
            ceiling = {} if hinge == "squared_underdose" else {"max_dose": dose + room}
            return stand_in(**floor, **ceiling)
    return Statement()


def _at_least(term: Term, outside: float) -> Statement:
    bound, offset = term.lower, term.offset
    match term.measure, term.parameters:
        case "min", _:
            return exactly(min_dose=np.maximum(bound - offset, 0))
        case _ if bound <= 0:
            return exactly()
        case ("mean", _) | ("eud", (1,)):
            return exactly(min_mean_dose=max(bound - float(np.mean(offset)), 0))
        case "eud", (exponent,) if exponent < 1 and _is_plain_eud(term, exponent):
            return _eud_limit(COLD, exponent, bound)
        case "eud", (exponent,):
            simpler = replace(term, measure="mean" if exponent > 1 else "min")
            return Statement(_at_least(simpler, outside).parts)
        case "volume_at", (dose,) if bound >= 100:
            floor = np.maximum(dose - offset + _MARGIN, 0)
            return Statement((("min_dose", floor),), exact=bound == 100 and not outside)
        case "volume_at", (dose,):
            return _volume_limit(term, COLD, dose, bound)
        case "cold_tail", (percent,):
            return exactly(cold_tails=TailLimit(percent, bound))
    return Statement()


def _percent(term: Term) -> float:
    return term.upper if term.measure == "volume_at" else term.parameters[0]


def _words(value: Any) -> str:
    if isinstance(value, Penalty):
        return f"({_words(value.dose)} Gy, weight {value.weight:g})"
    if isinstance(value, EudPenalty):
        return f"(a = {value.exponent:g}, {value.dose:g} Gy, weight {value.weight:g})"
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, TailLimit):
        return f"({value.percent:g}%, {value.dose:g} Gy)"
    return f"{np.min(value):g}" + (f" to {np.max(value):g}" if np.ptp(value) else "")
