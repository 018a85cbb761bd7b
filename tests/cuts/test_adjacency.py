import networkx as nx
import numpy as np
import pytest

from beamtree.bnb.limits import Clock, Stopped
from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case
from beamtree.cases.errors import InputError
from beamtree.cuts.adjacency import graph_of, natural_sets, sets_by_angle, sets_by_order
from tests.shared import shared

PAPER = np.r_[0:6, 15:43] * (360 / 43)  # a wide gap between the sixth beam and the seventh


def beams_at(gantry, couch=None):
    count = len(gantry)
    dose = np.ones((1, count))
    return Case.from_matrix(dose, range(count), {"all": [0]}, gantry=gantry, couch=couch)


def test_windows_wrap_round_a_full_ring():
    sets = sets_by_order(beams_at([0, 72, 144, 216, 288]), 3)
    assert sorted(sets) == [(0, 1, 2), (0, 1, 4), (0, 3, 4), (1, 2, 3), (2, 3, 4)]


@pytest.mark.parametrize("size", [2, 3, 4])
def test_no_window_crosses_the_wide_gap_unless_the_cycle_is_closed(size):
    case = beams_at(PAPER)
    broken, closed = sets_by_order(case, size), sets_by_order(case, size, close_cycle=True)
    assert len(closed) == 34
    assert any({0, 33} <= set(beams) for beams in broken)
    assert set(broken) == {beams for beams in closed if not {5, 6} <= set(beams)}


def test_a_short_stretch_is_one_set():
    case = beams_at([0, 10, 20, 30, 120, 130, 240])
    assert sorted(sets_by_order(case, 3)) == [(0, 1, 2), (1, 2, 3), (4, 5), (6,)]


@pytest.mark.parametrize(("step", "joined"), [(15, True), (15.1, False)])
def test_a_gap_is_wide_beyond_one_and_a_half_median_steps(step, joined):
    assert ((3, 4) in sets_by_order(beams_at([0, 10, 20, 30, 30 + step]), 2)) == joined


@pytest.mark.parametrize("close_cycle", [False, True])
@pytest.mark.parametrize("gantry", [[40], [0, 180], [0, 120, 240], [10, 10, 10]])
def test_a_window_wider_than_the_ring_holds_all_beams(gantry, close_cycle):
    assert sets_by_order(beams_at(gantry), 5, close_cycle) == [tuple(range(len(gantry)))]


def test_order_goes_by_angle_modulo_360():
    order = np.random.default_rng(0).permutation(34)
    turns = np.random.default_rng(1).integers(-2, 3, 34)
    sets = sets_by_order(beams_at(PAPER[order] + 360 * turns), 3)
    renumbered = {tuple(sorted(order[list(beams)])) for beams in sets}
    assert renumbered == set(sets_by_order(beams_at(PAPER), 3))


def test_repeated_angles_do_not_make_every_step_a_gap():
    sets = sets_by_order(beams_at([0, 0, 0, 120, 120, 120, 240, 240, 240]), 2)
    assert set(sets) == {(beam, beam + 1) for beam in range(8)} | {(0, 8)}


def test_seventeen_degrees_are_three_in_a_row_on_the_liver():
    case = read_case(shared("cases/liver-small.npz"))
    assert sets_by_angle(case, 17) == sorted(sets_by_order(case, 3))


def test_pairs_exactly_at_the_limit_are_adjacent():
    case = beams_at(PAPER.astype(np.float32))
    assert sets_by_angle(case, 360 / 43) == sorted(sets_by_order(case, 2))
    assert sets_by_angle(case, 8.3) == [(beam,) for beam in range(34)]


def test_non_coplanar_beams_are_adjacent_in_space():
    # At gantry 0 the couch makes no difference; at gantry 90 it makes all of it.
    case = beams_at([0, 0, 90, 90, 90], couch=[0, 60, 0, 20, 40])
    assert sets_by_angle(case, 25) == [(0, 1), (2, 3), (3, 4)]
    assert sets_by_angle(case, 40) == [(0, 1), (2, 3, 4)]
    assert natural_sets(case) == [(0, 1), (2, 3), (3, 4)]
    with pytest.raises(InputError, match="--neighbor-degrees"):
        sets_by_order(case, 2)


def test_one_couch_angle_is_coplanar_however_it_is_written():
    case = beams_at([0, 120, 240], couch=[0, 360, -1e-6])
    assert sorted(natural_sets(case)) == [(0, 1), (0, 2), (1, 2)]


def test_the_graph_has_every_beam_and_cannot_be_changed():
    graph = graph_of(5, [(0, 1, 2), (4,)])
    assert list(graph) == [0, 1, 2, 3, 4]
    assert sorted(graph.edges) == [(0, 1), (0, 2), (1, 2)]
    assert nx.is_frozen(graph)


def on_a_sphere(beams):
    rng = np.random.default_rng(0)
    gantry, couch = np.degrees(np.arccos(rng.uniform(-1, 1, beams))), rng.uniform(0, 360, beams)
    return Case.from_matrix(
        np.ones((1, beams)), np.arange(beams), {"A": [0]}, gantry=gantry, couch=couch
    )


def test_listing_cliques_obeys_the_clock():
    clock = Clock()
    clock.interrupt()
    with pytest.raises(Stopped):
        sets_by_angle(on_a_sphere(30), 60, clock)


def test_too_many_cliques_are_refused(monkeypatch):
    monkeypatch.setattr("beamtree.cuts.adjacency._MOST_SETS", 10)
    with pytest.raises(InputError, match=r"within 60° .* over 10 neighbor sets"):
        sets_by_angle(on_a_sphere(30), 60)
