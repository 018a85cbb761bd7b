"""Each row against its baseline, and each method against the others."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean, geometric_mean
from typing import Literal, TypeAlias, TypeVar

from beamtree.bnb.limits import Limits, Status, proves
from beamtree.studies.records import PROBLEM_KEYS, Entry, Outcome
from beamtree.studies.root_gap import gap_closed

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
Measure: TypeAlias = Literal["seconds", "cpu_seconds", "nodes"]  # fields of an Outcome

SECONDS_SHIFT = 1.0
NODES_SHIFT = 100.0
SHIFTS: dict[Measure, float] = {
    "seconds": SECONDS_SHIFT,
    "cpu_seconds": SECONDS_SHIFT,
    "nodes": NODES_SHIFT,
}


@dataclass(frozen=True)
class Row:
    entry: Entry
    baseline: Entry
    contradicted_by: Entry | None = None  # a run whose plan is better than this one proved possible

    @property
    def is_baseline(self) -> bool:
        return self.entry is self.baseline

    @property
    def solved(self) -> bool:
        return self.entry.solved and not self.contradicted_by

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
        ratio = self.ratio("seconds")
        return None if ratio is None else 100 * (1 - ratio)

    @property
    def gap_closed(self) -> float | None:
        """The percent of the exact root gap that the run's families of cuts close."""
        own, base = self.entry.outcome, self.baseline.outcome
        if own is None or self.contradicted_by:
            return None
        plans = [own] if own.restricted or base is None else [own, base]
        best = min((each.objective for each in plans if each.objective is not None), default=None)
        return gap_closed(own.root_lp, own.root_lp_with_cuts, best)

    def cost(self, measure: Measure) -> float | None:
        """What it took to solve the problem, if the run did."""
        return getattr(self.entry.outcome, measure) if self.solved else None

    def ratio(self, measure: Measure) -> float | None:
        """To the baseline, if both runs were solved."""
        own, base = self.cost(measure), Row(self.baseline, self.baseline).cost(measure)
        return None if own is None or not base else own / base


@dataclass(frozen=True)
class Summary:
    """One method over all its problems. The means take in runs that hit a limit, as they stood."""

    method: str
    runs: int
    solved: int
    limited: int  # runs that hit a limit: with any, the means are too low
    seconds: float | None  # these two, and cpu_seconds, are shifted geometric means
    nodes: float | None
    time_ratio: float | None  # of such means, to the baselines', on the problems that both solved
    worst_gap: float | None  # to a baseline, in percent
    cpu_seconds: float | None
    cpu_ratio: float | None
    node_ratio: float | None
    node_spread: float | None  # most nodes over fewest among a problem's seeds: the geometric mean
    worst_final_gap: float | None  # of the runs at a limit
    cuts: float | None  # these two are plain means
    gap_closed: float | None
    label: str  # the method, less what it shares with the first


@dataclass(frozen=True)
class Profile:
    """A step curve: `shares[i]` of the method's problems took at most `ratios[i]` × the best."""

    method: str
    ratios: tuple[float, ...]  # ascending, from 1; empty if it solved none
    shares: tuple[float, ...]  # 0 to 1
    measure: Measure = "seconds"
    label: str = ""


def compared(entries: Sequence[Entry]) -> list[Row]:
    """A problem's baseline is its first run without heuristics, or else its first run."""
    rivals = _grouped(entries, lambda entry: entry.unseeded)
    best = {problem: min(own, key=_objective) for problem, own in rivals.items()}
    witness = {id(e): best[e.unseeded] for e in entries if _contradicts(best[e.unseeded], e)}
    baselines: dict[tuple[str, ...], Entry] = {}
    for entry in sorted(entries, key=lambda entry: (id(entry) in witness, not entry.is_plain)):
        baselines.setdefault(entry.problem, entry)
    return [Row(entry, baselines[entry.problem], witness.get(id(entry))) for entry in entries]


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
    return [_summary(*names, own) for names, own in _by_method(rows).items()]


def labels(rows: Sequence[Row]) -> list[str]:
    """Each row's method, less what it shares with the first. The ideal plan has none."""
    known = {id(row): label for (_, label), own in _by_method(rows).items() for row in own}
    return [known.get(id(row), "") for row in rows]


