"""A node, or a heuristic's candidate, on its way through the bounder."""

from dataclasses import dataclass, field

from bnb.bounder import Relaxation, Work
from bnb.branch import Child
from bnb.events import Fate, NodeDone
from bnb.node import Node


@dataclass(slots=True, eq=False)
class Visit:
    node: Node  # a candidate's has the id 0 and no free binary
    started: float
    source: str = "relaxation"  # who gets the credit for a solution
    origin: int = 0  # the node at which a candidate was proposed
    rounds: int = 0
    bound_before_cuts: float | None = None
    relaxation: Relaxation | None = None
    work: Work = field(default_factory=Work)

    @property
    def is_candidate(self) -> bool:
        return self.node.id == 0

    def absorb(self, relaxation: Relaxation) -> None:
        self.relaxation = relaxation
        self.work = self.work.plus(relaxation.work)
        self.node.bound = max(self.node.bound, relaxation.bound)
        self.node.warm = relaxation.warm
        if self.bound_before_cuts is None:
            self.bound_before_cuts = self.node.bound

    def record(
        self, time: float, fate: Fate, reason: str, children: tuple[tuple[int, Child], ...] = ()
    ) -> NodeDone:
        node, relaxation = self.node, self.relaxation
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
            bound_before_cuts=self.bound_before_cuts,
            exact=relaxation is not None and relaxation.exact,
            y=None if relaxation is None else relaxation.y,
            fixings=node.fixings,
            work=self.work,
            children=children,
        )
