"""result.json and plan.npz, described in docs/formats.md."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from beamtree.bnb.arrays import Floats
from beamtree.bnb.io.serialise import MALFORMED, Json
from beamtree.bnb.limits import Status
from beamtree.cases.archive import read_arrays
from beamtree.cases.case import Case
from beamtree.cases.checks import points
from beamtree.cases.errors import InputError, naming
from beamtree.cases.files import PathLike, atomic_write, check_format, reading
from beamtree.problem import Problem
from beamtree.result import DoseVolumeSetUp, Plan, Result, SetUp
from beamtree.sbrt import Trial
from beamtree.store.settings import settings_from_json, settings_to_json
from beamtree.store.statistics import statistics_from_json, statistics_to_json
from beamtree.version import SOURCE_DIGEST, VERSION

FORMAT = 1
RESULT_FILE = "result.json"
PLAN_FILE = "plan.npz"

_PLAIN = ("bound", "gap", "seconds", "explanation", "error", "debug_solution")
_LIBRARIES = ("highspy", "numba", "numpy", "scipy")


def result_to_json(result: Result) -> Json:
    """The object that `--json` prints."""
    return {
        "format": FORMAT,
        "status": result.status.value,
        "restricted": result.restricted,
        "restrictions": result.restrictions,
        "objective": result.objective,
        "beams": result.beams,
        "nodes": result.nodes,
        **{key: getattr(result, key) for key in _PLAIN},
        "relaxation_bound": result.relaxation_bound,
        "relaxation_gap": result.relaxation_gap,
        "notes": result.notes,
        "scorecard": [asdict(each) for each in result.scorecard],
        "departures": [each.to_data() for each in result.departures],
        "plans": [_plan_to_json(plan, result.problem.case) for plan in result.plans],
    }


def json_text(data: Json, indent: int | None = None) -> str:
    """Strict JSON, in ASCII."""
    return json.dumps(data, indent=indent, allow_nan=False, default=lambda value: value.tolist())


def write_result(result: Result, folder: Path) -> None:
    """The plans go first, so that a result.json always has its plan.npz."""
    data = {
        **result_to_json(result),
        "set_up": asdict(result.set_up),
        "settings": settings_to_json(result.problem, result.strategy, result.limits, folder),
        "versions": versions(),
        "statistics": statistics_to_json(result.statistics),
    }
    if result.plans:
        intensities = np.array([plan.intensity for plan in result.plans])
        with atomic_write(folder / PLAN_FILE) as file:
            np.savez(file, format=FORMAT, intensity=intensities[0], intensities=intensities)
    with atomic_write(folder / RESULT_FILE) as file:
        file.write(f"{json_text(data, indent=1)}\n".encode())


def load_result(folder: PathLike, case: Case | None = None) -> Result:
    """The result in a run's folder. Give the `case` if its file has moved, or is already read."""
    path = Path(folder)
    path = path if path.name == RESULT_FILE and not path.is_dir() else path / RESULT_FILE
    with reading(path) as file, parsing("a result"):
        data = json.load(file)
        check_format(data["format"], FORMAT)
        return _result_from_json(data, path.parent, case)


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Stored data of the wrong shape becomes an InputError."""
    try:
        yield
    except InputError:
        raise
    except (*MALFORMED, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else f"{error!s:.200}"
        raise InputError(f"it is damaged, or not {kind}: {cause}") from None


def set_up_from_json(data: Json) -> SetUp:
    values: Json = {key: tuple(v) if isinstance(v, list) else v for key, v in data.items()}
    values["sbrt_trials"] = tuple(Trial(**trial) for trial in values["sbrt_trials"])
    if settled := values.get("dose_volume"):
        values["dose_volume"] = DoseVolumeSetUp(**settled)
    return SetUp(**values)


def versions() -> Json:
    return dict(_versions())


@cache
def _versions() -> Json:
    build = f"{VERSION}+{SOURCE_DIGEST[:8]}"
    found = {"python": platform.python_version(), "beamtree": build}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


def _result_from_json(data: Json, folder: Path, case: Case | None) -> Result:
    problem, strategy, limits = settings_from_json(data["settings"], folder, case)
    intensities = _read_intensities(folder / PLAN_FILE, len(data["plans"]), problem)
    return Result(
        problem=problem,
        strategy=strategy,
        limits=limits,
        status=Status(data["status"]),
        plans=tuple(
            _plan_from_json(plan, intensity, problem.case)
            for plan, intensity in zip(data["plans"], intensities, strict=True)
        ),
        restrictions=tuple(data["restrictions"]),
        statistics=statistics_from_json(data["statistics"]),
        set_up=set_up_from_json(data["set_up"]),
        notes=tuple(data["notes"]),
        **{key: data[key] for key in _PLAIN},
    )


def _read_intensities(path: Path, count: int, problem: Problem) -> Floats:
    shape = count, problem.case.dose.shape[1]
    if not count:
        return np.zeros(shape)
    with reading(path) as file:
        arrays = read_arrays(file)
        with naming("it does not belong to this result"):
            return points(arrays.get("intensities", []), "intensities", shape)


def _plan_to_json(plan: Plan, case: Case) -> Json:
    at = [beam - 1 for beam in plan.beams]
    return {
        "objective": plan.objective,
        "beams": plan.beams,
        "gantry": case.beam_gantry[at].tolist(),
        "couch": case.beam_couch[at].tolist(),
        "shares": plan.shares[at].tolist(),
        "at_max_intensity": plan.at_max_intensity,
        "apertures": plan.apertures,
        "idle_beams": plan.idle_beams,
    }


def _plan_from_json(data: Json, intensity: Floats, case: Case) -> Plan:
    shares = np.zeros(case.beam_count)
    shares[[beam - 1 for beam in data["beams"]]] = data["shares"]
    return Plan(
        float(data["objective"]),
        tuple(data["beams"]),
        intensity,
        np.asarray(case.dose @ intensity),
        shares,
        data["at_max_intensity"],
        tuple(data["apertures"]),
        tuple(data.get("idle_beams", ())),
    )
