"""Ways in which a report could mislead."""

import base64
import csv
import io
from dataclasses import replace

import pytest

from beamtree import Fate, Goal, Limits, Prescription, phantom_problem, read_trace, solve
from tests.beamtree.figures.runs import by_hand, solved
from tests.beamtree.halving import halves
from tests.beamtree.report.browsing import PIXEL, click, reported
from tests.beamtree.tiny import lp_value, one_worker, tiny

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "plain"
    solve(tiny(), one_worker(branching="dose-share"), Limits(gap=0.05), out=folder)
    return reported(folder)


def rows(page, title):
    table = page.locator("figure", has=page.locator("h3", has_text=title)).first
    cells = (row.locator("td").all_inner_texts() for row in table.locator("tbody tr").all())
    return {first: rest for first, *rest in cells}


def svg(page, title):
    return base64.b64decode(page.get_by_alt_text(title).get_attribute("src").split(",")[1]).decode()


def facts(page):
    names, values = (page.locator(f"#node-facts {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def test_the_other_run_is_told_to_be_stopped_and_restricted(visit, tmp_path):
    own = solve(tiny(), one_worker(), out=tmp_path / "own")
    cuts = one_worker(separators=["target-cover"])
    other = solve(tiny(neighbor=(3, 1)), cuts, Limits(nodes=3), out=tmp_path / "cut")
    page = visit(reported(tmp_path / "own", "--against", tmp_path / "cut"))
    alarms = " ".join(page.locator(".alarm").all_inner_texts())
    assert "cut: stopped at the node limit, under neighbor cuts. Its nodes" in alarms
    assert "its bound holds only under neighbor cuts" in alarms
    table = rows(page, "The two runs")
    assert table["Nodes done"] == [str(own.nodes), "3", ""]
    assert table["neighbor"] == ["none", "3, 1", ""]
    assert "max_beams" not in table
    assert f"cut: bound, {other.bound:.7g}, only under neighbor" in svg(page, "Best plan and bound")
    assert "target_cover" in rows(page, "What the cuts did in cut")
    (tmp_path / "cut" / "result.json").unlink()
    page = visit(reported(tmp_path / "own", "--against", tmp_path / "cut"))
    assert rows(page, "The two runs")["Verdict"][1].startswith("killed, or still running, under")


def test_another_prescription_keeps_its_terms_and_is_warned_of(visit, tmp_path):
    problem = by_hand(["Cord", "Lung"])
    for name, weight in ("Cord", 1), ("Lung", 0.25):  # 5 Gy, and a quarter of 10 Gy
        goals = {"PTV": Goal(min_dose=50), name: Goal(weight=weight)}
        own = replace(problem, prescription=Prescription(goals, max_intensity=50))
        solve(own, one_worker(), out=tmp_path / name)
    page = visit(reported(tmp_path / "Cord", "--against", tmp_path / "Lung"))
    assert "they differ in prescription" in page.inner_text(".alarm")
    costs = rows(page, "What each term costs")
    assert [cells for term, cells in costs.items() if "Lung" in term] == [["", "", "2.500000"]]
    assert rows(page, "The two runs")["Objective"] == ["5.000000", "2.500000", "100.00"]
    assert "Lung" not in svg(page, "Best plan and bound")
    assert "so M shapes this plan" in page.inner_text("main")


def test_an_infeasible_other_run_has_no_dotted_plan(visit, tmp_path):
    solved("by hand", tmp_path / "own")
    solved("infeasible", tmp_path / "inf")
    page = visit(reported(tmp_path / "own", "--against", tmp_path / "inf"))
    caption = page.locator("figure", has_text="Dose-volume").locator("figcaption").inner_text()
    assert caption == "The other run, inf, has no plan to draw: its verdict is “infeasible”."


def test_the_tree_opens_on_the_best_plan_whatever_the_order_of_fates(visit, plain, tmp_path):
    lines = (plain / "trace.jsonl").read_text().splitlines(keepends=True)
    late = (
        '{"type":"incumbent","time":9,"source":"late","node":2,"objective":1,'
        '"selected":[1],"used":[1],"x":[]}\n'
    )
    (tmp_path / "trace.jsonl").write_text("".join([*lines[:-1], late]))
    page = visit(reported(tmp_path))
    assert page.inner_text("#node-title") == "Node 2, at depth 1"
    assert facts(page)["Plans"].startswith("The best plan: 1.000000, beams 1 (late)")
    star = page.evaluate("views[0].starAt(views[0].data.plans.at(-1))")
    colours = []
    for done in read_trace(tmp_path).by_fate.total() - 1, read_trace(tmp_path).by_fate.total():
        page.fill("#replay", str(done))
        page.evaluate("new Promise(requestAnimationFrame)")
        colours.append(page.evaluate(PIXEL, dict(zip("xy", star, strict=True))))
    assert colours[0] != colours[1] == "#009e73"


def test_a_start_has_a_place_and_a_cost(visit, tmp_path, capsys):
    result = solve(tiny(), one_worker(start=[1, 5, 9]), out=tmp_path, log=True)
    cost = lp_value([1, 5, 9], 35)
    said = f"costs {cost:#.7g}, which is {cost / result.objective - 1:.2%} above the optimum."
    assert said in capsys.readouterr().out
    page = visit(reported(tmp_path))
    assert said in page.inner_text("main")
    assert f"from outside the tree: {cost:#.7g}, beams 1 5 9" in click(page, 1)["Plans"]


def test_a_pruned_node_tells_its_cutoff_and_a_parent_its_children(visit, plain):
    page, trace = visit(plain), read_trace(plain)
    best = trace.incumbents[-1]
    pruned = [n for n in trace.nodes.values() if n.fate is Fate.PRUNED and n.time > best.time]
    node = min(pruned, key=lambda node: node.bound)
    assert node.bound < best.solution.objective
    page.fill("#find", str(node.id))
    cutoff, why = facts(page)["Cutoff"].split(": ")
    assert float(cutoff) == pytest.approx(0.95 * best.solution.objective)
    assert why.endswith("less the allowed gap of 5%")
    assert facts(page)["Branch"] == trace.branch_text(node)
    page.fill("#find", str(node.parent))
    page.locator("dt:text-is('Children') + dd button", has_text=trace.branch_text(node)).click()
    assert page.inner_text("#node-title").startswith(f"Node {node.id},")


def test_node_counts_add_up(visit, tmp_path):
    problem = tiny(eliminate=2, elimination_mode="seed")
    first = solve(problem, one_worker()).set_up.seed_nodes
    solve(problem, one_worker(), Limits(nodes=first + 3), out=tmp_path)
    page, left = visit(reported(tmp_path)), read_trace(tmp_path).by_fate[Fate.OPEN]
    assert page.inner_text("#node-count") == (
        f"{first + 3} nodes done (3 in the tree; {first} in the first search, on the kept beams), "
        f"and {left} left open."
    )
    assert page.inner_text("#moment").startswith("3 of the tree's 3 nodes done")


def test_unknown_nodes_zoom_keys_legends_and_downloads(visit, plain):
    page = visit(plain)
    page.keyboard.press("+")
    assert page.evaluate("views[0].across.size") == 0.5
    page.keyboard.press("-")
    assert page.evaluate("views[0].across.size") == 1
    page.fill("#find", "99999")
    assert page.inner_text("#node-title") == "There is no node 99999 in this tree."
    assert not facts(page)
    page.select_option("#colour", "depth")
    assert "." not in page.inner_text("#legend")
    with page.expect_download() as download:
        page.locator("#doses a.download").click()
    saved = csv.reader(io.StringIO(download.value.path().read_text("utf-8-sig")))
    assert {first: rest for first, *rest in list(saved)[1:]} == rows(page, "Dose by structure")


def test_a_ring_of_180_beams_shows_its_arcs_and_legible_numbers(visit, tmp_path):
    problem = phantom_problem(5, voxels=100, beamlet_size=40, gantry=range(0, 360, 2))
    solve(problem, one_worker(branching=halves), Limits(nodes=12), out=tmp_path)
    page, trace = visit(reported(tmp_path)), read_trace(tmp_path)
    number = max(trace.nodes, key=lambda each: len(trace.counts(each)))
    page.fill("#find", str(number))
    counts = [str(count.at_most) for count in trace.counts(number)]
    assert len(counts) > 1
    assert page.locator("#ring .count text").all_text_contents() == counts
    assert "°" in facts(page)["Branch"]
    boxes = [each.bounding_box() for each in page.locator("#ring > g:not(.count) text").all()]
    assert len(boxes) > 12
    assert min(box["height"] for box in boxes) > 9
    for at, a in enumerate(boxes):
        for b in boxes[:at]:
            assert abs(a["x"] - b["x"]) > 17 or abs(a["y"] - b["y"]) > 9
