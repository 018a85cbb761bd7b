"""A valid inequality: checked, then measured.

python examples/valid_inequality.py
beamtree check-cuts --plugin examples/valid_inequality.py --cuts mean_dose
"""

import beamtree


def mean_dose(problem):
    """No beam gives the target a mean dose above the target's upper limit, times its y."""
    case, target = problem.case, problem.min_dose.nonzero()[0]
    mean, limit = case.dose[target].mean(axis=0), problem.max_dose[target].mean()
    for beam in range(case.beam_count):
        own = {column: mean[column] for column in (case.beamlet_beam == beam).nonzero()[0]}
        yield beamtree.Cut({beam: -limit}, x=own, upper=0, valid=True, name="mean-dose")


if __name__ == "__main__":
    case = beamtree.phantom_problem(voxels=200, beamlet_size=20, gantry=range(0, 360, 30)).case
    goals = {"PTV": beamtree.Goal(50, 60), "Chest wall": beamtree.Goal(0, 60, weight=1)}
    problem = beamtree.Problem(case, beamtree.Prescription(goals, max_intensity=1000), 3)
    print(beamtree.check_cuts(problem, mean_dose, up_front=True))
    for cuts in [], [mean_dose]:
        result = beamtree.solve(problem, beamtree.Strategy(cuts=cuts, tighten=False, bounding="lp"))
        root = result.statistics.root_bound
        print(f"{result.status} {result.objective:.4f}: root {root:.4f}, {result.nodes} nodes")
