"""A rule that halves the first group that it can."""

from beamtree.bnb.tree import Branch


def halves(node):
    splits = (node.split(beams[: len(beams) // 2]) for beams, n in node.groups if len(beams) > n)
    return next(splits, None) or Branch.on(node.free[0])
