"""What a search tells its observers. Times are seconds from the start of the run."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

from beamtree.bnb.arrays import Floats
from beamtree.bnb.bounder import Solution, Work
from beamtree.bnb.limits import Status
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.tree import Child, Fixing

# Reasons that the search gives for its own steps. All others are the names of plug-ins.
ROWS, RUNNERS_UP = "rows", "runners-up"


class Fate(StrEnum):
    """What became of a node."""

    BRANCHED = "branched"
    PRUNED = "pruned"  # by its bound
    EXCLUDED = "excluded"  # by a heuristic rule
    INFEASIBLE = "infeasible"
    PLAN = "plan"  # solved outright
    OPEN = "open"  # left when the search stopped


@dataclass(frozen=True, slots=True)
class Phase:
    """A step of the set-up, or the search, begins. Or, with `is_note`, a word to the user."""

    time: float
    text: str
    is_note: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class NodeDone:
    """A node has met its fate. One that is left open comes again if the search is resumed."""

    id: int
    parent: int
    depth: int
    branch: Child | None
    created: float
    started: float
    time: float
    fate: Fate
    reason: str  # the plug-in that branched or pruned it, if one did
    bound: float
    bound_before_cuts: float | None  # None if it was never bounded
    exact: bool
    y: Floats | None
    fixings: tuple[Fixing, ...]
    work: Work
    children: tuple[tuple[int, Child], ...]
    bounds_after_cuts: tuple[float, ...] = ()  # after each round; at the root, exact LP values
    binding: tuple[str, ...] = ()  # the ids of the cuts that bind here for the first time
    values: Mapping[str, float | str | None] | None = None  # what plug-ins logged here
    bound_source: str = ""  # the plug-in that gave its bound, here or above, if one did


@dataclass(frozen=True, slots=True)
class CutAdded:
    """A cut has joined the search. `source` names the plug-in that gave it."""

    time: float
    cut: Cut
    source: str
    node: int  # 0 for a cut given up front, or found on a heuristic's candidate
    round: int = 0  # of separation at that node, from 1; 0 with no node
    violation: float | None = None  # at the point that it was found for, in the cut's own terms
    id: str = ""  # the same for cuts that are multiples of one another

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", self.id or self.cut.signature())


@dataclass(frozen=True, slots=True)
class NewIncumbent:
    """A plan has been kept. `source` names what found it. Its solution indexes beams from 0."""

    time: float
    solution: Solution
    source: str
    node: int


@dataclass(frozen=True, slots=True)
class BoundMoved:
    """The bound on the whole problem has risen."""

    time: float
    bound: float


@dataclass(frozen=True, slots=True)
class Progress:
    """The state of the search, after each step."""

    time: float
    nodes: int
    open: int
    depth: int  # of the last node done
    objective: float | None
    bound: float | None
    gap: float | None
    done: float  # an estimate, from 0 to 1


@dataclass(frozen=True, slots=True)
class Finished:
    """The search has ended, with a proof or without one."""

    time: float
    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    error: str | None = None
    restrictions: tuple[str, ...] = ()  # the heuristics under which the status and the bound hold


@dataclass(frozen=True, slots=True)
class Restarted:
    """A late rule has ruled out a kept solution, so the tree so far proves nothing.

    Its nodes, bounds and incumbents are void, and nodes are numbered from 1 again. Cuts stay.
    """

    time: float
    source: str  # the plug-in whose rule it is


@dataclass(frozen=True, slots=True, eq=False)
class Bounded:
    """A node has a new relaxation. Only observers with `wants_proofs = True` get this event.

    It comes before all that rests on it: the node's fixings by reduced cost, its pruning, and the
    pruning of any node below it by the inherited bound. Those add no evidence of their own.
    """

    node: int
    bound: float
    proof: object  # the bounder's evidence
    rows: tuple[Row, ...]  # those of the task: separated cuts and branching rows
    fixings: int  # how many of the node's own had been made by then


Event: TypeAlias = (
    Phase | NodeDone | CutAdded | NewIncumbent | BoundMoved | Progress | Finished | Restarted
)
