"""The error scenarios in matRad's dij, and the weight that its scenario model gives to each."""

import math

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.importers.field import Field, member, word

_GRID_POINTS = {"nomScen": 1, "wcScen": 3, "impScen": 9}  # on each axis of error, by default
_MOST_POINTS = 99


def further_slots(dij: Field, pln: Field, notes: list[str]) -> list[Field]:
    """The first CT phase's filled slots after the first, of {phase, setup shift, range shift}."""
    slots = dij["physicalDose"]
    if not slots.is_cell:
        return []
    others = [
        slot for slot in Field(slots.value[:1], slots.where).elements()[1:] if not slot.is_empty
    ]
    if len(slots.value) > 1:
        notes.append(f"Of {len(slots.value)} CT phases, the first was read.")
    if others:
        nature = {
            None: "the nominal one unless the scenarios are random",
            "rndScen": "a random draw in rndScen, and not the nominal one",
        }.get(_model_name(pln), "the nominal one")
        notes.append(
            f"The case holds all {len(others) + 1} scenarios. Terms that are not robust, and the "
            f"doses that are shown, stand on the first, which is {nature}."
        )
    return others


def scenario_densities(dij: Field, pln: Field, count: int) -> Floats | None:
    """matRad's scenProb for the first phase's `count` scenarios. They do not sum to 1.

    None if the workspace cannot tell, as when MATLAB saved the model as a class object.
    """
    model, slots = member(pln, "multScen"), dij["physicalDose"]
    if stored := model.get("scenProb"):
        densities = stored.numbers()[:count]
        if (densities < 0).any():
            raise stored.error("must not be negative")
    elif points := _GRID_POINTS.get(_model_name(pln) or ""):
        with np.errstate(all="ignore"):  # absurd settings give no usable sum
            densities = _on_grid(model, points, count) / (len(slots.value) if slots.is_cell else 1)
    else:
        return None
    return densities if len(densities) == count and 0 < densities.sum() < math.inf else None


def _model_name(pln: Field) -> str | None:
    if not pln.get("multScen"):
        return "nomScen"
    names = (word(pln, "multScen", *key) for key in ([], ["model"], ["shortName"]))
    return next(filter(None, names), None)


def _on_grid(model: Field, points: int, count: int) -> Floats:
    """The Gaussian density at each scenario of a gridded model that is given by its settings.

    Errors are in standard deviations here, on five axes: three shifts and two range errors. Only
    their sum of squares matters. The result is empty if the settings cannot give `count` scenarios.
    """

    def setting(key: str, *default: float) -> Floats:
        return given.numbers(len(default)) if (given := model.get(key)) else np.array(default)

    def squares(key: str) -> Floats:
        size = given.integer(1, _MOST_POINTS) if (given := model.get(key)) else points
        steps = np.arange(size) - size // 2 if size % 2 else np.empty(0)  # even: no nominal one
        return np.asarray((steps * setting("wcSigma", 1.0)[0] / max(size // 2, 1)) ** 2)

    def nominal_first(sums: Floats) -> Floats:
        return np.append(0.0, sums[sums > 0])

    shift, reach = squares("numOfSetupGridPoints"), squares("numOfRangeGridPoints")
    combined = word(model, "combinations") or "none"
    spread = setting("shiftSD", *[2.25] * 3).prod() * setting("rangeAbsSD", 1.0)[0]
    spread *= setting("rangeRelSD", 3.5)[0] / 100
    if not (shift.size and reach.size and spread > 0) or "ctScenProb" in model:
        return np.empty(0)
    cube = np.add.outer(np.add.outer(shift, shift), shift).ravel()
    shifts = nominal_first(np.tile(shift, 3) if combined == "none" else cube)
    together = setting("combineRange", 1.0)[0]
    ranges = nominal_first(2 * reach if together else np.add.outer(reach, reach).ravel())
    if combined != "all":
        sums = np.append(shifts, ranges[1:])
    elif len(ranges) * len(shifts) == count:
        sums = np.add.outer(ranges, shifts).ravel()
    else:
        return np.empty(0)
    return np.asarray(np.exp(-sums / 2) / (math.tau**2.5 * spread))
