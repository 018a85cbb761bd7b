"""The objectives and constraints in column 6 of matRad's cst."""

import math

from cases.importers.aims import Aim, AimKind, squared_aim
from cases.importers.field import Field

# Current class names, then the `type` of old versions.
_OBJECTIVES = {
    "SquaredDeviation": "deviation",
    "SquaredUnderdosing": "underdosing",
    "SquaredOverdosing": "overdosing",
    "MeanDose": "mean",
    "square deviation": "deviation",
    "square underdosing": "underdosing",
    "square overdosing": "overdosing",
    "mean": "mean",
}
_CONSTRAINTS: dict[str, tuple[AimKind, ...]] = {  # what each parameter is
    "MinMaxDose": ("min_dose", "max_dose"),
    "MinMaxMeanDose": ("min_mean_dose", "max_mean_dose"),
    "min dose constraint": ("min_dose",),
    "max dose constraint": ("max_dose",),
    "min mean dose constraint": ("min_mean_dose",),
    "max mean dose constraint": ("max_mean_dose",),
}


def read_aims(objectives: Field, on_target: bool) -> list[Aim]:
    """At least one aim for each objective, even for those that cannot be read."""
    return [aim for objective in objectives.elements() for aim in _aims(objective, on_target)]


def _aims(objective: Field, on_target: bool) -> list[Aim]:
    if "className" in objective:
        label, parameters = objective["className"].text().rpartition("matRad_")[2], "parameters"
    elif "type" in objective:
        label, parameters = objective["type"].text(), "dose"
    else:
        return [Aim("other", "an objective saved as a class object; save it with struct()")]
    if label not in _OBJECTIVES and label not in _CONSTRAINTS:
        return [Aim("other", label)]
    values = objective[parameters].elements()
    if label in _OBJECTIVES:
        shape = _OBJECTIVES[label]
        dose = 0.0 if shape == "mean" else objective[parameters].first().number()
        return [squared_aim(shape, label, dose, objective["penalty"].number(), on_target)]
    kinds = _CONSTRAINTS[label]
    if len(values) < len(kinds):
        raise objective.error(f"has too few parameters for {label}")
    doses = [float(value.array().item()) for value in values[: len(kinds)]]
    limits = [(kind, dose) for kind, dose in zip(kinds, doses, strict=True) if _binds(kind, dose)]
    return [Aim(kind, label, dose) for kind, dose in limits] or [Aim("other", label)]


def _binds(kind: AimKind, dose: float) -> bool:
    return not dose <= 0 if kind.startswith("min") else dose != math.inf
