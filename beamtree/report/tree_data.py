"""A trace as the data that the page's scripts draw."""

import numpy as np

from beamtree.bnb.events import Fate, NewIncumbent, NodeDone
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.io.text import escaped, fixings_text
from beamtree.bnb.trace.tree import Trace
from beamtree.bnb.tree import Child
from beamtree.cases.case import Case
from beamtree.cuts.adjacency import is_coplanar
from beamtree.figures.style import FATE_COLOURS
from beamtree.figures.tree_layout import across, heights
from beamtree.log import trace_text
from beamtree.log.terminal import figure, listed


def tree_data(trace: Trace, case: Case | None) -> Json:
    """Nodes are in the order in which they met their fates, the open last. Beams index from 0."""
    x, (height, cap) = across(trace), heights(trace)
    cutoffs = dict(trace_text.cutoff_texts(trace))
    moves: dict[int, tuple[int, Child | None]] = {}  # many nodes share one branch
    nodes = [
        _node(trace, node)
        | {"x": round(x[number], 7), "height": height[number]}
        | {"cuts": _cuts(trace, number), "cutoff": cutoffs.get(number)}
        | {"move": moves.setdefault(id(node.branch), (len(moves), node.branch))[0]}
        for number, node in sorted(trace.nodes.items(), key=lambda item: item[1].fate is Fate.OPEN)
    ]
    return {
        "nodes": nodes,
        "moves": [_move(child or Child()) for _, child in moves.values()],
        "plans": _plans(trace),
        "cap": cap,
        "colours": {fate.value: colour for fate, colour in FATE_COLOURS.items()},
        "givenCuts": _cuts(trace, 0),
        "bounds": [(each.time, each.bound) for each in trace.bounds],
        **_ring(trace, case),
    }


def _plans(trace: Trace) -> list[Json]:
    """Each better plan, with how many nodes had met their fates before it."""
    plans, done = [], 0
    for event in trace.events:
        done += isinstance(event, NodeDone) and event.fate is not Fate.OPEN
        if isinstance(event, NewIncumbent):
            objective, beams = event.solution.objective, listed(event.solution.beams)
            text = escaped(f"{figure(objective)}, beams {beams} ({event.source})")
            plans.append({"after": done, "node": event.node, "objective": objective, "text": text})
    return plans


def _move(child: Child) -> Json:
    return {"on": child.on, "off": child.off, "counts": [tuple(part) for part in child.counts]}


def _node(trace: Trace, node: NodeDone) -> Json:
    return {
        "id": node.id,
        "parent": node.parent,
        "depth": node.depth,
        "time": node.time,
        "fate": node.fate.value,
        "reason": escaped(node.reason),
        "bound": trace_text.bound_text(node),
        "branch": trace.branch_text(node) or "root",
        "fixed": [(fixing.binary, fixing.value) for fixing in node.fixings],
        "fixings": fixings_text(node.fixings),
        "y": None if node.y is None else np.round(node.y, 3),
        "work": tuple(node.work),
        "values": {escaped(name): value for name, value in (node.values or {}).items()},
    }


def _cuts(trace: Trace, number: int) -> list[str]:
    return [escaped(trace_text.cut_text(trace, added)) for added in trace.cuts.get(number, ())]


def _ring(trace: Trace, case: Case | None) -> Json:
    """A trace of format 1 has no angles, so they come from the case."""
    beams = trace.header.binaries
    if trace.header.angles:
        return {"angles": trace.header.angles, "ringOrder": "gantry angle"}
    if case is not None and case.beam_count == beams and is_coplanar(case):
        return {"angles": case.beam_gantry.tolist(), "ringOrder": "gantry angle"}
    return {"angles": np.linspace(0, 360, beams, endpoint=False), "ringOrder": "number"}
