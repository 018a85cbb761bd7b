"""A branching rule of your own, against two built-in ones.

python examples/branching_rule.py
beamtree solve --plugin examples/branching_rule.py --branching largest_share
"""

import beamtree


def largest_share(node):
    """The undecided beam that gives the target the most dose."""
    share = node.share
    return beamtree.Branch.on(max(node.fractional or node.free, key=lambda beam: share[beam]))


if __name__ == "__main__":
    problem = beamtree.phantom_problem(max_beams=4, voxels=120, beamlet_size=20)
    rules = {"mine": largest_share, "default": "dose-share", "textbook": "most-fractional"}
    for label, rule in rules.items():
        result = beamtree.solve(problem, beamtree.Strategy(branching=rule, workers=1))
        print(f"{label:9} {result.status} {result.objective:.4f} in {result.nodes} nodes")
