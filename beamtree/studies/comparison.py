"""Each row against its baseline, and each method against the others."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from beamtree.studies.records import PROBLEM_KEYS, Entry, Outcome

SECONDS_SHIFT = 1.0
NODES_SHIFT = 100.0


@dataclass(frozen=True)
class Row:
    entry: Entry
    baseline: Entry

    @property
    def is_baseline(self) -> bool:
        return self.entry is self.baseline

    @property
    def gap(self) -> float | None:
        """How much worse the plan is than the baseline's proved optimum, in percent."""
        own, base = self.entry.outcome, self.baseline.outcome
        if not (own and base and base.solved and base.objective) or own.objective is None:
            return None
        return 100 * (own.objective - base.objective) / abs(base.objective)

    @property
    def time_reduction(self) -> float | None:
        """In percent, if both runs were solved."""
        own, base = _solved_seconds(self.entry), _solved_seconds(self.baseline)
        return None if own is None or not base else 100 * (1 - own / base)


@dataclass(frozen=True)
class Summary:
    """One method over all its problems. The means take in runs that hit a limit, as they stood."""

    method: str
    runs: int
    solved: int
    limited: int  # runs that hit a limit: with any, the means are too low
    seconds: float | None  # these two are shifted geometric means
    nodes: float | None
    time_ratio: float | None  # of such means, to the baselines', on the problems that both solved
    worst_gap: float | None  # to a baseline, in percent


@dataclass(frozen=True)
class Profile:
    """A step curve: `shares[i]` of the method's problems took at most `ratios[i]` × the best."""

    method: str
    ratios: tuple[float, ...]  # ascending, from 1; empty if it solved none
    shares: tuple[float, ...]  # 0 to 1


def compared(entries: Sequence[Entry]) -> list[Row]:
    """A problem's baseline is its first run without heuristics, or else its first run."""
    baselines: dict[tuple[str, ...], Entry] = {}
    for entry in sorted(entries, key=lambda entry: not entry.is_plain):
        baselines.setdefault(entry.problem, entry)
    return [Row(entry, baselines[entry.problem]) for entry in entries]


def varied(entries: Sequence[Entry]) -> list[str]:
    """The settings that differ between searches. One that plays no part in a run is absent."""
    values: dict[str, set[str]] = defaultdict(set)
    for entry in entries:
        for key, value in {} if entry.is_ideal else entry.settings.items():
            values[key].add(value)
    return [key for key, seen in values.items() if len(seen) > 1]


def shifted_geometric_mean(values: Sequence[float], shift: float) -> float | None:
    if not values:
        return None
    return shift * math.expm1(fmean(math.log1p(value / shift) for value in values))


def summaries(rows: Sequence[Row]) -> list[Summary]:
    return [_summary(method, own) for method, own in _by_method(rows).items()]


def profiles(rows: Sequence[Row]) -> list[Profile]:
    """Dolan and Moré's performance profiles, of time."""
    best: dict[tuple[str, ...], float] = defaultdict(lambda: math.inf)
    for row in rows:
        if seconds := _solved_seconds(row.entry):
            best[row.entry.problem] = min(best[row.entry.problem], seconds)
    found = []
    for method, own in _by_method(rows).items():
        times = [(_solved_seconds(row.entry), best[row.entry.problem]) for row in own]
        ratios = sorted(seconds / least for seconds, least in times if seconds)
        steps = {ratio: count / len(own) for count, ratio in enumerate(ratios, 1)}
        found.append(Profile(method, tuple(steps), tuple(steps.values())))
    return found


def _by_method(rows: Sequence[Row]) -> dict[str, list[Row]]:
    keys = [key for key in varied([row.entry for row in rows]) if key not in PROBLEM_KEYS]
    groups = defaultdict(list)
    for row in rows:
        if not row.entry.is_ideal:
            words = [f"{key} {text}" for key in keys if (text := row.entry.settings.get(key))]
            groups["; ".join(words) or "plain"].append(row)
    return groups


def _summary(method: str, rows: Sequence[Row]) -> Summary:
    ended = [row.entry.outcome for row in rows if row.entry.outcome]
    counted = [outcome for outcome in ended if outcome.solved or outcome.limited]
    pairs = [row for row in rows if row.time_reduction is not None]
    own = _mean_seconds([row.entry.outcome for row in pairs])
    base = _mean_seconds([row.baseline.outcome for row in pairs])
    return Summary(
        method,
        runs=len(rows),
        solved=sum(outcome.solved for outcome in ended),
        limited=sum(outcome.limited for outcome in ended),
        seconds=_mean_seconds(counted),
        nodes=shifted_geometric_mean([outcome.nodes or 0 for outcome in counted], NODES_SHIFT),
        time_ratio=own / base if own and base else None,
        worst_gap=max((row.gap for row in rows if row.gap is not None), default=None),
    )


def _mean_seconds(outcomes: Sequence[Outcome | None]) -> float | None:
    return shifted_geometric_mean([each.seconds or 0 for each in outcomes if each], SECONDS_SHIFT)


def _solved_seconds(entry: Entry) -> float | None:
    return entry.outcome.seconds if entry.outcome and entry.solved else None
