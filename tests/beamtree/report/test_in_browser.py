import base64
import html

import pytest

from beamtree import Cut, Fate, read_trace, solve
from beamtree.cli import main
from beamtree.figures.style import FATE_COLOURS
from tests.beamtree.figures.runs import AWKWARD, solved
from tests.beamtree.report.browsing import PIXEL, PLACE, click, reported
from tests.beamtree.tiny import one_worker, tiny

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def marker(view):
        if view.id == 2:
            yield Cut({0: 1, 1: 1}, upper=0.0, valid=False, local=True, name="</script><b>cut</b>")

    folder = tmp_path_factory.mktemp("run")
    assert (
        solve(tiny(), one_worker(branching="dose-share", separators=[marker]), out=folder).status
        == "optimal"
    )
    return reported(folder)


@pytest.mark.parametrize("vertical", ["depth", "bound"])
def test_a_clicked_node_shows_its_own_data(visit, run, vertical):
    page, trace = visit(run), read_trace(run)
    node = max((n for n in trace.nodes.values() if n.children), key=lambda node: node.depth)
    page.select_option("#vertical", vertical)
    facts = click(page, node.id)

    assert page.inner_text("#node-title") == f"Node {node.id}, at depth {node.depth}"
    assert facts["Fate"] == f"branched by {node.reason}"
    assert float(facts["Bound"].split(",")[0]) == pytest.approx(node.bound)
    branches = [step.branch for step in trace.path(node.id)[1:]]
    steps = [f"y{(b.on or b.off)[0] + 1}={len(b.on)}" for b in branches]
    assert page.locator("dt:text-is('Path') + dd button").all_inner_texts() == ["root", *steps]
    lengths = page.evaluate("[...document.querySelectorAll('.value')].map(l => l.getTotalLength())")
    assert lengths == pytest.approx(50 * node.y, abs=0.05)
    spokes = page.evaluate(
        "[...document.querySelectorAll('#ring > g:not(.count)')].map(g => g.classList[0])"
    )
    assert [spokes[(b.on or b.off)[0]] for b in branches] == [
        "on" if b.on else "off" for b in branches
    ]


def test_a_node_shows_its_cuts_as_text(visit, run):
    page = visit(run)
    assert list(read_trace(run).cuts) == [2]
    assert click(page, 2)["Cuts"].startswith("</script><b>cut</b>: y1 + y2 <= 0 (heuristic, local")
    assert click(page, 3)["Cuts"] == "none found here"


def test_the_replay_hides_what_had_not_happened(visit, run):
    page, trace = visit(run), read_trace(run)
    planless = {0, *trace.nodes} - {each.node for each in trace.incumbents}
    leaf = next(n for n in trace.nodes.values() if n.id in planless and not n.children)
    order = list(trace.nodes).index(leaf.id)
    page.fill("#find", "1")
    colours = []
    for done in order + 1, order, 0:
        page.fill("#replay", str(done))
        colours.append(page.evaluate(PIXEL, page.evaluate(PLACE, leaf.id)))
    assert colours[:2] == [FATE_COLOURS[leaf.fate], FATE_COLOURS[Fate.OPEN]]
    assert colours[2] not in FATE_COLOURS.values()
    assert "best plan none" in page.inner_text("#moment")


def test_zoom_pan_fit_and_keys(visit, run):
    page = visit(run)

    def spread():
        left, right = (page.evaluate(PLACE, number)["x"] for number in (2, 3))
        return left, right - left

    _, width = whole = spread()
    page.click("#zoom-in")
    assert spread()[1] == pytest.approx(2 * width)
    page.hover("#tree")
    page.dispatch_event("#tree", "wheel", {"deltaY": -200, "clientX": 450, "clientY": 400})
    left, zoomed = spread()
    assert zoomed > 3 * width
    box = page.locator("#tree").bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2 + 30, box["y"] + 100)
    page.mouse.up()
    assert spread()[0] == pytest.approx(left + 30, abs=1)
    page.click("#fit")
    assert spread() == whole
    click(page, 1)
    for key in "ArrowDown", "ArrowRight":
        page.keyboard.press(key)
    assert page.inner_text("#node-title") == "Node 3, at depth 1"


