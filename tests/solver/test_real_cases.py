"""A quick part of optima.csv, and real files from import to a plan."""

import math

import pytest

import beamtree
from beamtree.cli import main
from scripts.optima import agree, read_optima
from tests.oracles import Enumeration
from tests.shared import shared
from tests.solver.checks import check_solves, run

pytestmark = pytest.mark.slow


def table_row(case, **settings):
    rows = read_optima(shared("cases"))
    return next(row for row in rows if (row.case, row.settings) == (case, settings))


def test_the_ideal_plan():
    row = table_row("liver-small")
    assert agree(beamtree.ideal(row.problem()).objective, row.objective)


@pytest.mark.parametrize(
    "settings",
    [{"max_beams": 1}, {"max_beams": 5, "eliminate": 5}],
    ids=str,
)
def test_liver_small(settings, bounding):
    row = table_row("liver-small", **settings)
    check_solves(row.problem(), bounding, row.objective)


@pytest.mark.parametrize("mode", ["rows", "prune"])
def test_liver_small_with_neighbor_cuts(mode):
    row = table_row("liver-small", max_beams=5, neighbor=(3, 1))
    check_solves(row.problem(neighbor_mode=mode), "ascent", row.objective)


@pytest.mark.parametrize("mode", ["rows", "prune"])
def test_liver_as_sbrt_with_neighbor_cuts(mode, bounding):
    row = table_row("liver", max_beams=5, neighbor=(2, 1), sbrt=1)
    result, _ = run(row.problem(neighbor_mode=mode), bounding)
    assert result.status == "optimal" and agree(result.objective, row.objective)


@pytest.mark.parametrize("kind", ["photons", "protons"])
def test_a_matrad_sample_from_import_to_plan(kind, bounding, tmp_path):
    source = shared(f"samples/matrad/{kind}_testData.mat")
    assert main(["import", str(source), "--out", str(tmp_path / "case.npz")]) == 0
    problem = beamtree.load_problem(tmp_path / "case.toml", max_beams=1)
    optimum = Enumeration(problem).best()
    assert optimum < math.inf
    check_solves(problem, bounding, optimum)
