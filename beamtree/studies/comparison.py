"""Each row against its baseline, and each method against the others."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, geometric_mean
from typing import Literal, TypeAlias, TypeVar

from beamtree.bnb.limits import Limits, Status, proves
from beamtree.studies.records import PROBLEM_KEYS, Entry, RunRecord
from beamtree.studies.root_gap import gap_closed

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
Measure: TypeAlias = Literal["seconds", "cpu_seconds", "nodes"]  # fields of a RunRecord

SECONDS_SHIFT = 1.0
NODES_SHIFT = 100.0
SHORTEST_SECONDS = 0.25  # differences under this are mostly noise
SHIFTS: dict[Measure, float] = {
    "seconds": SECONDS_SHIFT,
    "cpu_seconds": SECONDS_SHIFT,
    "nodes": NODES_SHIFT,
}


@dataclass(frozen=True)
class ComparedRun:
    entry: Entry
    baseline: Entry
    contradicted_by: Entry | None = None  # a run whose plan is better than this one proved possible
    best_objective: float | None = None  # of all runs on the problem
    horizon: float | None = None  # the seconds of the longest of them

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

    @property
    def is_best(self) -> bool:
        """Whether no run on its problem has a plan that is better by more than this run's gap."""
        if self.best_objective is None:
            return True
        gap = float(self.entry.settings.get("gap") or Limits.gap)
        own = _objective(self.entry)
        return math.isfinite(own) and proves(self.best_objective, own - gap * abs(own))

    @property
    def primal_integral(self) -> float | None:
        """The primal gap, integrated over the seconds up to the horizon.

        Berthold 2013, "Measuring the impact of primal heuristics". The gap is 1 with no plan.
        """
        outcome, best = self.entry.outcome, self.best_objective
        if not (outcome and outcome.finished) or outcome.incumbents is None or best is None:
            return None
        times = [0.0, *(time for time, _ in outcome.incumbents), self.horizon or 0.0]
        gaps = [1.0, *(_primal_gap(objective, best) for _, objective in outcome.incumbents)]
        spans = (max(end - begin, 0) for begin, end in pairwise(times))
        return sum(gap * span for gap, span in zip(gaps, spans, strict=True))

    @property
    def start_gap(self) -> float | None:
        """How much worse the start is than the best plan, in percent."""
        outcome, best = self.entry.outcome, self.best_objective
        if outcome is None or outcome.start_objective is None or not best:
            return None
        return 100 * (outcome.start_objective - best) / abs(best)

    def cost(self, measure: Measure) -> float | None:
        """What it took to solve the problem, if the run did."""
        return getattr(self.entry.outcome, measure) if self.solved else None

    def ratio(self, measure: Measure) -> float | None:
        """To the baseline, if both runs were solved."""
        own, base = self.cost(measure), ComparedRun(self.baseline, self.baseline).cost(measure)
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
    kind: str  # "IMRT" or "SBRT" in a study that has both, and else empty
    is_baseline: bool  # on all its problems
    primal_integral: float | None  # these two are plain means, in seconds
    seconds_to_best: float | None


@dataclass(frozen=True)
class Profile:
    """A step curve: `shares[i]` of the study's problems took at most `ratios[i]` × the best."""

    method: str
    ratios: tuple[float, ...]  # ascending, from 1; empty if it solved none
    shares: tuple[float, ...]  # 0 to 1
    measure: Measure = "seconds"
    label: str = ""


def compared(entries: Sequence[Entry]) -> list[ComparedRun]:
    """A problem's baseline is its first run without heuristics, or else its first run."""
    rivals = _grouped(entries, lambda entry: entry.unseeded)
    best = {problem: min(own, key=_objective) for problem, own in rivals.items()}
    witness = {id(e): best[e.unseeded] for e in entries if _contradicts(best[e.unseeded], e)}
    baselines: dict[tuple[str, ...], Entry] = {}
    for entry in sorted(entries, key=lambda entry: (id(entry) in witness, not entry.is_plain)):
        baselines.setdefault(entry.problem, entry)
    ends = {
        problem: max(_known(each.outcome.seconds for each in own if each.outcome), default=None)
        for problem, own in rivals.items()
    }
    objectives = {key: e.outcome.objective if e.outcome else None for key, e in best.items()}
    return [
        ComparedRun(
            e, baselines[e.problem], witness.get(id(e)), objectives[e.unseeded], ends[e.unseeded]
        )
        for e in entries
    ]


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


