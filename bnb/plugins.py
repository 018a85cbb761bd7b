"""The six kinds of plug-in. Each is a plain function, or an object with `__call__`.

Optional attributes:

    name              in statistics, traces and errors; else the function's or class's name
    needs_exact_lp    True if approximate x, y and duals will not do
    valid             on a propagator: False if it may cut off feasible solutions
    after_bounding    on a propagator: True to be called with the node's relaxation
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from bnb.branch import Branch
from bnb.events import Event
from bnb.node import Node
from bnb.open_nodes import OpenNodes
from bnb.rows import Cut
from bnb.selection import best_bound
from bnb.view import NodeView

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


class BranchingRule(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Branch:
        """Split a bounded node that has a free binary. Its y may be integral."""


class NodeSelector(Protocol):
    def __call__(self, nodes: OpenNodes, /) -> Node:
        """Name the open node to bound next."""


class Propagator(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Iterable[Fix | Prune] | None:
        """Deduce from the node's fixings. It also judges every candidate plan."""


class Separator(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Iterable[Cut] | None:
        """Find cuts that the node's point violates. It also sees each would-be incumbent."""


class Heuristic(Protocol[View_contra]):
    def __call__(self, node: View_contra, /) -> Iterable[Iterable[int]] | None:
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


def name_of(plugin: object) -> str:
    return str(getattr(plugin, "name", None) or getattr(plugin, "__name__", type(plugin).__name__))
