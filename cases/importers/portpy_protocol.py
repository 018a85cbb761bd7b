"""PortPy's two JSON files for a protocol: the clinical criteria and the optimisation parameters."""

import ast
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from beamtree.cases.criteria import Criterion
from beamtree.cases.errors import InputError, shown
from beamtree.cases.importers.field import Field, word
from beamtree.cases.importers.guards import read_json
from beamtree.cases.importers.source import MAX_FRACTIONS, Choices
from beamtree.cases.importers.terms import Term
from beamtree.cases.measures import COLD, HOT
from beamtree.cases.text import plain

_SQUARED = {
    "quadratic-overdose": "squared_overdose",
    "quadratic-underdose": "squared_underdose",
    "quadratic": "squared_overdose",
}
_NO_MAXIMUM = ("GTV", "CTV")  # PortPy skips a max_dose on these names
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


@dataclass(frozen=True)
class Size:
    """What a dose-volume limit needs to know of its structure."""

    volume_cc: float
    outside: float


@dataclass
class Protocol:
    """The entries of both files. Those that PortPy itself passes over end in `notes`."""

    fractions: int  # that doses are divided by
    stored_fractions: int | None
    prescribed: float | None  # Gy over the course
    objectives: list[Field]
    criteria: list[Field]
    notes: list[str] = field(default_factory=list)

    def definitions(self) -> Iterator[tuple[str, str]]:
        """Each derived structure's name and definition, in the order that PortPy makes them."""
        for entry in (*self.objectives, *(each["parameters"] for each in self.criteria)):
            if "structure_def" in entry:
                yield entry["structure_name"].text(), entry["structure_def"].text()

    def smoothing(self) -> list[float]:
        """The weight of each smoothness term."""
        return [_weight(e) for e in self.objectives if e["type"].text() == "smoothness-quadratic"]

    def terms(self, sizes: dict[str, Size]) -> Iterator[tuple[str | None, Term]]:
        """Each term with its structure's name. `sizes` has the structures that have rows."""
        skipped: dict[str, None] = {}
        for entry in self.objectives:
            name = entry["structure_name"].text() if "structure_name" in entry else None
            if name is not None and name not in sizes:
                skipped[name] = None
            elif term := self._objective(entry, name):
                yield name, term
        has_lines = False
        for entry in self.criteria:
            name = entry["parameters"]["structure_name"].text()
            if name not in sizes:
                skipped[name] = None
                continue
            for role in "limit", "goal":
                if term := self._criterion(entry, role, name, sizes[name]):
                    has_lines |= bool(term.criterion and not (term.is_goal or term.stated_on))
                    yield name, term
        spelled = {plain(name): name for name in sizes}
        for name in skipped:
            if meant := spelled.get(plain(name)):  # a slip, so it is worth more than a note
                yield None, Term(f"each term on {shown(name)}, which is not {meant} to PortPy,")
        if skipped:
            self.notes.append(
                "As in PortPy, terms are skipped on structures that are missing or outside the "
                f"calculation box: {', '.join(skipped)}."
            )
        if has_lines:
            self.notes.append(
                "PortPy's default problem lacks the dose-volume limits. To solve that problem, "
                "move their lines from limits to goals."
            )

    def _objective(self, entry: Field, name: str | None) -> Term | None:
        kind, weight = entry["type"].text(), _weight(entry)
        if kind == "smoothness-quadratic":
            return None
        key = _key(entry, "dose")
        if kind in _SQUARED and (name is None or (key is None and kind != "quadratic")):
            raise entry.error("needs a structure_name, and a dose_gy or dose_perc")
        dose = self._dose(entry, key) if key and kind != "quadratic" else 0.0
        text = f"{kind} ({f'{dose:g} Gy, ' if key else ''}weight {weight:g})"
        if kind == "linear-overdose":
            self.notes.append(f"{name}: {text} plays no part, as PortPy does not read it either.")
            return None
        if kind not in _SQUARED:
            return Term(text, penalty=weight)
        scale = self.fractions**-2
        return Term(text, _SQUARED[kind], (dose,), penalty=weight, scale=scale, by_volume=False)

    def _criterion(self, entry: Field, role: str, name: str, size: Size) -> Term | None:
        """The entry's limit or its goal, as `role` says."""
        kind, limits = entry["type"].text(), entry["constraints"]
        if (key := _key(limits, role)) is None:
            return None
        if self._is_no_limit(limits[key]):
            self.notes.append(
                f"{name}: {kind} has {key} {shown(limits[key].value)}, which stands for no {role}."
            )
            return None
        if kind in ("dose_volume_V", "dose_volume_D"):
            term = self._dose_volume(entry, kind, key, size)
            return (
                _as_goal(term) if role == "goal" else self._by_its_method(term, entry, name, size)
            )
        if kind not in ("max_dose", "mean_dose"):
            return Term(f"{kind} ({key} {shown(limits[key].value)})")
        limit = self._dose(limits, key)
        term = Term(f"{kind} ({limit:g} Gy)", kind.removesuffix("_dose"), upper=limit)
        if role == "limit":
            if kind != "max_dose" or name not in _NO_MAXIMUM:
                return term
            self.notes.append(f"{name}: {term} is only a goal, since PortPy skips it.")
        line = Criterion("max" if kind == "max_dose" else "mean", HOT, limit, "Gy")
        return _as_goal(replace(term, criterion=line))

    def _by_its_method(self, term: Term, entry: Field, name: str, size: Size) -> Term:
        """A limit by cvar is a tail, unless it is on none or all of the box's volume."""
        percent, (dose,) = min(term.upper, abs(term.lower)), term.parameters
        if word(entry, "parameters", "dvh_method") != "cvar":
            return term
        if not 0 < percent < 100 * (1 - size.outside):
            self.notes.append(f"{name}: {term} by cvar is only a goal, since PortPy skips it.")
            return _as_goal(term)
        text = f"{term.text} by cvar"
        if term.upper < math.inf:
            return Term(text, "hot_tail", (percent,), upper=dose)
        if not size.outside:
            return Term(text, "cold_tail", (max(100 - percent, 0.1),), lower=dose)
        return replace(term, text=text, stated_on="the volume itself, not on a tail's mean")

    def _is_no_limit(self, stored: Field) -> bool:
        """PortPy's ways to leave a limit blank: null, a negative number, or text such as "N/A"."""
        if isinstance(stored.value, str):
            if any(character.isdigit() for character in stored.value):
                return False  # a sum or a number in quotes: it is read, or refused
            return "prescription" not in stored.value.lower()
        return stored.value is None or (stored.is_numeric and stored.number() < 0)

    def _dose_volume(self, entry: Field, kind: str, key: str, size: Size) -> Term:
        given, limits = entry["parameters"], entry["constraints"]
        other = _key(given, "dose_" if kind == "dose_volume_V" else "volume_")
        if other is None:
            raise given.error(f"lacks the dose or the volume of its {kind}")
        on_dose, on_volume = ((given, other), (limits, key))[
            :: 1 if kind == "dose_volume_V" else -1
        ]
        dose, volume = self._dose(*on_dose), on_volume[0][on_volume[1]].number()
        in_cc = on_volume[1].endswith("_cc")
        whole = size.volume_cc if in_cc else 100.0
        if given.get("coldest") and given["coldest"].value:
            volume = whole - volume
        percent = volume * (100 / whole)
        is_lower = "bound_type" in limits and limits["bound_type"].text() == "lower"
        text = f"{kind} ({dose:g} Gy in at {'least' if is_lower else 'most'} {percent:g}%)"
        lower, upper = (percent, math.inf) if is_lower else (-math.inf, percent)
        line = Criterion("V", COLD if is_lower else HOT, dose, "Gy", volume, "cc" if in_cc else "%")
        # To PortPy a D on none or all of the volume says nothing, as such a V does.
        if kind == "dose_volume_D" and (percent > 0 if is_lower else percent < 100):
            line = replace(line, kind="D")
        elif not (in_cc or is_lower):
            line = replace(line, volume=min(volume, 100.0))
        return Term(text, "volume_at", (dose,), lower=lower, upper=upper, criterion=line)

    def _dose(self, holder: Field, key: str) -> float:
        """In Gy over the course."""
        stored = holder[key]
        if (isinstance(stored.value, str) or "perc" in key) and self.prescribed is None:
            raise stored.error("needs the prescription; give the file of clinical criteria too")
        if isinstance(stored.value, str):
            try:
                dose = self._computed(ast.parse(stored.value.strip()[:200], mode="eval").body)
            except (SyntaxError, ValueError, ArithmeticError):
                raise stored.error('must be a number, or such as "1.1*prescription_gy"') from None
        else:
            dose = stored.number() * ((self.prescribed or 0) / 100 if "perc" in key else 1)
        if not 0 <= dose < math.inf:
            raise stored.error("must be finite and not negative")
        return dose

    def _computed(self, node: ast.expr) -> float:
        """Arithmetic on the prescription. PortPy would run the text; here it is only read."""
        match node:
            case ast.Name(id="prescription_gy"):
                return self.prescribed or 0.0
            case ast.Constant(value=int(number) | float(number)):
                return float(number)
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return float(_ARITHMETIC[type(sign)](self._computed(left), self._computed(right)))
        raise ValueError


