"""One run of a study: all that it depends on, and the words for it."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from beamtree.bnb.io.serialise import Json
from beamtree.bnb.limits import Limits
from beamtree.building.catalog import Catalog
from beamtree.building.preparation import neighbor_limits
from beamtree.cases.beam_list import beams_in
from beamtree.cases.errors import naming
from beamtree.cases.files import from_folder
from beamtree.cases.fingerprint import case_fingerprint, file_fingerprints, prescription_fingerprint
from beamtree.cases.plan_settings import NeighborSet
from beamtree.models.formulation.apertures import LeafRows
from beamtree.problem import Problem, beams_allowed, rules_of
from beamtree.strategy import Strategy
from beamtree.studies.records import IDEAL, Entry

LIMIT_KEYS = {"gap": "gap", "time_limit": "seconds", "node_limit": "nodes"}

_KEY_LENGTH = 10
_FIRST_DEFAULTS: dict[str, Any] = {"branching": "dose-share", "subtrees": "never"}  # of 0.1
_NEIGHBOR_RULES = ("neighbor", "neighbor_degrees", "neighbor_sets")
# A setting on the left plays no part without one of those on the right.
_NEEDS = {
    "neighbor_mode": _NEIGHBOR_RULES,
    "close_cycle": ("neighbor",),
    "elimination_mode": ("eliminate", "keep_top"),
}


@dataclass(frozen=True, eq=False)
class Request:
    case_name: str
    problem: Problem
    strategy: Strategy
    limits: Limits
    ideal: bool = False  # the ideal plan, and no search
    data_files: tuple[Path, ...] = ()  # that its plug-ins read
    chosen: frozenset[str] = frozenset()  # the strategy's settings that are not left to a default

    @property
    def files(self) -> tuple[Path, ...]:
        return (*map(Path, self.strategy.plugin_files), *self.data_files)


@dataclass(frozen=True, eq=False)
class StudyRun:
    """A request that has been checked."""

    request: Request
    entry: Entry
    case_fingerprint: str
    file_fingerprints: list[str]
    with_first_defaults: "StudyRun | None" = None  # for going on with a study that used those


def checked_jobs(requests: Iterable[Request], home: Path = Path()) -> list[StudyRun]:
    """Each distinct run once, with those on one problem together.

    Raises InputError for all that can be known without solving.
    """
    fingerprint, check_strategy = cache(case_fingerprint), cache(lambda s: Catalog(s).check())
    file_hashes = cache(file_fingerprints)
    jobs: dict[tuple[str, str], StudyRun] = {}
    for given in requests:
        request = replace(given, strategy=replace(given.strategy, workers=1))
        check_strategy(request.strategy)
        with naming(f"case {request.case_name}"):
            _check(request)
        case = fingerprint(request.problem.case)
        files = file_hashes(request.files)
        prescription = prescription_fingerprint(request.problem.prescription)
        unchosen = {k: value for k, value in _FIRST_DEFAULTS.items() if k not in request.chosen}
        job = None
        for each in replace(request, strategy=replace(request.strategy, **unchosen)), request:
            key = _key([case, prescription, files, _chosen(_settings(each))])
            job = StudyRun(each, Entry(key, setting_texts(each, home)), case, files, job)
        assert job
        jobs.setdefault((request.case_name, key), job)
    by_problem = defaultdict(list)
    for job in jobs.values():
        by_problem[job.entry.problem].append(job)
    return [job for together in by_problem.values() for job in together]


def setting_texts(request: Request, home: Path = Path()) -> dict[str, str]:
    """Files are named from the folder `home`."""
    files = [from_folder(path, home) for path in request.strategy.plugin_files]
    most = np.asarray(request.problem.prescription.max_intensity).tolist()
    named = {"case": request.case_name, "max_intensity": most}
    named |= {**_settings(request), "plugin_files": files}
    named["data_files"] = [from_folder(path, home) for path in request.data_files]
    return {name: _text(name, value) for name, value in named.items()}


def _check(request: Request) -> None:
    if request.problem.sbrt is not None:
        LeafRows(request.problem.case)
    if not request.ideal:
        beams_allowed(request.problem)
        beams_in(request.problem.case, request.strategy.start, "start")
        neighbor_limits(request.problem)


def _settings(request: Request) -> Json:
    rules = rules_of(request.problem)
    for key, needs in _NEEDS.items():
        if all(rules[need] in (None, ()) for need in needs):
            del rules[key]
    if request.ideal:
        rules["max_beams"] = IDEAL
    strategy = {key.name: getattr(request.strategy, key.name) for key in fields(Strategy)}
    del strategy["plugin_files"], strategy["workers"]
    limits = {key: getattr(request.limits, name) for key, name in LIMIT_KEYS.items()}
    return rules | strategy | limits


def _chosen(settings: Json) -> Json:
    """Without what is unset, so that a setting new to beamtree makes no stored run stale."""
    given = {key: value for key, value in settings.items() if value not in (None, ())}
    if given["subtrees"] == "never":
        del given["subtrees"]
    return given


def _key(content: object) -> str:
    """It starts with a letter, or a spreadsheet would take 12e345 for a number."""
    text = json.dumps(content, sort_keys=True, default=asdict)
    return f"r{hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH]}"


def _text(key: str, value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.12g}"
        case NeighborSet():
            return f"{' '.join(map(str, value.beams))}:{value.limit}"
        case [] if key == "heuristics":  # the one list that is not empty by default
            return "none"
        case [*items]:
            return ",".join(_text(key, item) for item in items)
    return value if isinstance(value, str) else str(getattr(value, "name", value))
