"""What a search tells its observers about itself as a whole: how far it is, and how it ended."""

import math
from dataclasses import replace

from beamtree.bnb.bounder import Work
from beamtree.bnb.events import BoundMoved, Event, Fate, Finished, NodeDone, Progress
from beamtree.bnb.limits import Clock, Status, proves, relative_gap
from beamtree.bnb.plugins.calls import Broadcast
from beamtree.bnb.state import State
from beamtree.bnb.tree import Node


def progress(state: State, time: float, depth: int) -> list[Event]:
    objective, bound, gap = _standing(state)
    statistics = state.statistics
    # The balanced-tree estimate lags and the closed gap leads; their mean does better than either.
    root_gap = statistics.root_gap
    closed = 1 - gap / root_gap if gap is not None and root_gap else 0.0
    done = min(max((state.discarded_weight + closed) / 2, 0.0), 1.0)
    waiting, nodes = len(state.open) + len(state.busy), statistics.all_nodes
    events: list[Event] = []
    if bound is not None and (not statistics.bounds or bound > statistics.bounds[-1][1]):
        events.append(BoundMoved(time, bound))
    return [*events, Progress(time, nodes, waiting, depth, objective, bound, gap, done)]


def finish(
    state: State, emit: Broadcast, clock: Clock, stop: Status | None, error: str | None = None
) -> Finished:
    """Put the busy nodes back, and tell the observers what is left and how the search ended.

    With no reason to `stop`, the tree is exhausted and must prove its claim.
    """
    now, incumbents = clock.elapsed, state.incumbents
    state.open.readmit(state.busy.values())
    state.busy.clear()
    for node in sorted(state.open, key=lambda node: node.id):
        emit(_left_open(node, now))
    objective, bound, gap = _standing(state)
    status = stop or (Status.INFEASIBLE if objective is None else Status.OPTIMAL)
    if stop is None and not proves(state.discarded_bound, incumbents.cutoff, incumbents.noise):
        status = Status.ERROR
        error = "numerical trouble left a part of the search unproved; the bound still holds"
    restrictions = tuple(sorted(state.restrictions))
    emit(end := Finished(clock.elapsed, status, objective, bound, gap, error, restrictions))
    if emit.failure and not end.error:
        return replace(end, status=Status.ERROR, error=str(emit.failure))
    return end


def _left_open(node: Node, now: float) -> NodeDone:
    return NodeDone(
        *(node.id, node.parent, node.depth, node.branch, node.created),
        started=now,
        time=now,
        fate=Fate.OPEN,
        reason=node.bound_source,
        bound=node.bound,
        bound_before_cuts=None,
        exact=False,
        y=None,
        fixings=node.fixings,
        work=Work(),
        children=(),
        bound_source=node.bound_source,
    )


def _standing(state: State) -> tuple[float | None, float | None, float | None]:
    """The objective, the bound and the gap, as far as there are any."""
    best, bound = state.incumbents.best, state.bound
    if not math.isfinite(bound):
        return (best.objective if best else None), None, None
    if best is None:
        return None, bound, None
    return best.objective, bound, relative_gap(best.objective, bound, state.incumbents.noise)
