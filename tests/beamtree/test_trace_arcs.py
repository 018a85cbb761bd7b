import json
import warnings

import numpy as np
import pytest

from beamtree.bnb.groups import Count
from beamtree.bnb.io.text import branch_text
from beamtree.bnb.trace.arcs import Ring, mask_of
from beamtree.bnb.trace.export import export_trace
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import TraceError
from beamtree.bnb.tree import Child
from beamtree.cli import main
from beamtree.running.solve import solve
from tests.beamtree.figures.runs import non_coplanar
from tests.beamtree.halving import halves
from tests.beamtree.tiny import one_worker, tiny

EIGHT = Ring(range(0, 360, 45))


@pytest.mark.parametrize(
    ("counts", "off", "text"),
    [
        ([((1, 2, 3), 2), ((4, 5), 1)], [], "2 beams in 45°–135°, 1 in 180°–225°"),
        ([((0, 1, 7), 1), ((2, 3), 0)], [], "1 beam in 315°–45°, no beam in 90°–135°"),
        ([((2,), 0), ((3,), 1)], [], "no beam at 90°, 1 at 135°"),
        ([((0, 1, 2, 4), 2), ((5, 7), 0)], [], "2 of beams 1–3 5, none of beams 6 8"),
        ([((0, 1, 2, 4), 2), ((5, 7), 0)], [3, 6], "2 beams in 0°–180°, no beam in 225°–315°"),
        ([((0, 2), 1), ((1, 3), 0)], [], "1 of beams 1 3, none of beams 2 4"),
    ],
)
def test_a_branch_on_counts_is_named_as_people_would(counts, off, text):
    child = Child(counts=[Count(*each) for each in counts])
    assert branch_text(child, lambda part: EIGHT.arc(part, mask_of(off))) == text


def test_an_arc_holds_its_own_beams_and_no_other_that_may_be_on():
    random, named = np.random.default_rng(0), 0
    for _ in range(500):
        angles = random.choice(np.arange(-180, 180, 30), 7)  # in no order, and some alike
        kind = random.integers(3, size=7)
        kind[0] = 0
        part, off = (np.flatnonzero(kind == each).tolist() for each in (0, 1))

        def is_right(first, last):
            inside = (angles - first) % 360 <= (last - first) % 360  # noqa: B023
            return inside[kind == 0].all() and not inside[kind == 2].any()  # noqa: B023

        if arc := Ring(angles.tolist()).arc(part, mask_of(off)):
            named += 1
            assert is_right(*arc)
        else:
            assert not any(is_right(a, b) for a in angles[part] for b in angles[part])
    assert 100 < named < 400


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, seen = tmp_path_factory.mktemp("run"), {}

    def noting(node):
        seen[node.id] = sorted((tuple(beams), count) for beams, count in node.groups)
        return halves(node)

    solve(tiny(), one_worker(branching=noting), out=folder)
    return folder, seen


def test_every_view_of_a_trace_names_the_arcs(run, capsys):
    trace = read_trace(run[0])
    number = next(n for n, child in trace.nodes[1].children if child.counts[0].at_most == 2)
    name = "2 beams in 0°–150°, 1 in 180°–330°"
    assert trace.columns()["branch"][number - 1] == name
    assert trace.graph().edges[1, number]["branch"] == name
    for form in "dot", "graphml", "csv", "vbc":
        assert name in export_trace(trace, form)
    for flags in [], ["--node", str(number)]:
        assert main(["trace", str(run[0]), *flags]) == 0
        assert f"#{number} {name}" in capsys.readouterr().out


def test_a_node_s_counts_are_those_that_the_search_had(run):
    trace = read_trace(run[0])
    below_the_root = {number: groups for number, groups in run[1].items() if number > 1}
    assert len(below_the_root) > 5
    assert {number: trace.counts(number) for number in below_the_root} == below_the_root


def test_beams_on_a_sphere_go_by_number(tmp_path):
    solve(non_coplanar(), one_worker(branching=halves), out=tmp_path)
    header = json.loads((tmp_path / "trace.jsonl").read_bytes().splitlines()[0])
    assert (header["format"], "angles" in header) == (2, False)
    names = read_trace(tmp_path).columns()["branch"]
    assert " of beams " in names[1]
    assert "°" not in "".join(names)


def test_a_count_on_an_unknown_beam_is_damage(run, tmp_path):
    text = (run[0] / "trace.jsonl").read_text()
    (tmp_path / "trace.jsonl").write_text(text.replace('"of":[1,', '"of":[13,'))
    with pytest.raises(TraceError, match="node 1 names binaries outside 1 to 12"):
        read_trace(tmp_path)


def test_indices_from_0_are_never_misread_in_silence(tmp_path):
    result = solve(tiny(forbid=[1]), one_worker(), out=tmp_path)
    trace = read_trace(tmp_path)
    solution = trace.incumbents[-1].solution
    with warnings.catch_warnings(action="error"):
        for given in solution.selected, solution.used, solution, result.beams:
            assert trace.locate(given).outcome == "plan"
        assert trace.locate(indices=result.beam_indices).outcome == "plan"
    with pytest.warns(UserWarning, match="give indices="):
        assert trace.locate(list(result.beam_indices)).outcome != "plan"
    with pytest.raises(TraceError, match="give indices="):
        trace.locate([0, 3])
    with pytest.raises(TraceError, match="indices run 0 to 11"):
        trace.locate(indices=[12])
