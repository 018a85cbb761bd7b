"""What a run has proved, in the words that the log, the report and `compare` all use."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from beamtree.bnb.limits import Status, relative_gap
from beamtree.bnb.trace.tree import Trace
from beamtree.cases.protocol import EXEMPT_VOXELS, HARD_RULES
from beamtree.log.terminal import figure, percent
from beamtree.result import Result

UNFINISHED = "unfinished"

_STATUSES: dict[str, str] = {
    Status.TIME_LIMIT: "stopped at the time limit",
    Status.NODE_LIMIT: "stopped at the node limit",
    Status.ERROR: "stopped by an error",
    Status.NO_PLAN_FOUND: "no plan found",
    UNFINISHED: "killed, or still running",
    Status.EVALUATED: "evaluated, not searched",
}
_RESTRICTIONS = {
    "neighbor": "neighbor cuts",
    "elimination": "beam elimination",
    "cost ceiling": "a ceiling on cost",
    EXEMPT_VOXELS: "a fixed choice of exempt voxels",
}


@dataclass(frozen=True)
class RunVerdict:
    """As a string, it is the status with all that qualifies it: "optimal under neighbor cuts"."""

    status: str  # a Status, or UNFINISHED
    restrictions: tuple[str, ...] = ()
    is_sbrt: bool = False
    objective: float | None = None
    unrestricted_bound: float | None = None  # holds for every plan, whatever the restrictions

    @classmethod
    def of(cls, result: Result) -> Self:
        is_sbrt = result.problem.sbrt is not None
        figures = result.objective, result.relaxation_bound
        return cls(result.status, result.restrictions, is_sbrt, *figures)

    @classmethod
    def of_trace(cls, trace: Trace) -> Self:
        status = trace.finished.status if trace.finished else UNFINISHED
        if status == Status.INFEASIBLE and EXEMPT_VOXELS in trace.restrictions:
            status = Status.NO_PLAN_FOUND
        objective = trace.incumbents[-1].solution.objective if trace.incumbents else None
        return cls(status, trace.restrictions, bool(trace.header.metadata.get("sbrt")), objective)

    def __str__(self) -> str:
        comma = "," if self.scope and self.status in _STATUSES else ""
        return f"{_STATUSES.get(self.status, self.status.replace('_', ' '))}{comma}{self.scope}"

    @property
    def opening(self) -> str:
        """The same, to begin a sentence."""
        text = str(self)
        return text[0].upper() + text[1:]

    @property
    def scope(self) -> str:
        """What the status and the bound hold for, such as " under neighbor cuts". Often empty."""
        words = [_RESTRICTIONS.get(name, f"the heuristic {name!r}") for name in self.restrictions]
        under = f" under {' and '.join(words)}" if words else ""
        return under + " for this pool of apertures" * self.is_sbrt

    @property
    def is_complete(self) -> bool:
        """Whether it searched its whole tree."""
        return self.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.NO_PLAN_FOUND)

    @property
    def tone(self) -> Literal["proved", "qualified", "failed"]:
        """Only an optimum with no qualification is "proved"."""
        if self.status in (Status.INFEASIBLE, Status.NO_PLAN_FOUND, Status.ERROR):
            return "failed"
        return "proved" if self.status == Status.OPTIMAL and not self.scope else "qualified"

    @property
    def caveats(self) -> list[str]:
        """Sentences on what is not proved."""
        if self.status == Status.EVALUATED:
            return ["The beams were given, so nothing is proved about other beam sets."]
        found = []
        if self.restrictions and self.objective is not None:
            those = "that restriction" if len(self.restrictions) == 1 else "those restrictions"
            found.append(f"The bound holds under {those} only: a better plan may exist.")
        if (bound := self.unrestricted_bound) is not None:
            gap = None if self.objective is None else relative_gap(self.objective, bound)
            rest = "" if gap is None else f", which leaves a gap of {percent(gap)}"
            found.append(f"A second bound, {figure(bound)}, holds for every plan{rest}.")
        if self.is_sbrt and self.objective is not None:
            found.append("Apertures outside the pool were not tried, and may give a better plan.")
        return found


def comparison_warnings(
    runs: Sequence[tuple[str, RunVerdict]], differences: Sequence[str]
) -> Iterator[str]:
    """Why the figures of these named runs could mislead. See `problem_differences`."""
    if differences:
        yield (
            f"The runs solve different problems: they differ in {', '.join(differences)}. "
            "A lower objective does not show a better search."
        )
    for name, verdict in runs:
        if verdict.status == Status.EVALUATED:
            yield f"{name}: {verdict}. It has no tree and no bound to compare."
        elif not verdict.is_complete:
            yield f"{name}: {verdict}. Its nodes and its time are not those of a whole search."
        if verdict.restrictions:
            scope = verdict.scope.strip()
            yield f"{name}: its bound holds only {scope}, and may lie above a real plan."


def problem_differences(first: Mapping[str, object], second: Mapping[str, object]) -> list[str]:
    """Those of two runs' settings that differ and that change what the best plan is."""
    keys = "case", "prescription", *HARD_RULES
    return [key for key in keys if (first.get(key) or None) != (second.get(key) or None)]
