"""Where the next best solutions of a solved node may lie, for a search that keeps several."""

from beamtree.bnb.arrays import FREE
from beamtree.bnb.bounder import Solution, Space
from beamtree.bnb.cut_pool import CutPool
from beamtree.bnb.plugins.propagation import tightened
from beamtree.bnb.rows import Row
from beamtree.bnb.tree import Child, Node


def runners_up(
    space: Space, cuts: CutPool, node: Node, solution: Solution, may_separate: bool
) -> list[Child]:
    """All of the node but the sets that give this very solution.

    With more binaries on, the same x stays the best, unless a rule ties x to y. It may then
    force them to make a difference, and a separator may yet bring such a rule.
    """
    known = (*space.mixed_rows, *cuts.cuts)
    is_tied = may_separate or cuts.local or any(row.x and row.y for row in known)
    kept = solution.selected if is_tied else solution.binaries
    on = [i for i in kept if node.fixed[i] == FREE]
    children = [Child(on=on[:k], off=(on[k],)) for k in range(len(on))]
    rest = tightened(space.rows, Child(on=on).applied_to(node.fixed)) if is_tied else None
    if rest is not None and (others := set(rest.nonzero()[0].tolist()) - set(kept)):
        children.append(Child(on=on, rows=[Row(dict.fromkeys(others, 1.0), lower=1)]))
    return children
