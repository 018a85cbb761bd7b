"""As much of a run as its folder still gives."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path

from beamtree.bnb.io.serialise import MALFORMED, Json
from beamtree.bnb.limits import relative_gap
from beamtree.bnb.statistics import Statistics
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import FILE_NAME as TRACE_FILE
from beamtree.bnb.trace.records import TraceError
from beamtree.bnb.trace.tree import Trace
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.files import check_format, reading
from beamtree.figures.search import statistics_of
from beamtree.log.verdict import UNFINISHED, RunVerdict
from beamtree.result import Result
from beamtree.store.result_file import FORMAT, PLAN_FILE, RESULT_FILE, load_result
from beamtree.store.statistics import statistics_from_json


@dataclass(frozen=True, kw_only=True)
class Headline:
    """What can be said of a run without its case."""

    name: str
    verdict: RunVerdict
    bound: float | None
    beams: list[int]
    nodes: int
    seconds: float
    gap: float | None = None
    settings: Json = field(default_factory=dict)  # by group
    versions: Json = field(default_factory=dict)

    @property
    def objective(self) -> float | None:
        return self.verdict.objective

    @property
    def setting_texts(self) -> dict[str, dict[str, str]]:
        """Those that are set, by group, less the paths: a report is made to be passed on."""
        return {
            group: {
                key: text
                for key, value in values.items()
                if key != "plugin_files" and (text := _words(value))
            }
            for group, values in (self.settings | {"versions": self.versions}).items()
            if values
        }

    @property
    def all_settings(self) -> dict[str, str]:
        return {
            f"limit on {key}" if group == "limits" else key: text
            for group, own in self.setting_texts.items()
            for key, text in own.items()
        }


@dataclass(frozen=True)
class StoredRun:
    headline: Headline
    statistics: Statistics
    result: Result | None
    trace: Trace | None
    lacks: list[str]  # what the report lacks, and why
    plan_error: str | None = None  # it names paths, so it is not for the page

    @property
    def missing(self) -> list[str]:
        """For the terminal: what the report lacks, with the whole cause."""
        return [*self.lacks, *filter(None, [self.plan_error])]


def read_run(folder: Path, case: Case | None = None) -> StoredRun:
    trace = _trace(folder)
    if not (folder / RESULT_FILE).exists():
        if trace is None:
            raise InputError(f"{folder}: it is not a folder that holds a run or a study")
        return _unfinished(folder, trace)
    headline, statistics = _without_case(folder / RESULT_FILE)
    missing = [] if trace else [f"The tree is left out: there is no {TRACE_FILE}."]
    if trace:  # an older trace lacks these, which explain its cutoffs
        limits, strategy = headline.settings["limits"], headline.settings["strategy"]
        metadata = {"gap": limits.get("gap"), "top": strategy.get("top"), **trace.header.metadata}
        trace = replace(trace, header=replace(trace.header, metadata=metadata))
    try:
        return StoredRun(headline, statistics, load_result(folder, case), trace, missing)
    except InputError as error:
        if case is not None:
            raise
        missing.append(
            "The plan is left out: the case is missing or has changed since the run, "
            f"or {PLAN_FILE} cannot be read."
        )
        return StoredRun(headline, statistics, None, trace, missing, str(error))


def _trace(folder: Path) -> Trace | None:
    try:
        return read_trace(folder) if (folder / TRACE_FILE).exists() else None
    except TraceError as error:
        raise InputError(str(error)) from error


def _unfinished(folder: Path, trace: Trace) -> StoredRun:
    statistics = statistics_of(trace)
    best = trace.incumbents[-1].solution if trace.incumbents else None
    bound = trace.bounds[-1].bound if trace.bounds else None
    headline = Headline(
        name=folder.resolve().name,
        verdict=replace(RunVerdict.of_trace(trace), status=UNFINISHED),
        bound=bound,
        gap=relative_gap(best.objective, bound) if best and bound is not None else None,
        beams=list(best.beams) if best else [],
        nodes=statistics.nodes,
        seconds=statistics.elapsed,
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
            objective, bound, gap = (
                data[key] and float(data[key]) for key in ("objective", "bound", "gap")
            )
            groups = {key: dict(settings[key]) for key in ("problem", "strategy", "limits")}
            groups["problem"] |= {
                "case": f"fingerprint {settings['case']['fingerprint'][:8]}",
                "prescription": f"fingerprint {settings['prescription_fingerprint'][:8]}",
            }
            restrictions = tuple(map(str, data["restrictions"]))
            is_sbrt = groups["problem"].get("sbrt") is not None
            second = data.get("relaxation_bound")
            figures = objective, None if second is None else float(second)
            headline = Headline(
                name=str(settings["case"]["name"]),
                verdict=RunVerdict(str(data["status"]), restrictions, is_sbrt, *figures),
                bound=bound,
                gap=gap,
                beams=list(data["beams"]),
                nodes=int(data["nodes"]),
                seconds=float(data["seconds"]),
                settings=groups,
                versions=dict(data["versions"]),
            )
            return headline, statistics_from_json(data["statistics"])
        except InputError:
            raise
        except (*MALFORMED, RecursionError):
            raise InputError("it is damaged, or not a result") from None


def _words(value: object) -> str:
    if isinstance(value, dict):
        return f"({', '.join(f'{key} {_words(item)}' for key, item in value.items())})"
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else str(value)
