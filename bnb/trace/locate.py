"""Follows a known solution down a search tree, to the step that rules it out."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import StrEnum

from beamtree.bnb.arrays import Floats
from beamtree.bnb.bounder import Solution
from beamtree.bnb.events import (
    ROWS,
    RUNNERS_UP,
    CutAdded,
    Event,
    Fate,
    NewIncumbent,
    NodeDone,
    Restarted,
)
from beamtree.bnb.io.text import row_text
from beamtree.bnb.limits import proves
from beamtree.bnb.rows import TOLERANCE, Cut, Row
from beamtree.bnb.tree import Child

_MOST_TERMS = 12


class Outcome(StrEnum):
    PLAN = "plan"  # it is the best plan
    OPEN = "open"  # an open node holds it
    ROW = "row"  # it breaks a row of the problem
    CUT = "cut"
    FIXING = "fixing"
    BRANCH = "branch"  # no child holds it
    PRUNED = "pruned"  # by its node's bound
    EXCLUDED = "excluded"  # with its node, by a heuristic rule
    INFEASIBLE = "infeasible"  # as its node is
    SOLVED = "solved"  # its node's best plan was found, and it has no better
    BOUND = "bound"  # its node's bound lies above its known objective


@dataclass(frozen=True)
class Location:
    """What became of a set of binaries."""

    outcome: Outcome
    node: int  # 0 if it happened at no node
    source: str  # the plug-in that did it, if one did
    text: str

    def __str__(self) -> str:
        return self.text


class SolutionTracker:
    """An observer. `loss` is set once no node holds the set any more.

    Children may overlap, so several nodes can hold it. Without `x`, cuts on x are passed over.
    """

    def __init__(
        self, selected: Collection[int], rows: Iterable[Row], x: Floats | None = None
    ) -> None:
        self._selected = frozenset(selected)
        self._x = x
        self._holders = {1}
        self._local_cuts: dict[int, Location] = {}
        self.loss: Location | None = None
        if row := next(filter(self._breaks, rows), None):
            text = f"it breaks the {_title(row, 'row')}: {row_text(row, _MOST_TERMS)}"
            self._lose(Location(Outcome.ROW, 0, "", text))

    @property
    def waiting(self) -> Location:
        """Where the set is, while there is no `loss`."""
        node = min(self._holders)
        return Location(Outcome.OPEN, node, "", f"it is not ruled out: open node {node} holds it")

    def __call__(self, event: Event) -> None:
        if isinstance(event, Restarted):
            if not (self.loss and self.loss.outcome in (Outcome.ROW, Outcome.CUT)):
                self.loss, self._holders, self._local_cuts = None, {1}, {}
        elif isinstance(event, NodeDone) and event.id in self._holders:
            self._visit(event)
        elif isinstance(event, CutAdded) and (loss := self.lost_to(event)):
            if event.cut.local:
                self._local_cuts.setdefault(event.node, loss)  # judged with the node's fixings
            else:
                self._lose(loss)

    def holds(self, node: NodeDone) -> bool:
        """Whether this node, not yet seen, has the set even after its fixings and cuts."""
        return node.id in self._holders and self._lost_inside(node) is None

    def lost_to(self, added: CutAdded) -> Location | None:
        """The loss, if the set breaks this cut, wherever that may hold."""
        cut = added.cut
        if not self._breaks(cut):
            return None
        scope = "local" if cut.local else "global"
        where = f" at node {added.node}" if added.node else ""
        text = (
            f"it breaks the {scope} {_title(cut, 'cut')} that {added.source!r} added{where}: "
            f"{row_text(cut, _MOST_TERMS)}, by {self._violation(cut):.4g}"
        )
        return Location(Outcome.CUT, added.node, added.source, text)

    def _visit(self, node: NodeDone) -> None:
        loss = self._lost_inside(node)
        if loss is None and node.fate is Fate.OPEN:
            return
        self._holders.remove(node.id)
        if loss is None:
            self._holders.update(number for number, child in node.children if self._fits(child))
        if not self._holders:
            self._lose(loss or _lost_to_fate(node))

    def _lost_inside(self, node: NodeDone) -> Location | None:
        cut = self._local_cuts.get(node.id)
        for binary, value, reason in node.fixings:
            if (binary in self._selected) != value:
                if cut and reason == ROWS:
                    return cut
                # Events do not say which came first, and the later may rest on the earlier.
                also = f"; also, {cut}" if cut else ""
                text = f"{reason!r} fixed y{binary + 1} to {value} at node {node.id}{also}"
                return Location(Outcome.FIXING, node.id, reason, text)
        return cut

    def _lose(self, loss: Location) -> None:
        self._holders.clear()
        self.loss = self.loss or loss

    def _fits(self, child: Child) -> bool:
        return (
            self._selected.issuperset(child.on)
            and self._selected.isdisjoint(child.off)
            and not any(map(self._breaks, child.rows))
            and all(len(self._selected.intersection(of)) <= most for of, most in child.counts)
        )

    def _breaks(self, row: Row) -> bool:
        if not row.x:
            return self._violation(row) > TOLERANCE * min(row.units[0], 1.0)
        if self._x is None:
            return False
        # An x from an LP solver meets its limits only to a tolerance that grows with their size.
        at, by = row.x_terms
        return self._violation(row) > TOLERANCE * max(1.0, float(abs(by) @ abs(self._x[at])))

    def _violation(self, row: Row) -> float:
        activity = sum(value for binary, value in row.y.items() if binary in self._selected)
        if self._x is not None:
            activity += float(self._x[row.x_terms[0]] @ row.x_terms[1])
        return max(row.lower - activity, activity - row.upper)


def _title(row: Row, noun: str) -> str:
    if not isinstance(row, Cut):
        return noun
    return ("" if row.valid else "heuristic ") + noun + (f" {row.name!r}" if row.name else "")


def _lost_to_fate(node: NodeDone) -> Location:
    by = f" by {node.reason!r}" if node.reason else ""
    bound = f"{node.bound:.7g}"
    match node.fate:
        case Fate.PRUNED:
            outcome, what = Outcome.PRUNED, f"was pruned{by} with the bound {bound}"
        case Fate.EXCLUDED:
            outcome, what = Outcome.EXCLUDED, f"was excluded{by} under a heuristic rule"
        case Fate.INFEASIBLE:
            outcome, what = Outcome.INFEASIBLE, f"was found infeasible{by}"
        case Fate.BRANCHED if node.reason != RUNNERS_UP:
            outcome, what = Outcome.BRANCH, f"was split{by} into children that all leave it out"
        case Fate.BRANCHED:
            outcome, what = Outcome.SOLVED, f"was solved at {bound}, and it gives that same plan"
        case _:
            outcome, what = Outcome.SOLVED, f"was solved outright: no set there beats {bound}"
    return Location(outcome, node.id, node.reason, f"node {node.id} held it, and {what}")


# These may drop a feasible solution, once the search has one as good.
_BY_BOUND = (Outcome.FIXING, Outcome.PRUNED, Outcome.SOLVED)


class DebugSolution:
    """An observer. `fault` is the first step that wrongly loses the solution, if one does.

    It must see the search from its root. For a resumed one, pass it the trace's events first.
    """

    name = "debug-solution"

    def __init__(self, solution: Solution, rows: Iterable[Row], gap: float = 0.0) -> None:
        """`rows` are the space's, and `gap` is the search's."""
        self._objective = solution.objective
        self._gap = gap
        self._follower = SolutionTracker(solution.selected, rows, solution.x)
        self._incumbent = math.inf
        self.fault: Location | None = self._follower.loss

    @property
    def summary(self) -> str:
        if self.fault:
            return f"The known solution was lost: {self.fault}."
        if loss := self._follower.loss:
            return f"No step lost the known solution before one as good was found; then {loss}."
        return f"No step has lost the known solution, and {self._follower.waiting}."

    def __call__(self, event: Event) -> None:
        if isinstance(event, NewIncumbent):
            self._incumbent = event.solution.objective
        elif isinstance(event, Restarted):
            self._incumbent = math.inf
            self._follower(event)
        elif self.fault is None:
            self.fault = self._invalid(event) or self._lost_too_soon(event)

    def _invalid(self, event: Event) -> Location | None:
        """A cut or a bound that is wrong, whatever the incumbent."""
        if isinstance(event, CutAdded) and not event.cut.local:
            return self._follower.lost_to(event)
        if (
            isinstance(event, NodeDone)
            and self._follower.holds(event)
            and math.isfinite(event.bound)
            and not proves(self._objective, event.bound)
        ):
            source = event.bound_source or (event.reason if event.fate is Fate.PRUNED else "")
            text = (
                f"node {event.id} held it, but {repr(source) if source else 'its relaxation'} "
                f"gave the bound {event.bound:.9g}, above its objective {self._objective:.9g}"
            )
            return Location(Outcome.BOUND, event.id, source, text)
        return None

    def _lost_too_soon(self, event: Event) -> Location | None:
        self._follower(event)
        loss = self._follower.loss
        return None if loss and loss.outcome in _BY_BOUND and self._is_matched() else loss

    def _is_matched(self) -> bool:
        if math.isinf(self._incumbent):
            return False
        cutoff = self._incumbent - self._gap * abs(self._incumbent)
        return proves(self._objective, cutoff)
