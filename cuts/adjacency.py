"""Which beams are neighbors, as sets of pairwise adjacent beams and as a graph."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from beamtree.bnb.limits import Clock
from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError

if TYPE_CHECKING:  # networkx and scipy.spatial are slow to import, and most runs need neither
    import networkx as nx

BeamSet = tuple[int, ...]

_MOST_SETS = 20_000
_WIDE_GAP = 1.5  # median steps
_SAME_ANGLE = 1e-4  # degrees; angles stored in float32 are off by a tenth of this


def is_coplanar(case: Case) -> bool:
    return bool(np.all(np.abs(_signed(case.beam_couch - case.beam_couch[0])) <= _SAME_ANGLE))


def sets_by_order(case: Case, size: int, close_cycle: bool = False) -> list[BeamSet]:
    """Every `size` beams in a row by gantry angle, but none across a wide gap."""
    if not is_coplanar(case):
        raise InputError(
            "these beams are not coplanar, so they have no order: use neighbors by angle "
            "(--neighbor-degrees, or neighbor_degrees)"
        )
    order = np.argsort(case.beam_gantry, kind="stable")
    angles = case.beam_gantry[order]
    steps = np.diff(angles, append=angles[0] + 360)
    usual = np.median(steps[steps > _SAME_ANGLE])  # repeated angles are no steps
    gaps = np.flatnonzero(steps > _WIDE_GAP * usual + _SAME_ANGLE)
    if close_cycle or not len(gaps):
        stretches = [np.concatenate([order, order[: min(size, len(order)) - 1]])]
    else:
        stretches = np.split(np.roll(order, -gaps[0] - 1), gaps[1:] - gaps[0])
    windows = (
        stretch[first : first + size].tolist()
        for stretch in stretches
        for first in range(max(len(stretch) - size, 0) + 1)
    )
    return list(dict.fromkeys(tuple(sorted(set(window))) for window in windows))


def sets_by_angle(case: Case, degrees: float, clock: Clock | None = None) -> list[BeamSet]:
    """The maximal cliques of beams whose directions are at most `degrees` apart.

    May raise Stopped. Their number can grow exponentially with `degrees`, so it is limited.
    """
    import networkx as nx
    from scipy.spatial import KDTree

    # By the chord, since an arccosine loses half its digits near 0.
    angle = degrees + _SAME_ANGLE
    chord = 2 * np.sin(np.radians(angle) / 2) if angle < 180 else np.inf
    near = KDTree(case.beam_directions).query_pairs(chord)
    cliques: list[BeamSet] = []
    for clique in nx.find_cliques(graph_of(case.beam_count, near)):
        if clock:
            clock.check()
        if len(cliques) == _MOST_SETS:
            raise InputError(
                f"within {degrees:g}° these beams form over {_MOST_SETS:,} neighbor sets: "
                "give fewer degrees, or sets of your own"
            )
        cliques.append(tuple(sorted(clique)))
    return sorted(cliques)


def natural_sets(case: Case) -> list[BeamSet]:
    """Next-door neighbors, for a problem that defines none."""
    if is_coplanar(case):
        return sets_by_order(case, 2)
    from scipy.spatial import KDTree

    chords, _ = KDTree(case.beam_directions).query(case.beam_directions, k=[2])
    nearest = np.degrees(2 * np.arcsin(np.minimum(np.asarray(chords) / 2, 1)))
    return sets_by_angle(case, _WIDE_GAP * float(np.median(nearest)))


def graph_of(beams: int, sets: Iterable[Iterable[int]]) -> "nx.Graph[int]":
    """The graph that joins the beams of each set."""
    import networkx as nx

    graph: nx.Graph[int] = nx.empty_graph(beams)
    graph.add_edges_from(pair for beam_set in sets for pair in combinations(beam_set, 2))
    nx.freeze(graph)
    return graph


def graph_on_demand(case: Case, sets: Sequence[BeamSet]) -> Callable[[], "nx.Graph[int]"]:
    """The graph of these sets, or else of the natural ones, made when it is first asked for."""
    return cache(lambda: graph_of(case.beam_count, sets or natural_sets(case)))


def _signed(degrees: Floats) -> Floats:
    return (degrees + 180) % 360 - 180
