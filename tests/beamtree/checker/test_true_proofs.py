"""What the solver proves, the checker verifies: with no assumption but those that were made."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import beamtree
from beamtree import Branch, Child, Cut, Fix, Limits, LinearRow, Penalty, Prune, Row
from beamtree.checker.proof_file import PROOF_FILE
from beamtree.models import settings
from tests.beamtree.checker.runs import assumptions, proved, read_records, unpacked
from tests.beamtree.tiny import tiny
from tests.oracles import enumerated, random_problem, roomy_problem, with_goal, with_prescription
from tests.solver import mixed_problems
from tests.solver.checks import FEASIBLE, SEEDS
from tests.solver.mixed_problems import mixed_problem

both_boundings = pytest.mark.parametrize("bounding", ["ascent", "lp"])


def check_plain(problem, folder, optimum, **options):
    """The bound that the checker proves lies between the solver's and the true optimum."""
    result = proved(problem, folder, **options)
    found = beamtree.verify(folder)
    assert (found.failure, found.status) == (None, result.status)
    assert {each.kind for each in found.assumptions} <= set(result.restrictions)
    if result.plan:
        assert found.proved_bound == pytest.approx(result.bound, rel=1e-6)
        assert found.proved_bound <= optimum + 1e-6 * abs(optimum)


@pytest.mark.slow
@both_boundings
@pytest.mark.parametrize("seed", SEEDS)
def test_the_linear_random_problems(seed, bounding, tmp_path):
    check_plain(random_problem(seed), tmp_path, enumerated(seed).best(), bounding=bounding)


@pytest.mark.slow
@both_boundings
@pytest.mark.parametrize("seed", mixed_problems.SEEDS)
def test_the_random_mixes_of_all_terms(seed, bounding, tmp_path):
    optimum = mixed_problems.enumerated(seed).best()
    check_plain(mixed_problem(seed), tmp_path, optimum, bounding=bounding)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_aggregates(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "AGGREGATE_FROM", 0)
    monkeypatch.setattr(settings, "MOST_AGGREGATES", 5)
    monkeypatch.setattr(settings, "MOST_QUADRATIC_ROWS", 6)
    check_plain(mixed_problem(seed), tmp_path, mixed_problems.enumerated(seed).best())
    lists = [record for record in read_records(tmp_path) if record["type"] == "working rows"]
    assert any(unpacked(each["lengths"]).max(initial=0) > 1 for each in lists)


@pytest.mark.slow
@both_boundings
@pytest.mark.parametrize("size", [1e-3, 1e4])
def test_rows_that_the_model_scales(size, bounding, tmp_path):
    problem = roomy_problem(0)
    organ = size * problem.case.dose[12:20].toarray()
    rows = [
        LinearRow(organ, name="peak", peak=Penalty(10 * size, 2 / size)),
        LinearRow(organ, upper=45 * size, squared_overdose=Penalty(20 * size, 0.01 / size**2)),
    ]
    problem = with_goal(with_prescription(problem, rows=rows), "Body", max_dose_weight=0.3)
    assert proved(problem, tmp_path, bounding=bounding).plan
    assert assumptions(tmp_path) == {}


def test_a_column_whose_cost_is_level(tmp_path):
    """Under 20 Gy the organ's two terms cancel, so the sign of a slope is lost in rounding."""
    problem = with_goal(roomy_problem(0), "Organ", weight=1, underdose=Penalty(20, 1))
    dose = problem.case.dose.toarray()
    dose[:12, :6] = dose[18:, :6] = 0
    proved(replace(problem, case=replace(problem.case, dose=dose)), tmp_path)
    assert assumptions(tmp_path) == {}


@pytest.mark.slow
@both_boundings
@pytest.mark.parametrize("top", [2, 5, 1000])
def test_the_best_few_plans(top, bounding, tmp_path):
    problem = replace(roomy_problem(0), max_beams=5, forbid=[1, 2])
    assert len(proved(problem, tmp_path, bounding=bounding, top=top).plans) > 1
    assert assumptions(tmp_path) == {}


