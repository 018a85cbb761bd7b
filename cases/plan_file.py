"""The plan file: a case, a prescription and settings in TOML, described in docs/plan-files.md."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case
from beamtree.cases.departures import Departure
from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.files import PathLike, check_format
from beamtree.cases.matrix import DoseMatrix
from beamtree.cases.plan_settings import PlanSettings
from beamtree.cases.prescription import Goal, LinearRow, Prescription
from beamtree.cases.prescription_data import prescription_from_dict
from beamtree.cases.side_arrays import SideArrays
from beamtree.cases.smoothing import smoothing
from beamtree.cases.text import (
    as_integer,
    as_list,
    as_name,
    as_number,
    as_path,
    as_table,
    read_toml,
)

FORMAT = 1

_PRESCRIPTION_KEYS = tuple(field.name for field in fields(Prescription))
_SETTING_KEYS = tuple(field.name for field in fields(PlanSettings))
_PLAIN_KEYS = (
    *("format", "case", "scenarios", "probabilities"),
    *("max_intensity", "cost", "constant", "prescribed_dose", "smoothing", *_SETTING_KEYS),
)


@dataclass(frozen=True, eq=False)
class PlanFile:
    """What a plan file holds. The prescription and settings have been checked against the case."""

    case: Case
    prescription: Prescription
    settings: PlanSettings
    case_path: Path | None  # None if the plan file adds scenarios, so that no one file holds it


def read_plan(path: PathLike) -> PlanFile:
    """Read a plan file and the case that it names."""
    if Path(path).suffix.lower() == ".npz":
        raise InputError(f"{path}: this is a case file; give the plan file (.toml) that names it")
    table = read_toml(path)
    with naming(path):
        _check_keys(table)
        settings = PlanSettings(**_pick(table, _SETTING_KEYS))
        arrays = SideArrays(Path(path).parent)
        prescription = prescription_from_dict(arrays.fill_in(_pick(table, _PRESCRIPTION_KEYS)))
        case_path = as_path(table["case"], "case", Path(path).parent)
        own = read_case(case_path)
        case = _with_scenarios(own, table, Path(path).parent)
        prescription = _with_names_of(case, prescription)
        if "smoothing" in table:
            rows = *prescription.rows, *_smoothing(case, table["smoothing"])
            prescription = replace(prescription, rows=rows)
        prescription.check(case)
        return PlanFile(case, prescription, settings.on(case), case_path if case is own else None)


def _with_scenarios(case: Case, table: dict[str, Any], folder: Path) -> Case:
    given: dict[str, Any] = {}
    typed = table.get("scenarios", [])
    if names := as_list([typed] if isinstance(typed, str) else typed, "scenarios"):
        if case.scenarios:
            raise InputError("scenarios are listed, but the case file holds its own")
        given["scenarios"] = []
        for path in (as_path(name, "a scenario", folder) for name in names):
            with naming("scenarios"):
                given["scenarios"].append(_scenario_dose(case, path))
    if "probabilities" in table:
        listed = as_list(table["probabilities"], "probabilities")
        given["probabilities"] = [as_number(p, "probabilities", {"%": 100.0}) for p in listed]
    return replace(case, **given) if given else case


def _scenario_dose(nominal: Case, path: Path) -> DoseMatrix:
    case = read_case(path)
    with naming(path):
        if case.scenarios:
            raise InputError("it holds scenarios of its own")
        for name in sorted(case.structures.keys() ^ nominal.structures.keys()):
            state = "lacks" if name in nominal.structures else "has, unlike the case,"
            raise InputError(f"it {state} the structure {shown(name)}")
        for what, own, wanted in zip(
            ("voxels", "columns"), case.dose.shape, nominal.dose.shape, strict=True
        ):
            if own != wanted:
                raise InputError(f"it has {own:,} {what}, but the case has {wanted:,}")
        for name, part in nominal.structures.items():
            if not np.array_equal(np.sort(part.voxels), np.sort(case.structures[name].voxels)):
                raise InputError(f"its structure {shown(name)} has other voxels than the case's")
        if not np.array_equal(case.beamlet_beam, nominal.beamlet_beam):
            raise InputError("its columns belong to other beams than the case's")
        if case.fractions != nominal.fractions:
            raise InputError(
                f"it is for {case.fractions} fractions, and the case for {nominal.fractions}"
            )
    return case.dose


def _smoothing(case: Case, typed: object) -> tuple[LinearRow, ...]:
    with naming("smoothing"):
        table = typed if isinstance(typed, dict) else {"squared": typed}
        as_table(table, "it", ("squared", "absolute"))
        weights = {key: as_number(value, "its weight") for key, value in table.items()}
        return (smoothing(case, **weights),) if any(weights.values()) else ()


def _check_keys(table: dict[str, Any]) -> None:
    check_format(as_integer(table.get("format", FORMAT), "format"), FORMAT)
    as_table(table, "a plan", (*_PLAIN_KEYS, *_PRESCRIPTION_KEYS))
    for key, value in as_table(table.get("structures", {}), "structures").items():
        if key in _PLAIN_KEYS and not isinstance(value, dict):
            raise InputError(f"{key} must stand above the line [structures]")
    if "case" not in table:
        raise InputError('the case file is not named: add a line such as case = "liver.npz"')


def _pick(table: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: table[key] for key in keys if key in table}


def _with_names_of(case: Case, prescription: Prescription) -> Prescription:
    """The prescription with each structure spelled as the case spells it."""
    goals: dict[str, Goal] = {}
    for typed, goal in prescription.structures.items():
        name = as_name(typed, "structure", case.structures)
        if name in goals:
            raise InputError(f"structure {shown(name)} is listed twice, once as {shown(typed)}")
        goals[name] = goal
    with naming("departures"):
        departures = tuple(_placed(each, case, prescription) for each in prescription.departures)
    return replace(prescription, structures=goals, departures=departures)


def _placed(term: Departure, case: Case, prescription: Prescription) -> Departure:
    """A term that is measured must name a structure or a row that exists."""
    if term.measure and term.row is not None:
        return replace(term, row=as_name(term.row, "row", {row.name for row in prescription.rows}))
    if term.measure and term.structure is not None:
        return replace(term, structure=as_name(term.structure, "structure", case.structures))
    return term
