"""Built-in node selectors. The first line of each docstring is shown to users."""

from beamtree.bnb.tree import Node, OpenNodes, by_bound


def best_bound(nodes: OpenNodes) -> Node:
    """The lowest bound: the fewest nodes for a proof."""
    return nodes.lowest(by_bound)


def depth_first(nodes: OpenNodes) -> Node:
    """The deepest node: early plans and little memory."""
    return nodes.lowest(_deepest)


def breadth_first(nodes: OpenNodes) -> Node:
    """The shallowest node: one level after another."""
    return nodes.lowest(_shallowest)


def best_estimate(nodes: OpenNodes) -> Node:
    """The best plan that pseudo-costs predict."""
    return nodes.lowest(_estimate)


def plunging(nodes: OpenNodes) -> Node:
    """Dive into the last node's children; at a dead end, take the lowest bound."""
    children = nodes.latest
    return children[0] if children else nodes.lowest(by_bound)


IGNORE_ESTIMATES = best_bound, depth_first, breadth_first, plunging


def _deepest(node: Node) -> int:
    return -node.depth


def _shallowest(node: Node) -> int:
    return node.depth


def _estimate(node: Node) -> float:
    return node.estimate
