"""What the search knows of a node while it works on it."""

from dataclasses import dataclass

from beamtree.bnb.bounder import Relaxation, Work
from beamtree.bnb.candidates import Candidate
from beamtree.bnb.events import Fate, NodeDone
from beamtree.bnb.rows import Row
from beamtree.bnb.tree import Child, Node


@dataclass(slots=True, eq=False)
class Visit:
    """A node, or a heuristic's candidate, from its selection until its fate."""

    node: Node  # a candidate's has the id 0
    started: float
    candidate: Candidate | None = None
    subtree: object = None  # for the bounder
    rounds: int = 0  # of separation
    relaxation: Relaxation | None = None
    work: Work = Work()  # noqa: RUF009
    bounds: tuple[float, ...] = ()  # before any cut, and after each round
    is_refixed: bool = False  # it was bounded again for fixings, so later bounds do not compare
    is_after_cuts: bool = False  # its task differs from the last by cuts, and nothing else
    is_exact: bool = False  # it asks for exact relaxations, so that its bounds compare
    binding: list[Row] | None = None  # those of the last task's rows that bind
    ever_binding: tuple[str, ...] = ()  # the signatures of cuts that had not bound before

    @property
    def credit(self) -> tuple[str, int]:
        """Who has found its solution, and at which node."""
        proposed = self.candidate
        return (proposed.source, proposed.origin) if proposed else ("relaxation", self.node.id)

    def absorb(self, relaxation: Relaxation) -> None:
        node = self.node
        self.work = self.work.plus(relaxation.work) if self.relaxation else relaxation.work
        self.relaxation, self.subtree = relaxation, relaxation.subtree
        node.warm = relaxation.warm
        if relaxation.bound > node.bound:
            node.bound, node.bound_source = relaxation.bound, relaxation.source
        if self.is_after_cuts or not self.bounds:
            self.bounds += (node.bound,)

    def record(
        self, time: float, fate: Fate, reason: str, children: tuple[tuple[int, Child], ...]
    ) -> NodeDone:
        node, relaxation, bounds = self.node, self.relaxation, self.bounds
        return NodeDone(
            id=node.id,
            parent=node.parent,
            depth=node.depth,
            branch=node.branch,
            created=node.created,
            started=self.started,
            time=time,
            fate=fate,
            reason=reason,
            bound=node.bound,
            bound_before_cuts=bounds[0] if bounds else None,
            exact=relaxation is not None and relaxation.exact,
            y=None if relaxation is None else relaxation.y,
            fixings=node.fixings,
            work=self.work,
            children=children,
            bounds_after_cuts=bounds[1:],
            binding=self.ever_binding,
            values=node.logged,
            bound_source=node.bound_source,
        )
