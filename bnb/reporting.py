"""Sums up the state of a search as events."""

import math

from bnb.events import BoundMoved, Event, Finished, Progress
from bnb.incumbents import NOISE, relative_gap
from bnb.limits import Status
from bnb.state import State

# What an LP solver's tolerances may leave between a solution and its own safe bound.
_NUMERICAL_GAP = 1e-6


def proves(bound: float, value: float, noise: float = NOISE) -> bool:
    return relative_gap(value, bound, noise) <= _NUMERICAL_GAP


def progress(state: State, time: float, depth: int) -> list[Event]:
    objective, bound, gap = _standing(state)
    statistics = state.statistics
    # The balanced-tree estimate lags and the closed gap leads; their mean does better than either.
    root_gap = statistics.root_gap
    closed = 1 - gap / root_gap if gap is not None and root_gap else 0.0
    done = min(max((state.discarded_weight + closed) / 2, 0.0), 1.0)
    waiting = len(state.open) + len(state.busy)
    events: list[Event] = []
    if bound is not None and (not statistics.bounds or bound > statistics.bounds[-1][1]):
        events.append(BoundMoved(time, bound))
    return [*events, Progress(time, statistics.nodes, waiting, depth, objective, bound, gap, done)]


def finished(state: State, time: float, stop: Status | None, error: str | None = None) -> Finished:
    """The last event. With no reason to `stop`, the tree is exhausted and must prove its claim."""
    objective, bound, gap = _standing(state)
    status = stop or (Status.INFEASIBLE if objective is None else Status.OPTIMAL)
    incumbents = state.incumbents
    if stop is None and not proves(state.discarded_bound, incumbents.cutoff, incumbents.noise):
        status = Status.ERROR
        error = "numerical trouble left a part of the search unproved; the bound still holds"
    return Finished(time, status, objective, bound, gap, error)


def _standing(state: State) -> tuple[float | None, float | None, float | None]:
    best, bound = state.incumbents.best, state.bound
    if not math.isfinite(bound):
        return (best.objective if best else None), None, None
    if best is None:
        return None, bound, None
    return best.objective, bound, relative_gap(best.objective, bound, state.incumbents.noise)
