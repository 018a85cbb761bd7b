"""What passes between a coordinator and its workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from beamtree.bnb.bounder import Solution
from beamtree.bnb.cut_pool import LocalCut
from beamtree.bnb.events import Bounded, CutAdded, NewIncumbent, NodeDone
from beamtree.bnb.plugins.calls import PluginError
from beamtree.bnb.rows import Cut
from beamtree.bnb.state import PseudoCosts
from beamtree.bnb.statistics import Statistics
from beamtree.bnb.tree import Node

JobEvent: TypeAlias = NodeDone | CutAdded | NewIncumbent | Bounded


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """Subtrees to search for a while, and all that is known so far. It may be run twice."""

    number: int
    nodes: Sequence[Node]
    seconds: float  # after which no node is begun
    most_nodes: int | None
    dive: bool  # go depth first, whatever the selector
    last_id: int  # the worker numbers its new nodes from here on
    nodes_done: int
    seed: int
    solutions: Sequence[Solution]
    cuts: Sequence[tuple[Cut, int]]  # with their ages
    local_cuts: Sequence[LocalCut]
    never_binding: Mapping[str, str]
    pseudo_costs: PseudoCosts
    plugin_kinds: Mapping[str, str]  # by name, so that all call each plug-in the same
    wants_proofs: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class JobResult:
    """What came of a job. Those of its nodes that no event settles are still to do."""

    number: int
    seconds: float
    events: Sequence[JobEvent]
    open: Sequence[Node]  # the new ones
    last_id: int
    solutions: Sequence[Solution]
    cuts: Sequence[tuple[Cut, int]]
    local_cuts: Sequence[tuple[str, LocalCut]]  # the new ones, with their sources
    pseudo_costs: PseudoCosts  # the job's, and what was learnt
    statistics: Statistics
    discarded_bound: float
    discarded_weight: float
    restrictions: set[str]
    error: PluginError | None


class WorkerPool(Protocol):
    """Workers, each with its own copy of any job. Every method may raise SearchError."""

    @property
    def size(self) -> int:
        """How many jobs can run at once, now."""

    def submit(self, job: Job) -> None:
        """Run the job, and run it again if its worker is lost."""

    def collect(self) -> list[JobResult]:
        """Those that are ready, after a short wait if none is."""

    def share(self, solutions: Sequence[Solution]) -> None:
        """Offer these to the jobs under way. No result may depend on their arrival."""