@pytest.mark.parametrize(
    "options",
    [
        {"branching": "sector"},
        {"branching": "strong", "selection": "depth-first"},
        {"tighten": False, "fixing": False},
        {"workers": 2},
        {"workers": 2, "bounding": "lp"},
        {"limits": Limits(gap=0)},
        {"limits": Limits(gap=0.2)},
    ],
    ids=str,
)
def test_other_strategies(options, tmp_path):
    problem = tiny(require=[2])
    assert proved(problem, tmp_path, **options).nodes > 1
    assert assumptions(tmp_path) == {}


@pytest.mark.parametrize("mode", ["rows", "prune", "lazy"])
def test_neighbor_cuts_are_listed(mode, tmp_path):
    problem = replace(random_problem(4), neighbor=(3, 1), neighbor_mode=mode)
    proved(problem, tmp_path)
    assert assumptions(tmp_path) == {("neighbor cut", "neighbor"): problem.case.beam_count}


@pytest.mark.parametrize("mode", ["restrict", "seed"])
def test_elimination_is_listed_where_it_restricts(mode, tmp_path):
    result = proved(replace(random_problem(4), keep_top=5, elimination_mode=mode), tmp_path)
    expected = {("eliminated beam", "elimination"): len(result.set_up.eliminated)}
    assert assumptions(tmp_path) == (expected if mode == "restrict" else {})


def test_an_aperture_pool_is_listed(tmp_path):
    problem = tiny(max_beams=4, sbrt=1)
    assert proved(with_goal(problem, "PTV", max_dose=90), tmp_path, top=2).plan
    assert list(assumptions(tmp_path)) == [("aperture", "sbrt")]


@pytest.mark.slow
@both_boundings
@pytest.mark.parametrize(
    ("kind", "name"),
    [("cuts", "beam_dose_up_front"), ("separators", "beam_dose"), ("separators", "target_cover")],
)
def test_the_built_in_families_are_checked_and_not_assumed(kind, name, bounding, tmp_path):
    problem = with_prescription(random_problem(15), max_intensity=100)
    family = name.removesuffix("_up_front").replace("_", "-")
    result = proved(problem, tmp_path, bounding=bounding, tighten=False, **{kind: [family]})
    count = result.statistics.plugins[name].cuts
    assert count and assumptions(tmp_path) == {}
    assert beamtree.verify(tmp_path).checked["cuts"] == count
    assert any("cuts" in record for record in read_records(tmp_path))


@pytest.mark.parametrize("name", ["last", ""])
def test_a_local_cut_is_listed(name, tmp_path):
    def without_the_last(node):
        if node.depth == 1:
            yield Cut({len(node.fixed) - 1: 1}, upper=0, valid=False, local=True, name=name)

    proved(roomy_problem(0), tmp_path, separators=[without_the_last], heuristics=[])
    assert assumptions(tmp_path)["local cut", name or "without_the_last"] == 1


@pytest.mark.slow
def test_a_propagator_is_listed_only_for_what_cannot_be_checked(tmp_path):
    best = enumerated(4).ranking()[0][1][0]

    def hunch(node):
        return [Fix(best, 0)] if node.depth == 0 and best in node.free else []

    def echo(node):
        """It only repeats what the bound shows."""
        return [Fix(beam, 0) for beam in node.free if node.bound_if[1, beam] >= node.cutoff]

    def shallow(node):
        return [Prune()] if node.id and node.depth > 2 else []

    echo.after_bounding = True
    result = proved(tiny(), tmp_path / "a", propagators=[echo], fixing=False)
    assert result.statistics.plugins["echo"].fixings and assumptions(tmp_path / "a") == {}
    proved(random_problem(4), tmp_path / "b", propagators=[hunch, shallow])
    listed = assumptions(tmp_path / "b")
    assert listed.pop(("fixing", "hunch")) == 1 and list(listed) == [("pruning", "shallow")]


