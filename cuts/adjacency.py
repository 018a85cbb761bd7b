"""Which beams are neighbors, as sets of pairwise adjacent beams and as a graph."""

from collections.abc import Iterable
from itertools import combinations

import networkx as nx
import numpy as np

from cases.arrays import Floats
from cases.case import Case
from cases.errors import InputError

BeamSet = tuple[int, ...]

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


def sets_by_angle(case: Case, degrees: float) -> list[BeamSet]:
    """The maximal cliques of beams whose directions are at most `degrees` apart."""
    directions = case.beam_directions
    # From the chord, since an arccosine loses half its digits near 0.
    chords = np.linalg.norm(directions[:, None] - directions, axis=2)
    apart = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    near = np.argwhere(np.triu(apart <= degrees + _SAME_ANGLE, 1)).tolist()
    cliques = nx.find_cliques(graph_of(case.beam_count, near))
    return sorted(tuple(sorted(clique)) for clique in cliques)


def natural_sets(case: Case) -> list[BeamSet]:
    """Next-door neighbors, for a problem that defines none."""
    if is_coplanar(case):
        return sets_by_order(case, 2)
    cosines = case.beam_directions @ case.beam_directions.T - 2 * np.eye(case.beam_count)
    nearest = np.degrees(np.arccos(np.clip(cosines.max(axis=1), -1, 1)))
    return sets_by_angle(case, _WIDE_GAP * float(np.median(nearest)))


def graph_of(beams: int, sets: Iterable[Iterable[int]]) -> "nx.Graph[int]":
    graph: nx.Graph[int] = nx.empty_graph(beams)
    graph.add_edges_from(pair for beam_set in sets for pair in combinations(beam_set, 2))
    nx.freeze(graph)
    return graph


def _signed(degrees: Floats) -> Floats:
    return (degrees + 180) % 360 - 180
