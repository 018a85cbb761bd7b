import csv
import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from rich.console import Console

from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case
from beamtree.cases.prescription import Goal, Prescription
from beamtree.log.sbrt_tables import aperture_table, sweep_table
from beamtree.models.ideal import ideal_plan
from beamtree.problem import Problem, load_problem, phantom_problem
from beamtree.running.solve import solve
from beamtree.sbrt import PENALTIES, choose_pool
from beamtree.strategy import Strategy
from tests.shared import shared


def printed(table):
    console = Console(width=200)
    with console.capture() as capture:
        console.print(table)
    return capture.get()


def two_beamlets(organ_limit):
    """From λ̄ = 3 on, an aperture closes the beamlet that hits the organ."""
    structures = {"PTV": [0], "[red]x": [1]}
    case = Case.from_matrix(
        [[1, 1], [0.5, 0]], [0, 0], structures, beamlet_position=[(0, 0), (4, 0)]
    )
    goals = {"PTV": Goal(50, 60, weight=1), "[red]x": Goal(max_dose=organ_limit)}
    return Problem(case, Prescription(goals), 1, sbrt="auto")


def test_auto_passes_over_infeasible_pools():
    pool = choose_pool(two_beamlets(organ_limit=1), Clock())
    assert [trial.penalty for trial in pool.trials] == list(PENALTIES)
    assert [trial.objective for trial in pool.trials] == [None] * 3 + [pytest.approx(50)] * 6
    assert pool.penalty == 3
    assert json.loads(json.dumps(asdict(pool.trials[3])))["figures"]["PTV"]["mean"] == 50
    text = printed(sweep_table(pool.trials, pool.penalty))
    assert text.count("infeasible") == 3
    assert "taken: 3" in text
    assert "[red]x" in text


def test_auto_without_any_feasible_pool():
    problem = two_beamlets(organ_limit=1)
    goals = problem.prescription.structures | {"[red]x": Goal(min_dose=59)}
    pool = choose_pool(replace(problem, prescription=Prescription(goals)), Clock())
    assert pool.penalty == PENALTIES[0]
    assert printed(sweep_table(pool.trials, pool.penalty)).count("infeasible") == len(PENALTIES)


def test_used_apertures():
    used = choose_pool(two_beamlets(organ_limit=1), Clock()).used(np.array([0.0, 50.0]))
    leaves = [{"row": 0, "left": 2, "right": 6}]
    expected = [{"beam": 1, "kind": "spares all organs", "intensity": 50, "leaves": leaves}]
    assert json.loads(json.dumps(used)) == expected
    assert "2…6" in printed(aperture_table(used))


def test_leaf_positions_and_expanded_intensities_give_the_pools_dose():
    problem = phantom_problem(voxels=300, sbrt=3)
    case, pool = problem.case, choose_pool(problem, Clock())
    x = np.random.default_rng(0).random(len(pool.apertures))
    along, across = case.beamlet_position.T
    delivered = np.zeros(len(along))
    for aperture in pool.used(x):
        for leaf in aperture["leaves"]:
            in_row = (case.beamlet_beam == aperture["beam"] - 1) & np.isclose(across, leaf["row"])
            is_open = in_row & (leaf["left"] < along) & (along < leaf["right"])
            delivered[is_open] += aperture["intensity"]
    assert pool.expand(x) == pytest.approx(delivered)
    assert case.dose @ delivered == pytest.approx(pool.case.dose @ x)


@pytest.mark.slow
def test_the_known_optima():
    with shared("cases/optima.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["sbrt"]]
    pools = {
        (name, sbrt): choose_pool(load_problem(shared(f"cases/{name}.toml"), sbrt=sbrt), Clock())
        for name, sbrt in {(row["case"], row["sbrt"]) for row in rows}
    }
    assert rows
    for row in rows:
        pool = pools[row["case"], row["sbrt"]]
        if row["max_beams"]:
            neighbor = (row["S"], row["T"]) if row["S"] else None
            rules = {"neighbor": neighbor, "eliminate": row["eps"] or None}
            problem = Problem(pool.case, pool.prescription, int(row["max_beams"]), **rules)
            found = solve(problem, Strategy(workers=1))
        else:
            found = ideal_plan(pool.case, pool.prescription, Clock())
        assert found.objective == pytest.approx(float(row["objective"]), rel=1e-4), row
