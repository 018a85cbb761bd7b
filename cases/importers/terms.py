"""A source's objective or constraint, and what a `Goal` can state of it."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.audit import TOLERANCE
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Penalty, TailLimit

# A voxel at exactly a dose-volume limit's dose counts as getting it, so stand-ins stay clear of it.
_MARGIN = 10 * TOLERANCE
_LTCP_KNOTS = np.arange(-5.0, 5.0)  # in units of α · (reference − dose)
_HINGES = ("squared_deviation", "squared_overdose", "squared_underdose")
_DVH_HINGES = {"max_dvh": ("squared_overdose", 0), "min_dvh": ("squared_underdose", 100)}


@dataclass(frozen=True, eq=False)
class Term:
    """`penalty` × `scale` × a measure of the values plus `offset`; or limits on that measure.

    The measures are those of `cases.departures.MEASURES`, and "hot_tail" and "cold_tail" with a
    percent. Doses are in Gy over the whole course.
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
    every_scenario: bool = False  # a limit that the source holds in its error scenarios too
    binds: bool = True  # False: the source's optimiser passes over it, so it is only judged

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


def state(term: Term, outside: float = 0.0) -> Statement:
    """The term itself, or for a constraint a convex one that implies it.

    `outside` is the part of the structure that the matrix does not cover.
    """
    if term.weight is not None:
        return _objective(term, term.weight)
    statement = exactly()
    if term.upper < math.inf:
        statement &= _at_most(term, outside)
    if term.lower > -math.inf:
        statement &= _at_least(term, outside)
    return statement if term.measure else Statement()


def ask_for_dose(term: Term) -> Statement:
    """A stand-in for an objective that is otherwise left out, if the target has nothing else."""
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
        case "eud", (exponent,):  # a power mean rises with its exponent
            simpler = replace(term, measure="mean" if exponent < 1 else "max")
            return Statement(_at_most(simpler, outside).parts)
        case ("volume_at", _) | ("hot_tail", _) if _percent(term) >= 100 * (1 - outside):
            return exactly()
        case ("volume_at", (dose,)) if bound <= 0:
            return exactly(max_dose=np.maximum(dose - offset - _MARGIN, 0))
        case "volume_at", (dose,):
            return stand_in(hot_tails=TailLimit(bound, max(dose - np.max(offset) - _MARGIN, 0)))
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
        case "eud", (exponent,):
            simpler = replace(term, measure="mean" if exponent > 1 else "min")
            return Statement(_at_least(simpler, outside).parts)
        case "volume_at", (dose,) if bound >= 100 or outside:
            floor = np.maximum(dose - offset + _MARGIN, 0)
            return Statement((("min_dose", floor),), exact=bound == 100 and not outside)
        case "volume_at", (dose,):
            floor = max(dose - np.min(offset) + _MARGIN, 0)
            return stand_in(cold_tails=TailLimit(100 - bound, floor))
        case "cold_tail", (percent,):
            return exactly(cold_tails=TailLimit(percent, bound))
    return Statement()


def _percent(term: Term) -> float:
    return term.upper if term.measure == "volume_at" else term.parameters[0]


def _words(value: Any) -> str:
    if isinstance(value, Penalty):
        return f"({_words(value.dose)} Gy, weight {value.weight:g})"
    if isinstance(value, TailLimit):
        return f"({value.percent:g}%, {value.dose:g} Gy)"
    return f"{np.min(value):g}" + (f" to {np.max(value):g}" if np.ptp(value) else "")
