"""The objectives and constraints in column 6 of matRad's cst."""

import math
from dataclasses import dataclass, replace

from beamtree.cases.errors import InputError
from beamtree.cases.importers.field import Field
from beamtree.cases.importers.terms import JOINT_WORST, Term

# Each objective's measure, and its name before version 2.10.
_SQUARED = {
    "SquaredDeviation": ("squared_deviation", "square deviation"),
    "SquaredOverdosing": ("squared_overdose", "square overdosing"),
    "SquaredUnderdosing": ("squared_underdose", "square underdosing"),
    "MaxDVH": ("max_dvh", "max DVH objective"),
    "MinDVH": ("min_dvh", "min DVH objective"),
}
_OLD_SQUARED = {old: new for new, (_, old) in _SQUARED.items()}
_OLD_CONSTRAINTS = {
    "dose constraint": "MinMaxDose",
    "mean dose constraint": "MinMaxMeanDose",
    "EUD constraint": "MinMaxEUD",
    "DVH constraint": "MinMaxDVH",
}
_FORMS = {"linear": 1, "quadratic": 2}
_WORST_CASES = ("VWWC", "VWWC_INV", "OWC", "COWC")


@dataclass(frozen=True)
class Dialect:
    """What a workspace's terms mean, which differs among versions and in pyRadPlan's export."""

    fractions: int = 1  # what the source divides doses by
    mean_power: int = 1  # of a MeanDose that does not say
    is_pyradplan: bool = False
    scenario_count: int = 1
    density: float | None = None  # the sum of the weights that STOCH gives them, if that is known


def read_terms(column: Field, kind: str, dialect: Dialect) -> list[Term]:
    """At least one term for each entry, even for those that cannot be read."""
    terms = []
    for entry in column.elements():
        if "className" in entry:
            own = _current(entry, dialect)
        elif "type" in entry:
            own = _old(entry, dialect)
        else:
            own = [Term("an objective saved as a class object (save it with struct())")]
        robustness = entry.get("robustness")
        named = robustness.value if robustness and isinstance(robustness.value, str) else "none"
        terms += [_robust(term, named, kind, dialect) for term in own]
    return terms


def objective(name: str, values: list[float], penalty: float, dialect: Dialect) -> Term:
    """An objective by its class's name. A form among the `values` is the power, 1 or 2."""
    dose, power = values[0], 2.0
    if min(dose, penalty) < 0:
        raise InputError(f"{name} has a dose or penalty that is negative")
    if name == "MeanDose":
        power = values[1] if len(values) > 1 else dialect.mean_power
        measure, parameters, detail = "eud_deviation", (dose, 1.0, power), [_form(power)]
    elif name == "EUD":
        power = values[2] if len(values) > 2 else power
        exponent = 1 / values[1] if dialect.is_pyradplan and values[1] else values[1]
        measure, parameters = "eud_deviation", (dose, exponent, power)
        detail = [f"k = {values[1]:g}", _form(power)]
    elif name.endswith("DVH"):
        measure, parameters = _SQUARED[name][0], (dose, values[1], float(dialect.is_pyradplan))
        detail = [f"{values[1]:g}%"]
    else:
        text = f"{name} ({dose:g} Gy, penalty {penalty:g})"
        return Term(text, _SQUARED[name][0], (dose,), penalty=penalty, scale=dialect.fractions**-2)
    text = f"{name} ({dose:g} Gy, {', '.join(detail)}, penalty {penalty:g})"
    return Term(text, measure, parameters, penalty=penalty, scale=dialect.fractions**-power)


def parameter(stored: Field) -> float:
    """A number, which may be infinite or written out, or a form as its power."""
    if isinstance(stored.value, str):
        word = stored.value.strip().lower()
        try:
            return float(_FORMS.get(word, word))
        except ValueError:
            raise stored.error("must be a number, linear or quadratic") from None
    if stored.array().size != 1:
        raise stored.error("must be one number")
    return float(stored.array().item())


def _form(power: float) -> str:
    if power not in (1, 2):
        raise InputError(f"the form of an objective must be 1 or 2, not {power:g}")
    return "linear" if power == 1 else "quadratic"


def _values(entry: Field, key: str, least: int, most: int) -> list[float]:
    """The first parameters, from a cell or a plain array."""
    stored = entry[key]
    if stored.is_numeric:
        values = stored.array().astype(float).ravel().tolist()[:most]
    else:
        values = [parameter(each) for each in stored.elements()[:most]]
    if len(values) < least:
        raise entry.error("has too few parameters")
    return list(values)


def _current(entry: Field, dialect: Dialect, penalty: float | None = None) -> list[Term]:
    name = entry["className"].text().rpartition("matRad_")[2]
    if name in (*_SQUARED, "MeanDose", "EUD"):
        least = 2 if name in ("EUD", "MaxDVH", "MinDVH") else 1
        values = _values(entry, "parameters", least, least + (name not in _SQUARED))
        penalty = entry["penalty"].number() if penalty is None else penalty
        return [objective(name, values, penalty, dialect)]
    if name in _OLD_CONSTRAINTS.values():
        count = 3 if name in ("MinMaxEUD", "MinMaxDVH") else 2
        return _constraint(name, name, _values(entry, "parameters", count, count))
    if name == "DoseConstraintFromObjective" and penalty is None:
        top = sum(_values(entry, "parameters", 1, 2))
        if "className" not in entry["objective"]:
            return [Term(f"an objective saved as a class object, held to {top:g}")]
        inner = _current(entry["objective"], dialect, penalty=1.0)[0]
        text = f"{inner.text.replace(', penalty 1)', ')')}, held to {top:g} for one fraction"
        # Judged in the units of the course, as the measure is taken of course doses.
        return [Term(text, inner.measure, inner.parameters, upper=top / inner.scale)]
    return [_unknown(name, entry)]