def test_names_stay_text_and_doses_are_those_worked_by_hand(visit, tmp_path):
    solved("by hand", tmp_path)
    page = visit(reported(tmp_path, "--against", tmp_path))
    rows = page.locator("figure", has_text="Dose by structure").locator("tbody tr")
    target, *organs = (row.locator("td").all_inner_texts() for row in rows.all())
    assert target[1:6] == [f"{dose:.2f} ({dose:.2f})" for dose in (50, 50, 55, 52.5, 55)]
    assert [row[0] for row in organs] == AWKWARD
    assert organs[0][1:6] == ["5.00 (5.00)"] * 5
    assert page.title().startswith("</title><b>case</b>")
    assert not page.locator("header b, table b").count()
    source = page.get_by_alt_text("Dose-volume histograms").get_attribute("src")
    svg = base64.b64decode(source.split(",")[1]).decode()
    assert all(f">{html.escape(name)}<" in svg for name in AWKWARD)


@pytest.mark.parametrize(
    ("kind", "status"),
    [
        ("infeasible", "infeasible"),
        ("stopped at once", "stopped at the time limit"),
        ("heuristics", "optimal under beam elimination and neighbor cuts"),
        ("sbrt", "optimal for this pool of apertures"),
    ],
)
def test_the_status_is_told_as_it_is(visit, tmp_path, kind, status):
    solved(kind, tmp_path)
    page = visit(reported(tmp_path))
    page.select_option("#vertical", "bound")
    page.select_option("#colour", "bound")
    assert click(page, 1)["Path"] == "root"
    assert page.inner_text(".status") == status
    assert not page.locator(".status.proved").count()


def test_a_killed_run_shows_its_tree(visit, run, tmp_path):
    whole = (run / "trace.jsonl").read_bytes()
    (tmp_path / "trace.jsonl").write_bytes(whole[: len(whole) * 2 // 3])
    page = visit(reported(tmp_path))
    assert page.inner_text(".status") == "killed, or still running, under the heuristic 'marker'"
    assert f"open, {read_trace(tmp_path).by_fate[Fate.OPEN]}" in page.inner_text("#legend")


def test_a_study_shows_its_rows_and_profile(visit, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        """name = "<b>x</b>"
        case = { name = "</script>", voxels = 200, beamlet_size = 25, beams = 12 }
        max_beams = 3
        neighbor = ["none", [3, 1]]"""
    )
    assert main(["study", str(study), "--out", str(tmp_path / "out")]) == 0
    page = visit(reported(tmp_path / "out"))
    assert page.inner_text("h1") == "<b>x</b>"
    assert page.locator("figure", has_text="Every run").locator("tbody tr").count() == 2
    assert page.get_by_alt_text("Performance profile of nodes").is_visible()
    assert (tmp_path / "out" / page.locator("td a").first.get_attribute("href")).is_file()


def test_another_run_s_tree_stands_beside_it(visit, run, tmp_path):
    solve(tiny(neighbor=(3, 1)), one_worker(), out=tmp_path)
    page = visit(reported(tmp_path, "--against", run))
    own, other = (len(read_trace(folder).nodes) for folder in (tmp_path, run))
    assert own != other
    assert page.locator("h4").all_inner_texts() == [
        f"This run: optimal under neighbor cuts\n{own} nodes done",
        f"{run.name}: optimal under the heuristic 'marker'\n{other} nodes done",
    ]
    page.select_option("#colour", "cuts")
    place = page.evaluate(PLACE.replace("await treeView", "views[1]"), 2)
    page.click("#other-tree", position=place)
    assert "</script><b>cut</b>" in page.inner_text("#node-facts")


def test_every_link_of_the_contents_leads_to_a_part(visit, run):
    page = visit(run)
    targets = [link.get_attribute("href") for link in page.locator("nav a").all()]
    assert "#explorer" in targets
    assert [page.locator(target).count() for target in targets] == [1] * 5


def test_nodes_are_coloured_by_what_a_plug_in_logged(visit, tmp_path):
    def noting(node):
        node.log(**{"<i>id": node.id, "word": "<b>"})

    solve(tiny(), one_worker(propagators=[noting]), out=tmp_path)
    page = visit(reported(tmp_path))
    assert page.locator("#colour option").all_inner_texts()[3:] == ["value: <i>id"]
    page.select_option("#colour", "value: <i>id")
    assert page.evaluate(PIXEL, page.evaluate(PLACE, 1)) == "#440154"  # the ramp's low end
    assert click(page, 1)["Values"].split() == ["<i>id:", "1", "word:", "<b>"]
