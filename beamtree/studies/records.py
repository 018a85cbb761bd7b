"""What a study remembers of each run, and the files that hold it. See docs/formats.md."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Self

from beamtree.bnb.io.serialise import Json
from beamtree.bnb.limits import Status
from beamtree.cases.checks import settle
from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write, check_format, reading
from beamtree.result import Result
from beamtree.store.result_file import RESULT_FILE, json_text, parsing

FORMAT = 1
STUDY_FILE = "study.json"
OUTCOME_FILE = "outcome.json"  # written last, so it marks a run's folder as whole
RUNS = "runs"

IDEAL = "ideal"  # in place of Nmax
PROBLEM_KEYS = ("case", "sbrt", "max_beams", "max_intensity", "require", "forbid", "seed")
HEURISTIC_KEYS = (
    "eliminate",
    "keep_top",
    "neighbor",
    "neighbor_degrees",
    "neighbor_sets",
    "no_opposed",
)

_NUMBERS: dict[object, type] = {float | None: float, int | None: int, int: int}


@dataclass(frozen=True)
class RunRecord:
    """The figures of a result, which a table can show without reading the case."""

    status: Status
    restricted: bool = False
    objective: float | None = None
    root_bound: float | None = None
    seconds: float | None = None
    nodes: int | None = None
    kept: int | None = None  # candidate beams, after elimination
    beams: tuple[int, ...] = ()
    apertures: tuple[int, ...] = ()  # under SBRT, how many each of `beams` uses
    error: str | None = None
    # A stored outcome may lack any of the rest.
    bound: float | None = None
    gap: float | None = None
    cpu_seconds: float | None = None
    lps: int | None = None
    cuts_added: int | None = None  # None if the run had no family of them
    root_lp: float | None = None  # exact, and measured apart, if the run had such a family
    root_lp_with_cuts: float | None = None
    departures: int = 0  # terms of an imported source that were replaced or left out
    broken: int = 0  # those of them that the plan breaks
    incumbents: tuple[tuple[float, float], ...] | None = None  # each one's time and objective
    start_objective: float | None = None  # if it had a start, and that had a plan
    relaxation_bound: float | None = None  # with dose-volume limits
    goals: int = 0  # the protocol's lines that are only scored
    goals_met: int | None = None

    def __post_init__(self) -> None:
        settle(self, status=Status(self.status))
        settle(self, beams=tuple(self.beams), apertures=tuple(self.apertures))
        if self.incumbents is not None:
            settle(self, incumbents=tuple((float(at), float(cost)) for at, cost in self.incumbents))
        for key in fields(self):
            kind = _NUMBERS.get(key.type)
            if kind and (value := getattr(self, key.name)) is not None:
                settle(self, **{key.name: kind(value)})

    @classmethod
    def of(cls, result: Result) -> Self:
        used = Counter(each["beam"] for each in result.plan.apertures) if result.plan else Counter()
        statistics, strategy, verdicts = result.statistics, result.strategy, result.departures
        cuts = sum(each.cuts for each in statistics.plugins.values())
        goals = [each.met for each in result.scorecard if not each.is_limit]
        return cls(
            result.status,
            result.restricted,
            result.objective,
            statistics.root_bound,
            result.seconds,
            result.nodes,
            result.problem.case.beam_count - len(result.set_up.eliminated),
            result.beams,
            tuple(used[beam] for beam in result.beams) if used else (),
            result.error,
            bound=result.bound,
            gap=result.gap,
            lps=statistics.work.lps + statistics.candidate_work.lps,
            cuts_added=cuts if cuts or strategy.cuts or strategy.separators else None,
            departures=len(verdicts),
            broken=sum(each.holds is False for each in verdicts),
            relaxation_bound=result.relaxation_bound,
            goals=len(goals),
            goals_met=sum(goals) if goals else None,
            start_objective=result.set_up.start_objective,
            incumbents=tuple(statistics.objectives) if result.problem.max_beams else None,
        )

    @property
    def finished(self) -> bool:
        """Running it again would bring nothing new."""
        return self.status not in (Status.INTERRUPTED, Status.ERROR)

    @property
    def limited(self) -> bool:
        return self.status in (Status.TIME_LIMIT, Status.NODE_LIMIT)

    @property
    def final_gap(self) -> float | None:
        """In percent, of a run at a limit. It is infinite if there is no plan."""
        if not self.limited:
            return None
        return math.inf if self.objective is None else self.gap and 100 * self.gap

    @property
    def seconds_to_best(self) -> float | None:
        """When the run found the plan that it ended with."""
        return self.incumbents[-1][0] if self.incumbents else None

    @property
    def solved(self) -> bool:
        """A heuristic that leaves no plan has solved nothing, however soon it says so."""
        no_plan_exists = self.status is Status.INFEASIBLE and not self.restricted
        return self.status is Status.OPTIMAL or no_plan_exists


@dataclass(frozen=True)
class Entry:
    """A row of a study."""

    key: str  # a hash of all that the run depends on, and the name of its folder
    settings: dict[str, str]  # as a person reads them; empty for none
    outcome: RunRecord | None = None  # None: not run yet

    @property
    def problem(self) -> tuple[str, ...]:
        """Rows with the same one are compared with each other."""
        return tuple(self.settings[key] for key in PROBLEM_KEYS)

    @property
    def unseeded(self) -> tuple[str, ...]:
        """Rows with the same one have the same optimum."""
        return tuple(self.settings[key] for key in PROBLEM_KEYS if key != "seed")

    @property
    def is_ideal(self) -> bool:
        return self.settings["max_beams"] == IDEAL

    @property
    def is_plain(self) -> bool:
        return not any(self.settings[key] for key in HEURISTIC_KEYS)

    @property
    def solved(self) -> bool:
        return self.outcome is not None and self.outcome.solved


def run_folder(study: Path, key: str) -> Path:
    return study / RUNS / key


def write_index(study: Path, name: str, entries: Sequence[Entry]) -> None:
    runs = [{"key": entry.key, "settings": entry.settings} for entry in entries]
    _write(study / STUDY_FILE, {"name": name, "runs": runs})


def read_index(study: Path) -> tuple[str, list[Entry]]:
    """The study's name, and its rows with whatever outcomes they have by now."""
    with _stored(study / STUDY_FILE) as data:
        entries = []
        for run in data["runs"]:
            settings = dict.fromkeys((*PROBLEM_KEYS, *HEURISTIC_KEYS), "")
            settings |= {key: str(value) for key, value in dict(run["settings"]).items()}
            if not str.isalnum(run["key"]):
                raise ValueError("a run's key is not a hash")
            entries.append(Entry(run["key"], settings, read_outcome(run_folder(study, run["key"]))))
        return str(data["name"]), entries


def write_outcome(folder: Path, outcome: RunRecord) -> None:
    _write(folder / OUTCOME_FILE, {"outcome": asdict(outcome)})


def read_outcome(folder: Path) -> RunRecord | None:
    """None if the run is missing or damaged, so that it is made again."""
    try:
        with _stored(folder / OUTCOME_FILE) as data:
            outcome = RunRecord(**data["outcome"])
    except InputError:
        return None
    return None if outcome.finished and not (folder / RESULT_FILE).is_file() else outcome


def _write(path: Path, data: Json) -> None:
    with atomic_write(path) as file:
        file.write(f"{json_text({'format': FORMAT, **data}, indent=1)}\n".encode())


@contextmanager
def _stored(path: Path) -> Iterator[Json]:
    with reading(path) as file, parsing("a study's file"):
        data = json.load(file)
        check_format(data["format"], FORMAT)
        yield data
