"""A doctored proof, a doctored result and a faulty solver are each caught."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import beamtree
from beamtree import Cut, Limits
from beamtree.bnb.plugins import propagation
from beamtree.checker.proof_file import PROOF_FILE
from beamtree.models.dual_bound import DualBoundPool, dual_bound
from beamtree.models.exact import simplex
from beamtree.models.formulation.column_bounds import ColumnBounds
from tests.beamtree.checker.doctoring import check_refused, nodes, save_plans
from tests.beamtree.checker.runs import (
    doctored_proof,
    doctored_result,
    proved,
    read_records,
    unpacked,
    write_records,
)
from tests.beamtree.tiny import tiny, values
from tests.oracles import random_problem, with_goal
from tests.solver import mixed_problems

RUNS = {
    "linear": lambda folder: proved(tiny(), folder, bounding="ascent"),
    # With the optimum known from the start, no fixing is made in a node that is pruned later on.
    "started": lambda folder: proved(tiny(), folder, start=min(values(), key=values().get)),
    "squared": lambda folder: proved(mixed_problems.mixed_problem(0), folder),
    "top": lambda folder: proved(random_problem(4), folder, top=3),
    "stopped": lambda folder: proved(tiny(), folder, Limits(nodes=4), bounding="lp"),
    "neighbor": lambda folder: proved(replace(random_problem(4), neighbor=(3, 1)), folder),
    "sector": lambda folder: proved(tiny(), folder, branching="sector"),
    "sbrt": lambda folder: proved(with_goal(tiny(4, sbrt=1), "PTV", max_dose=90), folder),
}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    return tmp_path_factory.mktemp("originals")


@pytest.fixture
def run(request, originals, tmp_path):
    """A copy of a run that verifies."""
    kind = getattr(request, "param", "linear")
    if not (originals / kind).exists():
        RUNS[kind](originals / kind)
        assert beamtree.verify(originals / kind)
    return shutil.copytree(originals / kind, tmp_path / "run")


def of(*kinds):
    return pytest.mark.parametrize("run", kinds, indirect=True)


@pytest.mark.slow
@of("linear", "squared", "stopped")
def test_each_leaf_removed(run):
    records = read_records(run)
    leaves = nodes(records, "pruned", "plan", "infeasible", "open")
    assert leaves
    for leaf in leaves[:8]:
        write_records(run, [record for record in records if record is not leaf])
        check_refused(run, f"node {leaf['node']} is missing")


@of("linear", "sector")
def test_a_leaf_removed_with_its_place_in_the_branch(run):
    with doctored_proof(run) as records:
        root = nodes(records)[0]
        root.pop("by", None)
        gone = {root["children"].pop()["node"]}
        for node in nodes(records):
            if node["node"] in gone:
                gone |= {child["node"] for child in node.get("children", ())}
        records[:] = [record for record in records if record.get("node") not in gone]
    check_refused(run, "what the children of node 1 leave out is bounded only by")


def test_a_branch_passed_off_as_a_leaf(run):
    with doctored_proof(run) as records:
        nodes(records)[0]["fate"] = "pruned"
    check_refused(run, "the leaf 1 is bounded only by")


@of("linear", "squared")
@pytest.mark.parametrize("place", [0, -1])
@pytest.mark.parametrize("factor", [0, -1, 3, 1e80])
def test_a_multiplier_changed(run, place, factor):
    with doctored_proof(run) as records:
        leaves = {node["node"] for node in nodes(records, "pruned", "plan")}
        bounds = [r for r in records if r["type"] == "bound"]
        bound = bounds[0] if place == 0 else min(
            (r for r in bounds if r["node"] in leaves), key=lambda r: r["bound"]
        )  # fmt: skip
        multipliers = unpacked(bound["multipliers"])
        multipliers[np.abs(multipliers).argmax()] *= factor
        bound["multipliers"] = multipliers.tolist()
    check_refused(run, f"line {records.index(bound) + 1} .* a bound of node {bound['node']} is")


@pytest.mark.parametrize(
    ("run", "why"), [("linear", "rows"), ("started", "bound")], indirect=["run"]
)
def test_a_fixing_turned_round(run, why):
    records = read_records(run)
    found = [(n, fixing) for n in nodes(records) for fixing in n["fixings"] if fixing[2] == why]
    assert found
    for node, fixing in found[:: len(found) // 5 + 1]:
        beam, value = fixing[:2]
        fixing[1] = 1 - value
        write_records(run, records)
        check_refused(run, f"node {node['node']} fixes beam {beam + 1} {'off' if value else 'on'}")
        fixing[1] = value


@of("linear", "squared")
def test_a_column_bound_lowered(run):
    used = np.load(run / "plan.npz")["intensity"]
    with doctored_proof(run) as records:
        upper = unpacked(records[0]["upper"])
        upper[used.argmax()] = 0.99 * used.max()
        records[0]["upper"] = upper.tolist()
    check_refused(run, f"nothing shows that column {used.argmax() + 1} ")


@of("squared")
def test_column_bounds_under_a_ceiling_that_is_too_low(run):
    with doctored_proof(run) as records:
        records[0] |= {"upper": [0] * len(unpacked(records[0]["upper"])), "ceiling": -1e6}
    check_refused(run, "bounded only by -1000000")


@of("squared")
def test_column_bounds_that_would_overflow(run):
    with doctored_proof(run) as records:
        records[0]["upper"] = [np.finfo(float).max] * len(unpacked(records[0]["upper"]))
    with pytest.raises(beamtree.InputError, match="no list of numbers up to"):
        beamtree.verify(run)


@of("neighbor")
def test_a_cut_that_is_used_but_not_owned_up_to(run):
    write_records(run, [record for record in read_records(run) if record["type"] != "cut"])
    check_refused(run, "uses a row that does not hold there|fixes beam")


@of("neighbor")
def test_a_cut_passed_off_as_a_neighbor_cut(run):
    with doctored_proof(run) as records:
        row = {"type": "row", "name": "new", "y": {"at": [0, 4], "values": [1, 1]}, "upper": 1}
        records[1:1] = row, {"type": "cut", "row": "new", "source": "neighbor"}
    assert ("cut", "neighbor", 1) in beamtree.verify(run).assumptions


@pytest.mark.slow
def test_another_runs_proof(run, tmp_path):
    proved(tiny(2), tmp_path / "fewer")
    proved(with_goal(tiny(), "Cord", max_dose=40), tmp_path / "stricter")
    for other, pattern in ("fewer", "line"), ("stricter", "for another prescription"):
        shutil.copy(tmp_path / other / PROOF_FILE, run)
        check_refused(run, pattern)


def cheaper(data):
    data["objective"] = data["plans"][0]["objective"] = data["objective"] * (1 - 1e-7)


def other_beam(data):
    data["plans"][0]["beams"][0] = data["beams"][0] = min({1, 2, 3, 4} - set(data["beams"]))


def no_plan(data):
    data |= {"status": "infeasible", "plans": [], "beams": []}
    data |= dict.fromkeys(("objective", "bound", "gap"))


@pytest.mark.parametrize(
    ("run", "change", "pattern"),
    [
        ("linear", cheaper, "plan 1 costs"),
        ("linear", other_beam, "plan 1 uses an unlisted beam"),
        ("linear", no_plan, "short of infeasibility"),
        ("linear", lambda d: d.update(objective=1.0), "another objective"),
        ("linear", lambda d: d.update(bound=2 * d["bound"]), "bound above its objective"),
        ("linear", lambda d: d.update(status="infeasible"), "that there is no plan"),
        ("linear", lambda d: d["plans"][0]["gantry"].reverse(), "other gantry angles"),
        ("linear", lambda d: d["settings"]["problem"].update(max_beams=2), "more than 2 beams"),
        ("linear", lambda d: d["settings"]["problem"].update(max_beams=4), "line"),
        ("linear", lambda d: d["settings"]["problem"].update(forbid=d["beams"]), "left out"),
        ("linear", lambda d: d["settings"]["strategy"].update(top=2), "short of infeasibility"),
        ("stopped", lambda d: d.update(status="optimal"), "claims an optimum"),
        ("stopped", lambda d: d.update(gap=d["gap"] / 2), "has a gap of"),
        ("stopped", lambda d: d.update(bound=1.00001 * d["bound"]), "bounded only by"),
        ("neighbor", lambda d: d.update(restricted=False), "misstates"),
        ("neighbor", lambda d: d.update(restricted=False, restrictions=[]), "hides"),
        ("top", lambda d: d["plans"].insert(1, d["plans"].pop()), "out of order"),
        ("top", lambda d: d["plans"].__setitem__(2, d["plans"][1]), "the same beams"),
    ],
    indirect=["run"],
)
def test_a_doctored_result(run, change, pattern):
    with doctored_result(run) as data:
        change(data)
    check_refused(run, pattern)


@pytest.mark.parametrize(
    ("run", "pattern"), [("linear", "breaks a limit: PTV"), ("sbrt", "apertures")], indirect=["run"]
)
def test_a_doctored_plan(run, pattern):
    save_plans(run, 0.999 * np.load(run / "plan.npz")["intensities"])
    check_refused(run, pattern)


@of("top")
@pytest.mark.parametrize("place", [0, 1])
def test_one_of_the_best_plans_left_out(run, place):
    save_plans(run, np.delete(np.load(run / "plan.npz")["intensities"], place, axis=0))
    with doctored_result(run) as data:
        del data["plans"][place]
        best = data["plans"][0]
        data |= {"objective": best["objective"], "beams": best["beams"]}
        data |= {"bound": best["objective"], "gap": 0.0}
        data["settings"]["strategy"]["top"] = 2
    check_refused(run, "bounded only by")


@pytest.mark.slow
def test_an_unsafe_bound_in_the_solver(tmp_path, monkeypatch):
    def too_high(*arguments):
        proof = dual_bound(*arguments)
        return proof._replace(constant=proof.constant + 1e-5 * abs(proof.constant))

    monkeypatch.setattr(simplex, "dual_bound", too_high)
    assert proved(random_problem(4), tmp_path, bounding="lp").status == "optimal"
    check_refused(tmp_path, "a bound of node 1 is given as")


def test_an_unsafe_fixing_in_the_solver(tmp_path, monkeypatch):
    def hasty(self, node):
        return [propagation.FixAll(np.array(node.free[:1]), 0, node.cutoff)]

    monkeypatch.setattr(propagation.ReducedCostFixing, "__call__", hasty)
    assert proved(tiny(), tmp_path).status in ("optimal", "infeasible")
    check_refused(tmp_path, "fixes beam")


def test_unsafe_column_bounds_in_the_solver(tmp_path, monkeypatch):
    safe = ColumnBounds.by_dominance
    monkeypatch.setattr(ColumnBounds, "by_dominance", lambda *given: 0.1 * safe(*given))
    result = proved(mixed_problems.mixed_problem(0), tmp_path)
    assert result.status == "optimal"
    assert result.objective > 1.001 * mixed_problems.enumerated(0).best()
    check_refused(tmp_path, "nothing shows that column")


def test_a_local_cut_that_the_solver_uses_outside_its_node(tmp_path, monkeypatch):
    def nothing_here(node):
        if node.id == 2:
            yield Cut(x=dict.fromkeys(range(len(node.x)), 1), upper=1, valid=False, local=True)

    add = DualBoundPool.add
    monkeypatch.setattr(DualBoundPool, "add", lambda pool, entry, *_, **__: add(pool, entry))
    proved(random_problem(4), tmp_path, separators=[nothing_here], bounding="lp", heuristics=[])
    check_refused(tmp_path, "uses a row that does not hold there")