def _unknown(name: str, entry: Field) -> Term:
    said = []
    for key in "parameters", "dose", "EUD", "volume", "penalty":
        given = entry[key].elements() if key in entry else []
        numbers = [n for each in given if each.is_numeric for n in each.array().ravel()[:8]]
        if shown := [f"{number:g}" for number in numbers[:8] if not math.isnan(number)]:
            said.append(f"{key} {' '.join(shown)}")
    return Term(f"{name} ({', '.join(said)})" if said else name)


def _constraint(label: str, name: str, values: list[float]) -> list[Term]:
    """A lower limit of 0 is absent, and so is an upper one that nothing can pass."""
    *first, low, high = values
    unit, most = ("%", 100) if name == "MinMaxDVH" else (" Gy", math.inf)
    lower, upper = -math.inf if low <= 0 else low, math.inf if high >= most else high
    if name == "MinMaxDose":
        floor = Term(f"{label} (at least {low:g} Gy)", "min", lower=lower)
        ceiling = Term(f"{label} (at most {high:g} Gy)", "max", upper=upper)
        return [term for term in (floor, ceiling) if not term.is_idle] or [floor]
    measure, detail = {
        "MinMaxMeanDose": ("mean", ""),
        "MinMaxEUD": ("eud", "k = {:g}, "),
        "MinMaxDVH": ("volume_at", "{:g} Gy in "),
    }[name]
    text = f"{label} ({detail.format(*first)}{low:g} to {high:g}{unit})"
    return [Term(text, measure, tuple(first), lower=lower, upper=upper)]


def _old(entry: Field, dialect: Dialect) -> list[Term]:
    """The form before 2.10, with the meaning that it had then. Unused fields may be NaN."""
    label = entry["type"].text()
    if name := _OLD_SQUARED.get(label):
        keys = ("dose", "volume") if name.endswith("DVH") else ("dose",)
        term = objective(
            name, [entry[k].number() for k in keys], entry["penalty"].number(), dialect
        )
        return [replace(term, text=term.text.replace(name, label))]
    if label in ("mean", "EUD"):
        penalty, k = entry["penalty"].number(), (entry["EUD"].number(),) if label == "EUD" else ()
        if penalty < 0:
            raise entry.error("has a negative penalty")
        text = f"{label} ({''.join(f'k = {each:g}, ' for each in k)}penalty {penalty:g})"
        return [Term(text, label.lower(), k, penalty=penalty, scale=1 / dialect.fractions)]
    sides = next((s for s in ("min max ", "min ", "max ") if label.startswith(s)), "")
    if not sides or not (name := _OLD_CONSTRAINTS.get(label.removeprefix(sides))):
        return [_unknown(label, entry)]
    count = len(sides.split())
    limits = _values(entry, "volume" if name == "MinMaxDVH" else "dose", count, count)
    no_ceiling = 100 if name == "MinMaxDVH" else math.inf
    limits = {"min ": [*limits, no_ceiling], "max ": [0, *limits]}.get(sides, limits)
    key = {"MinMaxEUD": "EUD", "MinMaxDVH": "dose"}.get(name)
    return _constraint(label, name, [entry[key].number(), *limits] if key else limits)


def _robust(term: Term, robustness: str, kind: str, dialect: Dialect) -> Term:
    if robustness == "none":
        return term
    term = replace(term, text=f"{term.text} with robustness {robustness}")
    if robustness == "STOCH" and term.penalty is not None and dialect.density:
        scale = term.scale * dialect.density
        return replace(term, scale=scale, robust="expected" if dialect.scenario_count > 1 else None)
    if dialect.scenario_count == 1 and robustness in _WORST_CASES:
        return term
    if dialect.scenario_count > 1 and term.penalty is not None:
        match robustness:
            case "COWC" | "OWC":
                return replace(term, robust="worst" if robustness == "COWC" else "own worst")
            case "VWWC" | "VWWC_INV":
                return replace(term, robust="worst", stated_on=JOINT_WORST)
            case "STOCH" | "PROB":
                chances = "by their probabilities" if dialect.density else "as equally likely"
                return replace(term, robust="expected", stated_on=f"all scenarios, {chances}")
    elif robustness.startswith("VWWC") and kind in ("TARGET", "OAR"):
        return _voxelwise_limit(term, takes_lowest=(kind == "TARGET") == (robustness == "VWWC"))
    return replace(term, stated_on="the first scenario alone")


def _voxelwise_limit(term: Term, takes_lowest: bool) -> Term:
    """A limit on each voxel's lowest or highest dose over the scenarios.

    A voxel keeps a limit on its worst dose just if it does in every scenario. A limit from the
    other side needs only one scenario to keep it, so keeping it in the first is stricter.
    """
    worst, other = (term.lower, term.upper) if takes_lowest else (term.upper, term.lower)
    if math.isinf(worst):
        return replace(term, stated_on="the first scenario alone")
    is_all_or_none = term.measure == "volume_at" and worst == (100 if takes_lowest else 0)
    is_exact = (term.is_extreme or is_all_or_none) and math.isinf(other)
    return replace(term, robust="worst", stated_on=None if is_exact else "each scenario by itself")
