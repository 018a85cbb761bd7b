"""A node of the search tree."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from bnb.arrays import Fixings
from bnb.branch import Child
from bnb.rows import Row


class Fixing(NamedTuple):
    """A binary that was fixed at a node, and by what."""

    binary: int
    value: int
    reason: str


@dataclass(slots=True, eq=False)
class Node:
    """A part of the search space. Nodes are numbered from 1; the root's parent is 0."""

    id: int
    fixed: Fixings
    parent: int = 0
    depth: int = 0
    branch: Child | None = None  # what it adds to its parent
    distance: float = 0.0  # how far a branch on one binary moves it from the parent's y
    rows: tuple[Row, ...] = ()  # branching rows and local cuts, inherited ones included
    fixings: tuple[Fixing, ...] = ()  # made at this node, after the branch
    bound: float = -math.inf
    estimate: float = -math.inf  # a guess at its best solution
    weight: float = 1.0  # its part of the tree, were the tree balanced
    created: float = 0.0
    warm: object = None  # the bounder's own; it may be dropped at any time
    data: dict[str, Any] | None = None  # the plug-ins' own
