"""A valid inequality: checked, then measured.

beamtree check-cuts --plugin examples/valid_inequality.py --cuts hot_spots
"""

import beamtree


def hot_spots(problem):
    """Where a column peaks, its whole beam stays below the voxel's upper limit, times y."""
    for beam in range(problem.case.beam_count):
        columns = (problem.case.beamlet_beam == beam).nonzero()[0]
        dose = problem.case.dose[:, columns].toarray()
        for voxel in set(dose.argmax(axis=0)):
            if (limit := problem.max_dose[voxel]) < float("inf"):
                x = dict(zip(columns, dose[voxel], strict=True))
                yield beamtree.Cut({beam: -limit}, x=x, upper=0, valid=True)


if __name__ == "__main__":
    case = beamtree.phantom_problem(voxels=120, beamlet_size=20, gantry=range(0, 360, 30)).case
    goals = {"PTV": beamtree.Goal(50, 60), "Chest wall": beamtree.Goal(0, 60, weight=1)}
    problem = beamtree.Problem(case, beamtree.Prescription(goals, max_intensity=1000), 2)
    print(beamtree.check_cuts(problem, hot_spots, up_front=True))
    print(beamtree.root_gaps(problem, beamtree.Strategy(cuts=[hot_spots])))
    for cuts in [], [hot_spots]:
        result = beamtree.solve(problem, beamtree.Strategy(cuts=cuts, bounding="lp", workers=1))
        root = result.statistics.root_bound
        print(f"{result.status} {result.objective:.4f}: root {root:.4f}, {result.nodes} nodes")