def profiles(rows: Sequence[Row], measure: Measure = "seconds") -> list[Profile]:
    """Dolan and Moré's performance profiles."""
    best: dict[tuple[str, ...], float] = defaultdict(lambda: math.inf)
    for row in rows:
        if cost := row.cost(measure):
            best[row.entry.problem] = min(best[row.entry.problem], cost)
    found = []
    for (method, label), own in _by_method(rows).items():
        costs = [(row.cost(measure), best[row.entry.problem]) for row in own]
        ratios = sorted(cost / least for cost, least in costs if cost)
        steps = {ratio: count / len(own) for count, ratio in enumerate(ratios, 1)}
        found.append(Profile(method, tuple(steps), tuple(steps.values()), measure, label))
    return found


def _objective(entry: Entry) -> float:
    outcome = entry.outcome
    return math.inf if outcome is None or outcome.objective is None else outcome.objective


def _contradicts(witness: Entry, entry: Entry) -> bool:
    """Whether the one has a plan that the other, under no heuristic, proved impossible."""
    outcome, objective = entry.outcome, _objective(witness)
    if outcome is None or outcome.restricted or math.isinf(objective):
        return False
    bound = outcome.bound
    if bound is None and outcome.status is Status.OPTIMAL:  # an outcome may lack its bound
        gap = float(entry.settings.get("gap") or Limits.gap)
        bound = _objective(entry) - gap * abs(_objective(entry))
    return outcome.status is Status.INFEASIBLE or not (bound is None or proves(objective, bound))


def _by_method(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    """By each method's name and label."""
    searches = [row for row in rows if not row.entry.is_ideal]
    keys = [key for key in varied([row.entry for row in rows]) if key not in PROBLEM_KEYS]

    def name(row: Row) -> str:
        texts = ((key, row.entry.settings.get(key)) for key in keys)
        return "; ".join(f"{key} {text}" for key, text in texts if text) or "plain"

    def label(row: Row) -> str:
        own, first = row.entry.settings, searches[0].baseline.settings
        differing = [key for key in keys if key in own and own[key] != first.get(key, "")]
        return "; ".join(f"{key} {own[key] or 'none'}" for key in differing) or name(row)

    return {(method, label(own[0])): own for method, own in _grouped(searches, name).items()}


def _summary(method: str, label: str, rows: Sequence[Row]) -> Summary:
    ended = [row.entry.outcome for row in rows if row.entry.outcome]
    counted = [outcome for outcome in ended if outcome.solved or outcome.limited]
    return Summary(
        method,
        runs=len(rows),
        solved=sum(row.solved for row in rows),
        limited=sum(outcome.limited for outcome in ended),
        seconds=_mean(counted, "seconds"),
        nodes=_mean(counted, "nodes"),
        time_ratio=_ratio(rows, "seconds"),
        worst_gap=max(_known(row.gap for row in rows), default=None),
        cpu_seconds=_mean(counted, "cpu_seconds"),
        cpu_ratio=_ratio(rows, "cpu_seconds"),
        node_ratio=_ratio(rows, "nodes"),
        node_spread=_spread(rows),
        worst_final_gap=max(_known(outcome.final_gap for outcome in ended), default=None),
        cuts=_plain_mean(outcome.cuts_added for outcome in counted),
        gap_closed=_plain_mean(row.gap_closed for row in rows),
        label=label,
    )


def _mean(outcomes: Iterable[Outcome | None], measure: Measure) -> float | None:
    values = _known(getattr(each, measure, None) for each in outcomes)
    return shifted_geometric_mean(values, SHIFTS[measure])


def _ratio(rows: Sequence[Row], measure: Measure) -> float | None:
    pairs = [row for row in rows if row.ratio(measure) is not None]
    own = _mean((row.entry.outcome for row in pairs), measure)
    base = _mean((row.baseline.outcome for row in pairs), measure)
    return own / base if own and base else None


def _spread(rows: Sequence[Row]) -> float | None:
    repeats = _grouped(rows, lambda row: row.entry.unseeded).values()
    counts = [_known(row.cost("nodes") or None for row in own) for own in repeats]
    spreads = [max(nodes) / min(nodes) for nodes in counts if len(nodes) > 1]
    return geometric_mean(spreads) if spreads else None


def _plain_mean(values: Iterable[float | None]) -> float | None:
    return fmean(known) if (known := _known(values)) else None


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def _grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups
