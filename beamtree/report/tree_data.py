"""A trace as the data that the page's scripts draw."""

from collections import defaultdict

import numpy as np

from beamtree.bnb.events import NodeDone
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.io.text import escaped, fixings_text
from beamtree.bnb.trace.tree import Trace
from beamtree.cases.case import Case
from beamtree.cuts.adjacency import is_coplanar
from beamtree.figures.style import FATE_COLOURS
from beamtree.figures.tree_layout import across, heights
from beamtree.log import trace_text
from beamtree.log.terminal import figure, listed


def tree_data(trace: Trace, case: Case | None) -> Json:
    """Nodes are in the order in which they met their fates. Beams are indexed from 0."""
    x, (height, cap) = across(trace), heights(trace)
    plans = defaultdict(list)
    for each in trace.incumbents:
        beams = listed(each.solution.beams)
        text = f"{figure(each.solution.objective)}, beams {beams} ({each.source})"
        plans[each.node].append(escaped(text))
    nodes = [
        _node(trace, node)
        | {"x": round(x[number], 7), "height": height[number]}
        | {"cuts": _cuts(trace, number), "plans": plans.get(number, [])}
        for number, node in trace.nodes.items()
    ]
    return {
        "nodes": nodes,
        "cap": cap,
        "colours": {fate.value: colour for fate, colour in FATE_COLOURS.items()},
        "givenCuts": _cuts(trace, 0),
        "objectives": [(each.time, each.solution.objective) for each in trace.incumbents],
        "bounds": [(each.time, each.bound) for each in trace.bounds],
        **_ring(trace.header.binaries, case),
    }


def _node(trace: Trace, node: NodeDone) -> Json:
    fixed = [(fixing.binary, fixing.value) for fixing in node.fixings]
    if node.branch:
        fixed += [(beam, 1) for beam in node.branch.on] + [(beam, 0) for beam in node.branch.off]
    return {
        "id": node.id,
        "parent": node.parent,
        "depth": node.depth,
        "time": node.time,
        "fate": node.fate.value,
        "reason": escaped(node.reason),
        "bound": trace_text.bound_text(node),
        "branch": trace.branch_text(node) or "root",
        "fixed": fixed,
        "fixings": fixings_text(node.fixings),
        "y": None if node.y is None else np.round(node.y, 3),
        "work": tuple(node.work),
        "values": {escaped(name): value for name, value in (node.values or {}).items()},
    }


def _cuts(trace: Trace, number: int) -> list[str]:
    return [escaped(trace_text.cut_text(trace, added)) for added in trace.cuts.get(number, ())]


def _ring(beams: int, case: Case | None) -> Json:
    if case is not None and case.beam_count == beams and is_coplanar(case):
        return {"angles": case.beam_gantry.tolist(), "ringOrder": "gantry angle"}
    return {"angles": np.linspace(0, 360, beams, endpoint=False), "ringOrder": "number"}
