from dataclasses import replace

import pytest

import beamtree
from beamtree.cuts.sector import Sector

pytestmark = pytest.mark.slow

RING = {"gantry": range(0, 360, 15)}
TWO_ARCS = {"gantry": [*range(20, 180, 20)] * 2, "couch": [0] * 8 + [20] * 8}


@pytest.mark.parametrize("bounding", ["lp", "ascent"])
@pytest.mark.parametrize("beams", [RING, TWO_ARCS, {**RING, "neighbor": (2, 1)}])
def test_sectors_are_branched_on_and_lead_to_the_optimum(beams, bounding):
    problem = beamtree.phantom_problem(2, voxels=60, beamlet_size=25, **beams)
    problem = replace(problem, prescription=replace(problem.prescription, max_intensity=1000))
    rule, sectors = Sector(), []

    def watched(node):
        branch = rule(node)
        sectors.extend(set(row.y) for row in branch.children[0].rows)
        return branch

    strategy = beamtree.Strategy(branching=watched, bounding=bounding, workers=1)
    result = beamtree.solve(problem, strategy)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(beamtree.solve(problem).objective, rel=1e-4)
    assert sectors
    assert all(len(sector) > 1 for sector in sectors)
