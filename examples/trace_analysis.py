"""Where a search spends its nodes: each level of the tree, with its fates and lowest bound.

python examples/trace_analysis.py
"""

from collections import Counter
from tempfile import TemporaryDirectory

import beamtree

with TemporaryDirectory() as folder:
    problem = beamtree.phantom_problem(max_beams=4, voxels=120, beamlet_size=20)
    result = beamtree.solve(problem, out=folder)
    trace = beamtree.read_trace(folder)

print(f"{result.status} {result.objective:.4f} in {result.nodes} nodes")
for depth in sorted({node.depth for node in trace.nodes.values()}):
    level = [node for node in trace.nodes.values() if node.depth == depth]
    fates = Counter(node.fate for node in level)
    counts = ", ".join(f"{count} {fate}" for fate, count in fates.most_common())
    print(f"depth {depth:2}: bound {min(node.bound for node in level):.4f}; {counts}")
print("The equally spaced beams 1, 9, 18 and 26:", trace.locate([1, 9, 18, 26]))
