"""A protocol's criteria, such as "D95% >= 76 Gy": how they are read, and what they mean."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Literal, NoReturn, TypeAlias

import numpy as np

from beamtree.cases.case import Structure
from beamtree.cases.dvh import ROUNDING, Dvh
from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.measures import COLD, HOT, EudLimit
from beamtree.cases.text import plain

Kind: TypeAlias = Literal["D", "V", "mean", "max", "min", "eud"]

_FIRST_PERCENT_DOSE = 90  # V95 and V107 are commonly percentages of the prescribed dose
_LONGEST = 200
_FORMS = "write it like D95% >= 76 Gy, V50Gy <= 25%, Dmean <= 26 Gy or EUD(8) <= 23 Gy"

_SIGNS = str.maketrans(
    dict.fromkeys("≤⩽≦", "<") | dict.fromkeys("≥⩾≧", ">") | dict.fromkeys("\u2212\u2013", "-")
)
_COMPARISON = re.compile(r"(< ?=|> ?=|= ?<|= ?>|[<>]|==?)")
_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_UNITS = {
    "Gy": r"gy|gray|gye|gy ?\(?rbe\)?",
    "cGy": r"cgy",
    "%": r"(?:%|percent)(?: ?(?:of )?(?:the )?(?:rx|prescription|prescribed dose))?",
    "cc": r"cc|ccm|cm\^?3|ml",
}
_AMOUNT = re.compile(rf"({_NUMBER}) ?(.*)")
_NAMED = re.compile(r"(?:d[ _]?)?(mean|max|min|median)(?:imum)?(?: dose)?")
_POINT = re.compile(r"([dv])[ _]?(?:\( ?(.*?) ?\)|(.*))")
_EUD = re.compile(rf"g?eud[ _]?(?:\( ?({_NUMBER}) ?\)|({_NUMBER}))?")


@dataclass(frozen=True)
class Criterion:
    """One line, in the units that it was typed in, but with cGy made Gy."""

    kind: Kind
    side: float  # HOT for ≤, COLD for ≥
    dose: float
    dose_unit: Literal["Gy", "%"]  # percent of the prescribed dose
    volume: float = 0.0  # of D and V
    volume_unit: Literal["%", "cc"] = "%"
    exponent: float = 1.0  # of a gEUD

    @property
    def asks_for_dose(self) -> bool:
        return self.side == COLD and self.dose > 0

    def __str__(self) -> str:
        """One spelling for all ways to type it."""
        sign = "<=" if self.side == HOT else ">="
        dose, volume = (self.dose, self.dose_unit), (self.volume, self.volume_unit)
        if self.kind == "V":
            return f"V{_amount_text(*dose).replace(' ', '')} {sign} {_amount_text(*volume)}"
        names = {
            "D": f"D{_amount_text(*volume).replace(' ', '')}",
            "eud": f"EUD({self.exponent:.15g})",
        }
        return f"{names.get(self.kind, f'D{self.kind}')} {sign} {_amount_text(*dose)}"


@lru_cache(maxsize=1024)
def read_criterion(text: str) -> Criterion:
    """Raises InputError, with the line in it, if it is ambiguous or can never be met."""
    with naming(shown(text)):
        return _read(plain(text.translate(_SIGNS)))


def criteria_texts(given: object, what: Literal["limits", "goals"]) -> tuple[str, ...]:
    """One line or a list of them, each in its one spelling."""
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f'{what} must be a list of lines in quotes, such as ["V50Gy <= 25%"], '
            f"not {shown(given)}"
        )
    with naming(what):
        criteria = [read_criterion(text) for text in texts]
        for text, criterion in zip(texts, criteria, strict=True):
            if what == "limits" and (why := _why_no_limit(criterion)):
                raise InputError(f"{shown(text)} can be a goal, but no limit: {why}")
    return tuple(dict.fromkeys(map(str, criteria)))


@dataclass(frozen=True)
class Line:
    """A criterion on one structure of a case, in Gy and in percent of the structure."""

    structure: str
    criterion: Criterion
    is_limit: bool  # else it is a goal, which is only scored
    dose: float
    percent: float
    prescribed_dose: float | None = None
    volume_cc: float | None = None

    def __str__(self) -> str:
        return f"{self.structure}: {self.criterion}"

    @classmethod
    def of(
        cls, name: str, part: Structure, text: str, is_limit: bool, prescribed_dose: float | None
    ) -> "Line":
        """Raises InputError if the case lacks what it needs, or no dose can meet it."""
        criterion = read_criterion(text)
        dose, percent = criterion.dose, criterion.volume
        with naming(f"structure {shown(name)}: {shown(text)}"):
            if criterion.dose_unit == "%":
                if prescribed_dose is None:
                    raise InputError("it is in percent of a dose, so give prescribed_dose")
                dose *= prescribed_dose / 100
            if criterion.volume_unit == "cc":
                if part.volume_cc is None:
                    raise InputError(
                        "the case does not know this structure's volume in cc; give the volume in "
                        "percent, or import the case again"
                    )
                percent *= 100 / part.volume_cc
                if percent > 100 + ROUNDING and (criterion.kind, criterion.side) != ("V", HOT):
                    raise InputError(f"the whole structure has only {part.volume_cc:.5g} cc")
            sizes = min(percent, 100.0), prescribed_dose, part.volume_cc
            line = cls(name, criterion, is_limit, dose, *sizes)
            if is_limit and part.outside and line._needs_more_than(100 * (1 - part.outside)):
                raise InputError(
                    f"{part.outside:.1%} of the structure lies outside the dose matrix, where it "
                    "gets no dose"
                )
        return line

    @property
    def side(self) -> float:
        return self.criterion.side

    @property
    def is_dose_volume(self) -> bool:
        return self.criterion.kind in ("D", "V")

    @property
    def unit(self) -> str:
        """That of its right-hand side."""
        criterion = self.criterion
        return criterion.volume_unit if criterion.kind == "V" else criterion.dose_unit

    @property
    def allowance(self) -> float:
        """The most of the structure, in percent, that may be on the wrong side of `dose`.

        D_x is the dose of the voxel that completes the hottest x percent. So under D_x ≤ r, less
        than x percent may be above r, and under D_0 ≥ r one voxel must reach r.
        """
        kind, part = self.criterion.kind, self.percent if self.side == HOT else 100 - self.percent
        if not self.is_dose_volume:
            return 0.0
        is_strict = kind == "D" and (self.side == HOT or not self.percent)
        return max(part - 2 * ROUNDING, 0.0) if is_strict else part + ROUNDING / 2

    def value(self, dvh: Dvh) -> float:
        """Its left-hand side, in `unit`."""
        figure, unit = self._figure(dvh), self.unit
        if unit == "cc":
            return figure * (self.volume_cc or math.nan) / 100
        if unit == "%" and self.criterion.kind != "V":
            return 100 * figure / (self.prescribed_dose or math.nan)
        return figure

    def excess(self, dvh: Dvh) -> float:
        """The Gy by which all doses must move for it to hold. At most 0 if it does."""
        if not self.is_dose_volume:
            return self.side * (self._figure(dvh) - self.dose)
        worst_first = slice(None, None, int(self.side))
        free = np.cumsum(dvh.volumes[worst_first]).searchsorted(self.allowance, side="right")
        if free == len(dvh.doses):
            return -math.inf
        return self.side * (float(dvh.doses[worst_first][free]) - self.dose)

    def judged(self, dvh: Dvh, tolerance: float) -> tuple[float, bool]:
        """Its value, and whether it holds once the doses move by at most `tolerance`, in Gy.

        A volume jumps where many voxels sit at the line's own dose. Those within the tolerance of
        it count as on the right side, so that the value agrees with the verdict.
        """
        excess = self.excess(dvh)
        if self.criterion.kind == "V" and 0 <= excess <= tolerance:
            dvh = replace(dvh, doses=dvh.doses - self.side * 1.001 * tolerance)
        return self.value(dvh), excess <= tolerance

    def _figure(self, dvh: Dvh) -> float:
        kind = self.criterion.kind
        if kind == "V":
            return float(dvh.volume_at(self.dose))
        if kind == "eud":
            return dvh.eud(self.criterion.exponent)
        return dvh.dose_at(self.percent) if kind == "D" else float(getattr(dvh, kind))

    def _needs_more_than(self, percent: float) -> bool:
        """Whether dose in this much of the structure cannot meet it."""
        asks = self.criterion.asks_for_dose and self.criterion.kind != "mean"
        return asks and 100 - percent > self.allowance


def check_consistent(limits: Sequence[Line], keys: Mapping[str, float]) -> None:
    """Raise InputError if two limits on one structure contradict each other.

    `keys` are its lowest `min_dose` and highest `max_dose`, and its limits on the mean.
    """
    # Each is a name, a dose, and the percent that may be beyond it, or None for a mean.
    stated: dict[float, list[tuple[str, float, float | None]]] = {HOT: [], COLD: []}
    for key, dose in keys.items():
        spare = None if "mean" in key else 0.0
        stated[HOT if key.startswith("max") else COLD].append((f"{key} = {dose:g}", dose, spare))
    for line in limits:
        spare = None if line.criterion.kind in ("mean", "eud") else line.allowance
        if line.criterion.kind != "eud" or line.criterion.exponent == 1:
            stated[line.side].append((shown(str(line.criterion)), line.dose, spare))
    for (cold, floor, under), (hot, cap, over) in product(stated[COLD], stated[HOT]):
        has_mean = under is None or over is None
        spared = (under or 0.0) + (over or 0.0)
        must_meet = not spared if has_mean else spared < 100
        if floor > cap and must_meet:
            raise InputError(
                f"structure {shown(limits[0].structure)}: {cold} and {hot} cannot both hold"
            )


def _read(text: str) -> Criterion:
    if len(text) > _LONGEST:
        _not_understood()
    if re.search(r"[0-9],[0-9]", text):
        raise InputError("it is ambiguous: use a decimal point, no comma")
    parts = _COMPARISON.split(re.sub(r"\ba ?= ?", "", text))
    if len(parts) > 3:
        raise InputError("it has more than one comparison: give each as a line of its own")
    if len(parts) < 3:
        _not_understood()
    left, sign, right = (part.strip() for part in parts)
    if not sign.strip("="):
        raise InputError("it is ambiguous: write <= for at most, or >= for at least")
    side = HOT if "<" in sign else COLD
    if named := _NAMED.fullmatch(left):
        if named[1] == "median":
            return Criterion("D", side, *_dose(right), 50.0)
        kinds: dict[str, Kind] = {"mean": "mean", "max": "max", "min": "min"}
        return Criterion(kinds[named[1]], side, *_dose(right))
    if eud := _EUD.fullmatch(left):
        if not (exponent := eud[1] or eud[2]):
            raise InputError("a gEUD needs its exponent, as in EUD(8)")
        checked = EudLimit(float(exponent), 0.0).exponent
        return Criterion("eud", side, *_dose(right), exponent=checked)
    if not (point := _POINT.fullmatch(left)):
        _not_understood()
    at = point[2] or point[3] or ""
    if point[1] == "d":
        return Criterion("D", side, *_dose(right), *_volume(_with_percent(at)))
    criterion = Criterion("V", side, *_dose(_with_gray(at)), *_volume(right))
    if side == HOT and not criterion.dose:
        raise InputError("it is impossible, since all of a structure gets at least 0 Gy")
    return criterion


def _not_understood() -> NoReturn:
    raise InputError(f"it is not a criterion; {_FORMS}")


def _amount(text: str) -> tuple[float, str]:
    """The number, and its unit or ""."""
    if not (match := _AMOUNT.fullmatch(text)):
        _not_understood()
    unit = next((name for name, forms in _UNITS.items() if re.fullmatch(forms, match[2])), "")
    if match[2] and not unit:
        raise InputError(f"{shown(match[2])} is no unit; the units are {', '.join(_UNITS)}")
    if not 0 <= (number := float(match[1])) < math.inf:
        raise InputError(f"it is impossible, since no dose or volume is {number:g}")
    return abs(number), unit


def _dose(text: str) -> tuple[float, Literal["Gy", "%"]]:
    number, unit = _amount(text)
    if not unit:
        raise InputError(f"it is ambiguous: give the dose {number:g} a unit, Gy, cGy or %")
    if unit == "cc":
        raise InputError(f"{number:g} cc stands where a dose belongs; {_FORMS}")
    return (number, "%") if unit == "%" else (number / 100 if unit == "cGy" else number, "Gy")


def _volume(text: str) -> tuple[float, Literal["%", "cc"]]:
    number, unit = _amount(text)
    if not unit:
        raise InputError(f"it is ambiguous: give the volume {number:g} a unit, % or cc")
    if unit == "cc":
        return number, "cc"
    if unit != "%" or re.search("rx|prescri", text):
        raise InputError(f"a dose stands where a volume belongs; {_FORMS}")
    if number > 100:
        raise InputError(f"it is impossible, since a volume is at most 100%, not {number:g}%")
    return number, "%"


def _with_percent(text: str) -> str:
    """D95 means D95%. But D0.03 and D700 are commonly in cc."""
    number, unit = _amount(text)
    return f"{text}%" if not unit and number.is_integer() and number <= 100 else text


def _with_gray(text: str) -> str:
    """V50 means V50Gy."""
    number, unit = _amount(text)
    return f"{text} gy" if not unit and number < _FIRST_PERCENT_DOSE else text


def _amount_text(number: float, unit: str) -> str:
    return f"{number:.15g}{'' if unit == '%' else ' '}{unit}"


def _why_no_limit(criterion: Criterion) -> str | None:
    kind, side = criterion.kind, criterion.side
    if (kind, side) in (("max", COLD), ("min", HOT)):
        return f"a limit on D{kind} needs {'<=' if kind == 'max' else '>='}"
    if kind == "eud" and side * (criterion.exponent - 1) < 0:
        return "a limit on a gEUD needs <= for an exponent above 1, and >= for one below 1"
    return None
