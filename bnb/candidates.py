"""What heuristics propose: sets of binaries to solve, and neighborhoods to search beside the tree.

Neither is part of the tree or of its proof. They share the bounder's batches with its nodes.
"""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, check_binary, count
from beamtree.bnb.bounder import Relaxation, Solution, Space, Work
from beamtree.bnb.events import Fate
from beamtree.bnb.plugins.api import Heuristic, Neighborhood, NodeView
from beamtree.bnb.plugins.calls import guarded
from beamtree.bnb.plugins.propagation import Closure, tightened
from beamtree.bnb.plugins.rules import complete_node
from beamtree.bnb.state import State
from beamtree.bnb.tree import Node

# A neighborhood is searched only while so many nodes are open, since a small tree is soon through
# anyway. It may then take as many tasks as the tree does, and save up a few batches of them.
_LARGE_TREE = 256
_MOST_CREDIT = 64
_CHILDREN = 3  # binaries that are tried on before the rest of a part is bounded again
_REMEMBERED_SETS = 1024


@dataclass(eq=False)
class LocalSearch:
    """A neighborhood that is being searched."""

    name: str
    center: Solution | None  # the incumbent when it was proposed
    waiting: deque["Candidate"] = field(default_factory=deque)
    undecided: int = 0


class Candidate(NamedTuple):
    node: Node  # with the id 0
    source: str  # who proposed it,
    origin: int  # and at which node
    part_of: LocalSearch | None = None  # only then may it have free binaries