def summaries(rows: Sequence[ComparedRun]) -> list[Summary]:
    return [_summary(*names, own) for names, own in _by_method(rows).items()]


def labels(rows: Sequence[ComparedRun]) -> list[str]:
    """Each row's method, less what it shares with the first. The ideal plan has none."""
    known = {id(row): label for (_, label, _), own in _by_method(rows).items() for row in own}
    return [known.get(id(row), "") for row in rows]


def profiles(rows: Sequence[ComparedRun], measure: Measure = "seconds") -> list[Profile]:
    """Dolan and Moré's performance profiles.

    So that no method wins by doing less, a run counts only if its plan is as good as any other's,
    and a problem that a method did not run on counts against it. IMRT and SBRT are counted apart.
    """
    least = 0.0 if measure == "nodes" else SHORTEST_SECONDS
    methods = _by_method(rows)
    costs = {
        id(row): max(cost, least) for row in rows if (cost := row.cost(measure)) and row.is_best
    }
    best: dict[tuple[str, ...], float] = defaultdict(lambda: math.inf)
    problems = defaultdict(set)
    for (_, _, kind), own in methods.items():
        for row in own:
            best[row.entry.problem] = min(best[row.entry.problem], costs.get(id(row), math.inf))
            problems[kind].add(row.entry.problem)
    found = []
    for (method, label, kind), own in methods.items():
        ratios = sorted(costs[id(row)] / best[row.entry.problem] for row in own if id(row) in costs)
        total = max(len(problems[kind]), len(own))
        steps = {ratio: count / total for count, ratio in enumerate(ratios, 1)}
        found.append(Profile(method, tuple(steps), tuple(steps.values()), measure, label))
    return found


def _primal_gap(objective: float, best: float) -> float:
    if objective * best < 0:
        return 1.0
    return abs(objective - best) / (max(abs(objective), abs(best)) or 1.0)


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


def _by_method(rows: Sequence[ComparedRun]) -> dict[tuple[str, str, str], list[ComparedRun]]:
    """By each method's name, label and kind. SBRT's trees are too unlike IMRT's to share a mean."""
    searches = [row for row in rows if not row.entry.is_ideal]
    keys = [key for key in varied([row.entry for row in rows]) if key not in PROBLEM_KEYS]

    def name(row: ComparedRun) -> str:
        texts = ((key, row.entry.settings.get(key)) for key in keys)
        return "; ".join(f"{key} {text}" for key, text in texts if text) or "plain"

    def label(row: ComparedRun) -> str:
        own, first = row.entry.settings, searches[0].baseline.settings
        differing = [key for key in keys if key in own and own[key] != first.get(key, "")]
        return "; ".join(f"{key} {own[key] or 'none'}" for key in differing) or name(row)

    kinds = _grouped(searches, lambda row: "SBRT" if row.entry.settings["sbrt"] else "IMRT")
    found = {}
    for kind, of_kind in kinds.items():
        shown, prefix = (kind, f"{kind}: ") if len(kinds) > 1 else ("", "")
        for method, own in _grouped(of_kind, name).items():
            found[prefix + method, prefix + label(own[0]), shown] = own
    return found


def _summary(method: str, label: str, kind: str, rows: Sequence[ComparedRun]) -> Summary:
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
        kind=kind,
        is_baseline=all(row.is_baseline for row in rows),
        primal_integral=_plain_mean(row.primal_integral for row in rows),
        seconds_to_best=_plain_mean(outcome.seconds_to_best for outcome in counted),
    )


def _mean(outcomes: Iterable[RunRecord | None], measure: Measure) -> float | None:
    values = _known(getattr(each, measure, None) for each in outcomes)
    return shifted_geometric_mean(values, SHIFTS[measure])


def _ratio(rows: Sequence[ComparedRun], measure: Measure) -> float | None:
    pairs = [row for row in rows if row.ratio(measure) is not None]
    own = _mean((row.entry.outcome for row in pairs), measure)
    base = _mean((row.baseline.outcome for row in pairs), measure)
    return own / base if own and base else None


def _spread(rows: Sequence[ComparedRun]) -> float | None:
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
