import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.text import Text

from beamtree import InputError, figures, read_trace
from beamtree.figures.tree_layout import across, heights
from beamtree.studies.comparison import Profile
from tests.beamtree.figures.runs import AWKWARD, PROBLEMS, result, solved

pytestmark = pytest.mark.filterwarnings("error")


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def saved(figure, format):
    file = io.BytesIO()
    figure.savefig(file, format=format, dpi=40)
    return file.getvalue()


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    solved("plain", folder)
    return read_trace(folder)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_plan_is_drawn_or_its_absence_explained(kind):
    run = result(kind)
    assert (run.plan is None) == (kind in ("infeasible", "stopped at once"))
    for draw in figures.beams, figures.dvh, figures.fluence, figures.dose_slice:
        figure = draw(run)
        figure.draw_without_rendering()
        assert ("This run has no plan." in texts(figure)) == (
            not run.plan and draw != figures.beams
        )


@pytest.mark.slow
def test_figures_save_in_three_formats_and_show_in_a_notebook():
    figure = figures.progress(result("plain"))
    assert saved(figure, "png")[:4] == figure._repr_png_()[:4] == b"\x89PNG"
    assert b"<svg" in saved(figure, "svg")
    assert saved(figure, "pdf").startswith(b"%PDF")


@pytest.mark.slow
def test_pyplot_is_never_imported():
    code = "import sys; from beamtree import figures; assert 'matplotlib.pyplot' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_histograms_match_doses_worked_by_hand():
    target, organ = figures.dvh(result("by hand")).axes[0].lines[:2]
    assert np.interp([49, 52, 56], *target.get_data()).tolist() == [100, 50, 0]
    assert np.interp([4.9, 5.1], *organ.get_data()).tolist() == [100, 0]  # one voxel


def test_limits_are_marked_and_a_second_plan_is_dotted():
    lines = figures.dvh(result("by hand"), result("protons")).axes[0].lines
    marks = {line.get_marker(): line.get_xydata()[0].tolist() for line in lines}
    assert (marks[">"], marks["<"]) == ([50, 100], [60, 0])
    (dotted,) = (line for line in lines if line.get_linestyle() == ":")  # they share the PTV alone
    assert np.interp([49, 51], *dotted.get_data()).tolist() == [100, 0]


def test_names_stay_text():
    with rc_context({"svg.fonttype": "none"}):
        svg = saved(figures.dvh(result("by hand")), "svg").decode()
    for name in AWKWARD:
        assert f">{name.replace('&', '&amp;').replace('<', '&lt;').replace('>', '&gt;')}<" in svg


def test_the_ring_has_gantry_zero_on_top_and_turns_clockwise():
    places = {t.get_text(): t.get_position() for t in figures.beams(result("plain")).axes[0].texts}
    assert [places["1"], places["4"]] == [pytest.approx((0, 1)), pytest.approx((1, 0))]


def test_eliminated_beams_and_neighbors_are_shown():
    run = result("heuristics")
    shown = texts(figures.beams(run))
    assert {"eliminated", "forbidden", "share a neighbor cut", "threshold, 2%"} <= set(shown)
    for beam in run.beams:
        assert f"{30 * (beam - 1)}°, {run.plan.shares[beam - 1]:.0f}%" in shown


def test_non_coplanar_beams_lie_on_a_map():
    (axes,) = figures.beams(result("non-coplanar")).axes
    assert {text.get_text(): text.get_position() for text in axes.texts}["7"] == (-40, -60)


def test_spots_at_one_position_are_summed():
    assert figures.fluence(result("protons")).axes[-1].get_ylim() == pytest.approx((0, 50 + 25))


def test_each_aperture_shows_its_leaves():
    run = result("sbrt")
    for axes, aperture in zip(figures.fluence(run).axes[:-1], run.plan.apertures, strict=True):
        tips = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in axes.patches]
        assert tips == [(row["left"], row["right"]) for row in aperture["leaves"]]


def test_the_slice_shows_the_dose_of_the_nearest_voxels():
    run = result("plain")
    position = run.problem.case.voxel_position
    top = position[:, 2].argmax()
    dots = figures.dose_slice(run, z=position[top, 2]).axes[1].collections[0]
    assert len(dots.get_array()) < len(position) / 2
    assert [*position[top, :2], run.plan.dose[top]] in np.c_[
        dots.get_offsets(), dots.get_array()
    ].tolist()


def test_a_trace_alone_gives_the_search(trace):
    bars = figures.nodes_by_depth(trace).axes[0].patches
    assert sum(bar.get_height() for bar in bars) == len(trace.nodes) > 1
    assert f"best plan, {result('plain').objective:.7g}" in texts(figures.progress(trace))
    assert texts(figures.time_by_part(trace)) == ["No times by part were recorded."]


def test_the_parts_add_up_to_all_the_time():
    statistics = result("plain").statistics
    total = sum(statistics.seconds.values()) + sum(p.seconds for p in statistics.plugins.values())
    bars = figures.time_by_part(result("plain")).axes[0].patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(total)


def test_no_two_nodes_of_a_level_share_a_place(trace):
    x, (height, cap) = across(trace), heights(trace)
    assert len({(x[node.id], node.depth) for node in trace.nodes.values()}) == len(trace.nodes)
    for node in trace.nodes.values():
        if node.children:
            assert x[node.children[0][0]] < x[node.id] < x[node.children[-1][0]]
            assert height[node.id] in (node.bound, cap)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "infeasible", "stopped at once"])
def test_the_tree_has_an_edge_for_each_child(kind, tmp_path):
    solved(kind, tmp_path)
    trace = read_trace(tmp_path)
    for vertical in "depth", "bound":
        figure = figures.tree(trace, vertical)
        figure.draw_without_rendering()
        assert len(figure.axes[0].collections[0].get_segments()) == len(trace.nodes) - 1


def test_the_tree_refuses_what_it_cannot_draw(trace):
    with pytest.raises(InputError, match="read_trace"):
        figures.tree(result("plain"))
    with pytest.raises(InputError, match="vertical axis"):
        figures.tree(trace, "time")


def test_a_profile_rises_from_zero_and_an_unsolved_method_stays_there():
    profiles = [Profile("_a", (1, 4), (0.5, 1)), Profile("b", (), ())]
    figure = figures.performance_profile(profiles)
    first, second = figure.axes[0].lines
    assert first.get_xydata().tolist()[:3] == [[1, 0], [1, 50], [4, 100]]
    assert not any(second.get_ydata())
    assert "_a" in texts(figure)