class Candidates:
    def __init__(
        self,
        space: Space,
        state: State,
        heuristics: Sequence[Heuristic[Any]],
        allows: Callable[[Sequence[int]], bool],
        note: Callable[[str], None],
    ) -> None:
        self.waiting: deque[Candidate] = deque()
        self.takes_neighborhoods = True
        self._space, self._state, self._allows, self._note = space, state, allows, note
        self._guards = guarded(heuristics, "heuristic", state.statistics)
        self._seen: set[tuple[int, ...]] = set()
        self._searches: dict[str, LocalSearch] = {}  # each heuristic's latest
        self._credit = 0
        self._bounds: dict[bytes, Relaxation] = {}  # of complete sets, by their fixings

    @property
    def is_searching(self) -> bool:
        """Whether parts of a neighborhood are being taken."""
        is_large = len(self._state.open) >= _LARGE_TREE
        return is_large and any(search.waiting for search in self._searches.values())

    def forget(self) -> None:
        """After a restart, a set that was no better than the incumbent may be."""
        self._seen.clear()
        for source in list(self._searches):
            self._give_up(source)
        self.waiting.clear()

    def gather(self, node: Node, view: NodeView) -> None:
        """Call the heuristics at a bounded node."""
        for guard in self._guards:
            for proposal in guard.call(view, node.id, self._checked):
                if not isinstance(proposal, Neighborhood):
                    self.propose(proposal, guard.name, node)
                elif self.takes_neighborhoods:
                    self._begin(proposal, guard.name, node)

    def propose(self, selected: tuple[int, ...], source: str, near: Node | None = None) -> None:
        if selected in self._seen:
            return
        self._seen.add(selected)
        node = complete_node(self._space, selected)
        if node and self._allows(selected):
            node.warm = near.warm if near else None
            self.waiting.append(Candidate(node, source, near.id if near else 0))

    def take(self) -> Candidate | None:
        """The next to bound, or None if it is the turn of a node of the tree."""
        candidate = self._next()
        self._state.statistics.candidates += candidate is not None
        return candidate

    def _next(self) -> Candidate | None:
        if self.waiting:
            return self.waiting.popleft()
        for search in self._searches.values():
            if search.waiting and self._credit > 0:
                self._credit -= 1
                return search.waiting.popleft()
        if self._searches and len(self._state.open) >= _LARGE_TREE:
            self._credit = min(self._credit + 1, _MOST_CREDIT)
        return None

    def remember(self, candidate: Candidate, relaxation: Relaxation) -> None:
        """Keep a set's bound, since the tree mostly comes to that set too. Such sets are dear."""
        node = candidate.node
        if not (node.rows or count(node.fixed, FREE)):  # with rows, it may not hold elsewhere
            if len(self._bounds) >= _REMEMBERED_SETS:
                del self._bounds[next(iter(self._bounds))]
            self._bounds[node.fixed.tobytes()] = Relaxation(
                relaxation.bound, proof=relaxation.proof
            )

    def recall(self, fixed: Fixings) -> Relaxation | None:
        """An earlier bound on this very set, if it reaches the cutoff."""
        known = self._bounds.get(fixed.tobytes())
        return known if known and known.bound >= self._state.incumbents.cutoff else None

    def split(self, part: Candidate, relaxation: Relaxation, work: Work) -> None:
        """Of a part that is not decided, try the likeliest binaries on, and the rest without."""
        node, fixed = part.node, part.node.fixed.copy()
        assert relaxation.y is not None
        if relaxation.bound_if is not None:
            reached = (relaxation.bound_if >= self._state.incumbents.cutoff) & (fixed == FREE)
            fixed[reached[OFF]], fixed[reached[ON]] = ON, OFF
        free = (fixed == FREE).nonzero()[0]
        for binary in free[np.argsort(-relaxation.y[free], kind="stable")[:_CHILDREN]].tolist():
            fixed[binary] = ON
            self._add(part, fixed, node)
            fixed[binary] = OFF
        self._add(part, fixed, node)
        self._count_as_done(part, work)

    def close(self, candidate: Candidate, closure: Closure, work: Work) -> None:
        is_decided = closure.fate is Fate.PLAN or closure.bound >= self._state.incumbents.cutoff
        if candidate.part_of and not is_decided:  # so nothing can be said of the whole
            candidate.part_of.center = None
        self._count_as_done(candidate, work)

    def _count_as_done(self, candidate: Candidate, work: Work) -> None:
        """After a neighborhood's last part, say so if nothing in it was better."""
        state, search = self._state, candidate.part_of
        state.statistics.candidate_work = state.statistics.candidate_work.plus(work)
        if search is None:
            return
        search.undecided -= 1
        if search.undecided or self._searches.get(candidate.source) is not search:
            return
        del self._searches[candidate.source]
        if (best := search.center) and best is state.incumbents.best:
            state.local_optimum = best, f"No {search.name} improves the plan {best.objective:.7g}."
            self._note(state.local_optimum[1])

    def _give_up(self, source: str) -> None:
        """Its parts refer back to it, and would keep their warm starts and the model alive."""
        if search := self._searches.pop(source, None):
            search.waiting.clear()

    def _begin(self, neighborhood: Neighborhood, source: str, near: Node) -> None:
        search = LocalSearch(neighborhood.name, self._state.incumbents.best)
        self._give_up(source)
        self._searches[source] = search
        root = self._space.fixed
        for child in neighborhood.parts:
            if (root[list(child.on)] != OFF).all() and (root[list(child.off)] != ON).all():
                node = Node(0, root, rows=child.all_rows, bound=self._space.lowest, warm=near.warm)
                self._add(Candidate(node, source, near.id, search), child.applied_to(root), node)

    def _add(self, parent: Candidate, fixed: Fixings, above: Node) -> None:
        search = parent.part_of
        if search is None or self._searches.get(parent.source) is not search:
            return  # a newer one has taken its place
        own = tightened(self._space.rows + above.rows, fixed)
        if own is not None and (count(own, FREE) or self._allows(own.nonzero()[0].tolist())):
            node = Node(0, own, rows=above.rows, bound=above.bound, warm=above.warm)
            search.waiting.append(parent._replace(node=node))
            search.undecided += 1

    def _checked(self, answer: Iterable[Any] | None) -> list[tuple[int, ...] | Neighborhood]:
        proposals: list[tuple[int, ...] | Neighborhood] = []
        for item in () if answer is None else answer:
            if isinstance(item, Neighborhood):
                for child in item.parts:
                    child.applied_to(np.full(self._space.size, FREE, np.int8))
                proposals.append(item)
            else:
                proposals.append(selected := tuple(sorted(set(map(operator.index, item)))))
                for index in selected:
                    check_binary(index, self._space.size)
        return proposals
