"""As much of a run as its folder still gives."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from beamtree.bnb.io.serialise import MALFORMED, Json
from beamtree.bnb.statistics import Statistics
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import FILE_NAME as TRACE_FILE
from beamtree.bnb.trace.records import TraceError
from beamtree.bnb.trace.tree import Trace
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.files import check_format, reading
from beamtree.figures.search import statistics_of
from beamtree.result import Result
from beamtree.store.result_file import FORMAT, RESULT_FILE, load_result
from beamtree.store.statistics import statistics_from_json


@dataclass(frozen=True, kw_only=True)
class Headline:
    """What can be said of a run without its case."""

    name: str
    status: str
    objective: float | None
    bound: float | None
    beams: list[int]
    nodes: int
    seconds: float
    gap: float | None = None
    restrictions: list[str] = field(default_factory=list)
    settings: Json = field(default_factory=dict)
    versions: Json = field(default_factory=dict)


@dataclass(frozen=True)
class StoredRun:
    headline: Headline
    statistics: Statistics
    result: Result | None
    trace: Trace | None
    missing: list[str]  # what the report lacks, and why


def read_run(folder: Path, case: Case | None = None) -> StoredRun:
    trace = _trace(folder)
    if not (folder / RESULT_FILE).exists():
        if trace is None:
            raise InputError(f"{folder}: it is not a folder that holds a run or a study")
        return _unfinished(folder, trace)
    headline, statistics = _without_case(folder / RESULT_FILE)
    result, missing = None, [] if trace else [f"The tree is left out: there is no {TRACE_FILE}."]
    try:
        result = load_result(folder, case)
    except InputError as error:
        if case is not None:
            raise
        missing.append(f"The plan is left out. {error}. If the case has moved, give --case.")
    return StoredRun(headline, statistics, result, trace, missing)


def _trace(folder: Path) -> Trace | None:
    try:
        return read_trace(folder) if (folder / TRACE_FILE).exists() else None
    except TraceError as error:
        raise InputError(str(error)) from error


def _unfinished(folder: Path, trace: Trace) -> StoredRun:
    statistics = statistics_of(trace)
    best = trace.incumbents[-1].solution if trace.incumbents else None
    headline = Headline(
        name=folder.resolve().name,
        status="unfinished",
        objective=best.objective if best else None,
        bound=trace.bounds[-1].bound if trace.bounds else None,
        beams=list(best.beams) if best else [],
        nodes=statistics.nodes,
        seconds=statistics.elapsed,
        restrictions=list(trace.restrictions),
    )
    missing = (
        f"There is no {RESULT_FILE}: the run was killed or is going on. Only its search is shown."
    )
    return StoredRun(headline, statistics, None, trace, [missing])


def _without_case(path: Path) -> tuple[Headline, Statistics]:
    with reading(path) as file:
        try:
            data = json.load(file)
            check_format(data["format"], FORMAT)
            settings = data["settings"]
            headline = Headline(
                name=str(settings["case"]["name"]),
                status=str(data["status"]),
                **{k: data[k] and float(data[k]) for k in ("objective", "bound", "gap")},
                beams=list(data["beams"]),
                nodes=int(data["nodes"]),
                seconds=float(data["seconds"]),
                restrictions=list(data["restrictions"]),
                settings={key: dict(settings[key]) for key in ("problem", "strategy", "limits")},
                versions=dict(data["versions"]),
            )
            return headline, statistics_from_json(data["statistics"])
        except InputError:
            raise
        except (*MALFORMED, RecursionError):
            raise InputError("it is damaged, or not a result") from None
