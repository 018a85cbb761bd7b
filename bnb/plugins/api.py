"""The six kinds of plug-in. Each is a plain function, or an object with `__call__`.

Optional attributes:

    name              in statistics, traces and errors; else the function's or class's name
    needs_exact_lp    True if approximate x, y and duals will not do
    valid             on a propagator: False if it may cut off feasible solutions
    after_bounding    on a propagator: True to be called with the node's relaxation
    sees_pruned       on a propagator: True to be shown each node that its relaxation has pruned
"""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Floats, read_only
from beamtree.bnb.bounder import Relaxation, Solution, Space
from beamtree.bnb.events import Event
from beamtree.bnb.groups import Count, Groups
from beamtree.bnb.plugins.selection import best_bound
from beamtree.bnb.rows import TOLERANCE, Cut, Row
from beamtree.bnb.state import PseudoCosts, State
from beamtree.bnb.tree import Branch, Child, Node, OpenNodes, split_group

T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    """The search that a view belongs to."""

    space: Space
    state: State
    probe: Callable[[Node, Sequence[Child]], list[tuple[Node, Relaxation]]]
    allows: Callable[[Sequence[int]], bool]
    jitter: Floats
    up_front_duals: Callable[[Relaxation], dict[Row, float]]
    under_review: Solution | None = None  # a solution that is judged once more, by itself


class NodeView:
    """A read-only view of a node. Binaries are indexed from 0."""

    def __init__(self, context: Context, node: Node, relaxation: Relaxation | None) -> None:
        self._context = context
        self._node = node
        self._relaxation = relaxation
        self._fixed: Fixings | None = None

    @property
    def id(self) -> int:
        """The node's number, or 0 for a candidate plan that is being checked."""
        return self._node.id

    @property
    def depth(self) -> int:
        return self._node.depth

    @property
    def fixed(self) -> Fixings:
        """For each binary: 1 if on, 0 if off, -1 if free."""
        if self._fixed is None:
            self._fixed = read_only(self._node.fixed)
        return self._fixed

    @property
    def on(self) -> list[int]:
        return self._where(ON)

    @property
    def off(self) -> list[int]:
        return self._where(OFF)

    @property
    def free(self) -> list[int]:
        return self._where(FREE)

    @property
    def fractional(self) -> list[int]:
        """The free binaries whose y lies strictly between 0 and 1."""
        y = self.y
        between = (self._node.fixed == FREE) & (y > TOLERANCE) & (y < 1 - TOLERANCE)
        indices: list[int] = between.nonzero()[0].tolist()
        return indices

    @property
    def rows(self) -> tuple[Row, ...]:
        """The branching rows and local cuts in force here."""
        return self._node.rows

    @property
    def groups(self) -> list[Count]:
        """The free binaries in disjoint groups, each with the most of them that may be on."""
        return self._groups.on_free(self._node.fixed)

    def split(self, binaries: Iterable[int]) -> Branch:
        """Branch on how many of these are on. They must lie in one of the `groups`.

        Each child gives them a share of that group's count, and the group's others the rest.
        """
        return split_group(self._node.fixed, self._groups, binaries, self.y)

    @property
    def _groups(self) -> Groups:
        return self._node.groups or self._context.space.groups

    @property
    def bound(self) -> float:
        return self._node.bound

    @property
    def y(self) -> Floats:
        return read_only(self._known(self._bounded.y))

    @property
    def x(self) -> Floats:
        return read_only(self._known(self._bounded.x))

    @property
    def cut_duals(self) -> dict[Row, float]:
        """The multiplier of each cut or branching row that has one, in the row's own terms.

        It is positive at a lower limit, and negative at an upper one.
        """
        own, rows = self._bounded.row_duals, self._node.imposed
        pairs = () if own is None else zip(rows, own.tolist(), strict=False)
        given = self._context.up_front_duals(self._bounded)
        return given | {row: value for row, value in pairs if value}

    @property
    def exact(self) -> bool:
        """Whether x and y are the LP's optimum, not an approximation."""
        return self._bounded.exact

    @property
    def bound_if(self) -> Floats:
        """At [value, i], a bound on the part of this node where y_i has that value."""
        bounds = self._bounded.bound_if
        return np.full((2, len(self.fixed)), self.bound) if bounds is None else read_only(bounds)

    @property
    def incumbent(self) -> Solution | None:
        return self._context.state.incumbents.best or self._context.under_review

    @property
    def cutoff(self) -> float:
        """A node whose bound reaches this is pruned."""
        incumbents = self._context.state.incumbents
        return incumbents.ceiling if self._context.under_review else incumbents.cutoff

    @property
    def nodes_done(self) -> int:
        return self._context.state.statistics.all_nodes

    @property
    def pseudo_costs(self) -> PseudoCosts:
        costs = self._context.state.pseudo_costs
        return PseudoCosts(read_only(costs.sums), read_only(costs.counts))

    @property
    def rng(self) -> np.random.Generator:
        """The run's seeded generator."""
        return self._context.state.rng

    @property
    def jitter(self) -> Floats:
        """A factor near 1 for each binary's score, drawn from the run's seed. All 1 for seed 0."""
        return self._context.jitter

    @property
    def data(self) -> dict[str, Any]:
        """For a plug-in's own use. Each child starts with a shallow copy."""
        if self._node.data is None:
            self._node.data = {}
        return self._node.data

    def log(self, **values: float | str | None) -> None:
        """Write numbers or words to this node's line of the trace."""
        logged = self._node.logged = self._node.logged or {}
        for name, value in values.items():
            plain = value.item() if isinstance(value, np.generic) else value
            if not isinstance(plain, int | float | str | None):
                raise TypeError(f"only numbers and words can be logged, not {name}={value!r:.60}")
            if isinstance(plain, int | float) and not abs(plain) < 2**53:  # beyond JSON's integers
                plain = float(plain) if math.isfinite(plain) else None
            logged[name] = plain

    def probe(self, *children: Child) -> list[float]:
        """A valid bound for each would-be child. The search and its statistics stay as they are."""
        return [child.bound for child, _ in self._context.probe(self._node, children)]

    def relax(self, *children: Child) -> list[Self]:
        """As `probe`, but gives a view of each would-be child, with its bound and multipliers."""
        views = []
        for child, relaxation in self._context.probe(self._node, children):
            views.append(view := copy.copy(self))
            view._node, view._relaxation, view._fixed = child, relaxation, None
        return views

    def share_bound(self, bound: "Bound", source: str) -> None:
        """For the search, which calls it with each bound of a plug-in that holds everywhere."""

    def allows(self, selected: Sequence[int]) -> bool:
        """Whether the whole problem's rules on y let exactly these binaries be on."""
        return self._context.allows(selected)

    def _where(self, value: int) -> list[int]:
        indices: list[int] = (self._node.fixed == value).nonzero()[0].tolist()
        return indices

    @property
    def _bounded(self) -> Relaxation:
        return self._relaxation or self._known(self._relaxation)

    @staticmethod
    def _known(value: T | None) -> T:
        if value is None:
            raise ValueError(
                "this node is not bounded yet; a propagator that needs its relaxation "
                "must set after_bounding = True"
            )
        return value