def test_a_branch_is_listed_only_if_it_leaves_something_out(tmp_path):
    def three_ways(node):
        if len(node.free) < 2:
            return Branch.on(node.free[0])
        pair = dict.fromkeys(node.free[:2], 1)
        if any(row.y == pair for row in node.rows):
            return Branch.on(node.free[0])
        one = Child(rows=[Row(pair, lower=1, upper=1)])
        return Branch([Child(on=list(pair)), one, Child(off=list(pair))])

    def one_way(node):
        return Branch([Child(on=[node.free[0]])], valid=False)

    proved(random_problem(4), tmp_path / "a", branching=three_ways)
    assert assumptions(tmp_path / "a") == {}
    proved(roomy_problem(4), tmp_path / "b", branching=one_way)
    assert list(assumptions(tmp_path / "b")) == [("branch", "one_way")]


def test_a_restart_voids_the_tree_before_it(tmp_path):
    def late(node):
        if node.incumbent and node.id > 5 and not given:
            given.append(Cut({node.incumbent.used[0]: 1}, upper=0, valid=False))
            yield given[0]

    given = []
    result = proved(roomy_problem(0), tmp_path, separators=[late])
    assert result.statistics.restarts == 1
    assert assumptions(tmp_path) == {("heuristic cut", "late"): 1}


@pytest.mark.slow
@both_boundings
@pytest.mark.parametrize("options", [{}, {"separators": ["beam-dose"], "branching": "sector"}])
def test_a_stopped_run_has_a_proof_of_its_bound_and_goes_on(options, bounding, tmp_path):
    problem = with_prescription(random_problem(FEASIBLE[1]), max_intensity=100)
    result = proved(problem, tmp_path, Limits(nodes=2), bounding=bounding, **options)
    stops = 0
    while result.status != "optimal":
        found = beamtree.verify(tmp_path)
        assert (found.failure, found.status) == (None, "node_limit")
        assert found.proved_bound == pytest.approx(result.bound, rel=1e-6)
        result, stops = beamtree.resume(tmp_path, nodes=5), stops + 1
    assert stops > 1 and assumptions(tmp_path) == {}


def test_a_run_that_dies_goes_on_from_its_last_checkpoint(tmp_path):
    class Death(BaseException):
        pass

    def die(event):
        if isinstance(event, beamtree.NodeDone) and event.id > 12:
            raise Death

    strategy = beamtree.Strategy(workers=1, bounding="ascent", observers=[die])
    with pytest.raises(Death):
        beamtree.solve(roomy_problem(0), strategy, out=tmp_path, proof=True, checkpoint_every=1e-9)
    with (tmp_path / PROOF_FILE).open("ab") as file:
        file.write(b"half a record")
    with pytest.raises(beamtree.InputError, match="finish it with `beamtree resume`"):
        beamtree.verify(tmp_path)
    assert beamtree.resume(tmp_path, strategy=replace(strategy, observers=[])).status == "optimal"
    assert assumptions(tmp_path) == {}


def test_a_resume_without_its_proof_is_refused_and_loses_nothing(tmp_path):
    proved(roomy_problem(0), tmp_path, Limits(nodes=2))
    (tmp_path / PROOF_FILE).rename(tmp_path / "elsewhere")
    with pytest.raises(beamtree.InputError, match="cannot be continued: it is gone"):
        beamtree.resume(tmp_path)
    (tmp_path / "elsewhere").rename(tmp_path / PROOF_FILE)
    assert beamtree.verify(tmp_path)


def test_a_proof_leaves_the_search_as_it_is(tmp_path):
    plain = beamtree.solve(mixed_problem(0), beamtree.Strategy(workers=1))
    result = proved(mixed_problem(0), tmp_path)
    assert (result.nodes, result.bound) == (plain.nodes, plain.bound)
    assert np.array_equal(result.plan.intensity, plain.plan.intensity)


@pytest.mark.slow
def test_the_checker_runs_where_the_solver_cannot_be_imported(tmp_path):
    proved(mixed_problem(0), tmp_path)
    program = (
        "import sys, beamtree\n"
        "solver = ['beamtree.bnb', 'beamtree.models', 'beamtree.cuts', 'numba', 'highspy']\n"
        "sys.modules.update(dict.fromkeys(solver))\n"
        "from beamtree.checker.verification import verify\n"
        "assert verify(sys.argv[1]).verified"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)
