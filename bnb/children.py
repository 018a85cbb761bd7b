"""Makes the children of a node."""

import numpy as np

from bnb.arrays import FREE, OFF, ON, Floats
from bnb.branch import Branch, Child
from bnb.node import Node
from bnb.state import State


def spawn(state: State, parent: Node, y: Floats, branch: Branch, now: float) -> list[Node]:
    rises = state.pseudo_costs.rises(y)
    cheaper = np.minimum(rises[OFF], rises[ON])
    estimate = parent.bound + float(cheaper @ (parent.fixed == FREE))
    children = []
    for child in branch.children:
        state.last_id += 1
        node = Node(
            state.last_id,
            child.applied_to(parent.fixed),
            parent=parent.id,
            depth=parent.depth + 1,
            branch=child,
            rows=parent.rows + tuple(child.rows),
            bound=parent.bound,
            estimate=estimate,
            weight=parent.weight / len(branch.children),
            created=now,
            warm=parent.warm,
            data=dict(parent.data) if parent.data else None,
        )
        if move := single_fixing(child):
            binary, value = move
            node.distance = abs(value - float(y[binary]))
            node.estimate += float(rises[value, binary] - cheaper[binary])
        children.append(node)
    return children


def single_fixing(child: Child | None) -> tuple[int, int] | None:
    """The binary and its value, if a child fixes one and does nothing else."""
    if child is None or child.rows or len(child.on) + len(child.off) != 1:
        return None
    return (child.on[0], ON) if child.on else (child.off[0], OFF)


def all_but(used: list[int]) -> Branch:
    """Every way to go without at least one of these free binaries."""
    return Branch(tuple(Child(on=used[:k], off=(used[k],)) for k in range(len(used))))