ViewMaker = Callable[[Node, Relaxation | None], NodeView]
View = TypeVar("View", bound=NodeView)
View_contra = TypeVar("View_contra", bound=NodeView, contravariant=True)


class Fix(NamedTuple):
    """Fix a binary. `bound` holds for the other value; by default that one is infeasible."""

    binary: int
    value: int
    bound: float = math.inf


class Prune(NamedTuple):
    """Drop the node. `bound` holds for it; by default it is infeasible."""

    bound: float = math.inf


@dataclass(frozen=True, eq=False)
class Bound:
    """No solution costs less than constant + per_beam·y.

    Without `per_beam`, or if it is `local`, it holds in the node that it is given for. Otherwise it
    holds everywhere, and also screens later nodes.
    """

    constant: float
    per_beam: ArrayLike | None = None
    local: bool = False

    def at(self, node: NodeView) -> tuple[float, Floats]:
        """Its least value in a node; and at [value, i], that with the free y_i at that value."""
        size = len(node.fixed)
        values = np.zeros(size) if self.per_beam is None else np.asarray(self.per_beam, float)
        if values.shape != (size,) or not np.isfinite(values).all() or math.isnan(self.constant):
            raise ValueError(
                f"a bound needs a constant, and {size} finite numbers or none per beam"
            )
        least, rises = self.constant + values[node.fixed == ON].sum(), np.full((2, size), -np.inf)
        for binaries, most in node.groups:
            room = max(most, 0)
            own = values[at := list(binaries)]
            lowest = np.sort(np.append(np.minimum(own, 0), np.zeros(room + 1)))
            least += lowest[:room].sum()
            rises[OFF, at] = np.maximum(lowest[room] - own, 0) if room else 0
            rises[ON, at] = np.maximum(own - lowest[room - 1], 0) if room else np.inf
        return float(least), least + rises if math.isfinite(least) else np.full((2, size), least)


class Neighborhood(NamedTuple):
    """Parts of the whole problem for a heuristic to have searched, in place of its last ones.

    If they hold nothing better, the log says "No NAME improves the plan".
    """

    name: str
    parts: Sequence[Child]


class BranchingRule(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Branch:
        """Split a bounded node that has a free binary. Its y may be integral."""


class NodeSelector(Protocol):
    def __call__(self, nodes: OpenNodes, /) -> Node:
        """Name the open node to bound next."""


class Propagator(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Iterable[Fix | Prune | Bound] | None:
        """Deduce from the node's fixings. It also judges every candidate plan."""


class Separator(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Iterable[Cut] | None:
        """Find cuts that the node's point violates. It also sees each would-be incumbent."""


class Heuristic(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Iterable[Iterable[int] | Neighborhood] | None:
        """Propose sets of binaries to switch on. The search solves and checks them."""


class Observer(Protocol):
    def __call__(self, event: Event, /) -> None: ...


@dataclass(frozen=True)
class Plugins(Generic[View]):
    branching: BranchingRule[View]
    selection: NodeSelector = best_bound
    propagators: Sequence[Propagator[View]] = ()
    separators: Sequence[Separator[View]] = ()
    heuristics: Sequence[Heuristic[View]] = ()
    observers: Sequence[Observer] = ()
    root_rounds: int = 10  # of separation
    node_rounds: int = 1
    remembers_sets: bool = True  # a heuristic's set is not bounded again as a node
    jitter: Floats | None = None  # as NodeView has it
    # The multipliers, where not 0, of the cuts that the bounder was built with.
    up_front_duals: Callable[[Relaxation], dict[Row, float]] = lambda relaxation: {}

    @property
    def all(self) -> list[object]:
        lists = self.propagators, self.separators, self.heuristics, self.observers
        return [self.branching, self.selection, *(plugin for each in lists for plugin in each)]


def name_of(plugin: object) -> str:
    return str(getattr(plugin, "name", None) or getattr(plugin, "__name__", type(plugin).__name__))
