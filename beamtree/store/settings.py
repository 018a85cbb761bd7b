"""A Problem, a Strategy and Limits as JSON-able data, and back.

A file is named by its absolute path and by its path from the run's folder, so that either the
folder alone or both together may move.
"""

from dataclasses import asdict, fields
from pathlib import Path, PureWindowsPath
from typing import Any

from beamtree.bnb.io.serialise import Json, cut_from_json, row_to_json
from beamtree.bnb.limits import Limits
from beamtree.bnb.plugins.api import name_of
from beamtree.bnb.rows import Cut
from beamtree.building.catalog import Unstored
from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike, from_folder
from beamtree.cases.fingerprint import case_fingerprint, prescription_fingerprint
from beamtree.cases.prescription_data import prescription_from_dict, prescription_to_dict
from beamtree.problem import Problem, rules_of, with_files
from beamtree.strategy import PLUGIN_LISTS, Strategy

STORED_CASE = "stored-case.npz"  # in the run's folder, for a case that has no file of its own

_SINGLE_PLUGINS = ("branching", "selection")


def settings_to_json(problem: Problem, strategy: Strategy, limits: Limits, folder: Path) -> Json:
    rules = rules_of(problem)
    return {
        "case": {
            "name": problem.case.name,
            **place(problem.case_path or folder / STORED_CASE, folder),
            "stored": problem.case_path is None,
            "fingerprint": case_fingerprint(problem.case),
        },
        "prescription": prescription_to_dict(problem.prescription),
        "prescription_fingerprint": prescription_fingerprint(problem.prescription),
        **({"volumes_cc": sizes} if (sizes := volumes_in_use(problem)) else {}),
        "problem": rules | {"neighbor_sets": [asdict(each) for each in problem.neighbor_sets]},
        "strategy": strategy_to_json(strategy, folder),
        "limits": asdict(limits),
    }


def settings_from_json(
    data: Json, folder: Path, case: Case | None = None
) -> tuple[Problem, Strategy, Limits]:
    """Reads the case, unless it is given. Either way it must be the run's. Runs no plug-in file."""
    source = None
    if case is None:
        case, path = _find_case(data["case"], folder)
        source = None if data["case"]["stored"] else path
    elif case_fingerprint(case) != data["case"]["fingerprint"]:
        raise InputError("this run was made on another case")
    prescription = prescription_from_dict(data["prescription"])
    problem = with_files(Problem(case, prescription, **data["problem"]), source)
    if volumes_in_use(problem) != data.get("volumes_cc", {}):
        raise InputError("its case gives a structure another volume in cc than the run had")
    return problem, strategy_from_json(data["strategy"], folder), Limits(**data["limits"])


def volumes_in_use(problem: Problem) -> Json:
    """Those that a criterion in cc depends on. They are not in the case's fingerprint."""
    lines = problem.prescription.lines(problem.case)
    return {each.structure: each.volume_cc for each in lines if each.criterion.volume_unit == "cc"}


def strategy_to_json(strategy: Strategy, folder: Path) -> Json:
    data = {key.name: getattr(strategy, key.name) for key in fields(Strategy)}
    data |= {kind: _plugin_to_json(data[kind]) for kind in _SINGLE_PLUGINS}
    data |= {kind: list(map(_plugin_to_json, data[kind])) for kind in PLUGIN_LISTS}
    return data | {"plugin_files": [place(path, folder) for path in strategy.plugin_files]}


def strategy_from_json(stored: Json, folder: Path) -> Strategy:
    data = dict(stored)
    data |= {kind: _plugin_from_json(data[kind]) for kind in _SINGLE_PLUGINS}
    data |= {kind: list(map(_plugin_from_json, data[kind])) for kind in PLUGIN_LISTS}
    files = [(existing(at, folder) or [Path(at["path"])])[0] for at in data["plugin_files"]]
    data["plugin_files"] = files
    return Strategy(**data)


def _plugin_to_json(plugin: object) -> object:
    if isinstance(plugin, Cut):
        return {"cut": row_to_json(plugin, first=1)}
    return plugin if isinstance(plugin, str) else {"object": name_of(plugin)}


def _plugin_from_json(data: Any) -> object:
    if isinstance(data, str):
        return data
    return cut_from_json(data["cut"], first=1) if "cut" in data else Unstored(data["object"])


def place(path: PathLike, folder: Path) -> Json:
    absolute = Path(path).resolve()
    relative = Path(from_folder(absolute, folder.resolve()))
    return {"path": str(absolute), "relative_path": relative.as_posix()}


def existing(at: Json, folder: Path) -> list[Path]:
    paths = (folder / at["relative_path"]).resolve(), Path(at["path"])
    return [path for path in dict.fromkeys(paths) if path.is_file()]


def beside(path: PathLike, folder: Path) -> list[Path]:
    """Files with this one's name in a run's folder or next to it, where a copy is often put."""
    name = PureWindowsPath(path).name  # which splits at either kind of slash
    places = folder.resolve() / name, folder.resolve().parent / name
    return [each for each in places if each.is_file()]


def _find_case(stored: Json, folder: Path) -> tuple[Case, Path]:
    paths = existing(stored, folder)
    for path in paths or beside(stored["path"], folder):
        case = read_case(path)
        if case_fingerprint(case) == stored["fingerprint"]:
            object.__setattr__(case, "name", str(stored["name"]))
            return case, path
    if paths:
        raise InputError(f"its case {paths[0]} has changed since the run")
    raise InputError(
        f"its case is missing: it is neither at {stored['path']} nor at "
        f"{folder / stored['relative_path']}. If it has moved, give --case (in Python, case=)"
    )