def _as_goal(term: Term) -> Term:
    return replace(term, text=f"the goal {term.text}", is_goal=True)


def read_protocol(choices: Choices) -> Protocol:
    """The content tells which file is which. Either may be absent."""
    files: dict[str, Field] = {}
    for path in map(Path, choices.protocol):
        content = read_json(path)
        kind = next((key for key in ("criteria", "objective_functions") if key in content), None)
        if kind is None or kind in files:
            raise InputError(
                f"{path}: a protocol is one file with criteria and one with objective_functions"
            )
        files[kind] = content
    clinical, parameters = files.get("criteria"), files.get("objective_functions", Field({}))
    stored, criteria = None, []
    prescribed = given.number() if (given := parameters.get("prescription_gy")) else None
    if clinical:
        stored = clinical["num_of_fractions"].integer(1, MAX_FRACTIONS)
        prescribed = stored * clinical["pres_per_fraction_gy"].number()
        criteria = clinical["criteria"].elements()
    objectives, constraints = (
        parameters[key].elements() if key in parameters else []
        for key in ("objective_functions", "constraints")
    )
    return Protocol(
        choices.course(stored), stored, prescribed, objectives, _merged(criteria, constraints)
    )


def _merged(criteria: Sequence[Field], constraints: Sequence[Field]) -> list[Field]:
    """A constraint replaces the last criterion of its type, parameters and key, or is added.

    The criterion's goal stays, unless the constraint has one.
    """
    entries = list(criteria)
    for new in constraints:
        same = [
            index
            for index, old in enumerate(criteria)
            if all(old[key].value == new[key].value for key in ("type", "parameters"))
            and any(key in old["constraints"] for key in new["constraints"].value)
        ]
        if same:
            old, own = entries[same[-1]]["constraints"], new["constraints"]
            goal = None if _key(own, "goal") else _key(old, "goal")
            limits = {goal: old.value[goal], **own.value} if goal else own.value
            entries[same[-1]] = replace(new, value={**new.value, "constraints": limits})
        else:
            entries.append(new)
    return entries


def _key(holder: Field, part: str) -> str | None:
    """The last key that holds `part`, as PortPy finds it."""
    if not isinstance(holder.value, dict):
        raise holder.error("must be an object")
    return next((key for key in reversed(holder.value) if part in key), None)


def _weight(entry: Field) -> float:
    if (weight := entry["weight"].number()) < 0:
        raise entry["weight"].error("must not be negative")
    return weight
