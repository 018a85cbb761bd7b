"""Follows a known plan through a search, to name the first step that loses it."""

import numpy as np

from beamtree.bnb.bounder import Solution
from beamtree.bnb.trace.locate import DebugSolution
from beamtree.building.preparation import Prepared
from beamtree.cases.audit import audit
from beamtree.cases.errors import InputError, naming
from beamtree.cases.files import PathLike
from beamtree.cases.fingerprint import case_fingerprint
from beamtree.cases.protocol import dose_volume_limits
from beamtree.problem import Problem, beams_allowed
from beamtree.result import Plan, Result
from beamtree.store.origin import RunSpec
from beamtree.store.result_file import load_result


def known_plan(source: Result | PathLike, problem: Problem) -> Result:
    """The earlier result, once its plan is known to be a plan of this problem too."""
    known = source if isinstance(source, Result) else load_result(source, problem.case)
    with naming("the debug solution" if isinstance(source, Result) else source):
        if case_fingerprint(known.problem.case) != case_fingerprint(problem.case):
            raise InputError("it was made on another case")
        for line in dose_volume_limits(problem.case, problem.prescription):
            raise InputError(f"it cannot be followed: the voxels exempt from {line} may differ")
        if known.plan is None:
            raise InputError("it has no plan to follow")
        if known.problem.sbrt != problem.sbrt:
            raise InputError("its plan was made with another sbrt setting")
        if len(known.beams) > beams_allowed(problem):
            raise InputError(f"its plan has {len(known.beams)} beams, more than max_beams")
        for broken in audit(problem.case, problem.prescription, known.plan.intensity).violations:
            if problem.sbrt is None or broken.limit != "max_intensity":
                raise InputError(f"its plan does not meet this prescription: {broken}")
    return known


def watch(plan: Plan, spec: RunSpec, prepared: Prepared) -> DebugSolution:
    """An observer that follows the plan through the search."""
    problem, space = spec.problem, prepared.space
    # No cut is judged on what a stored plan lacks: helper columns, and the pool's apertures.
    x = np.full(space.continuous, np.nan)
    if problem.sbrt is None:
        x[: len(plan.intensity)] = plan.intensity
    objective = audit(problem.case, problem.prescription, plan.intensity).objective
    beams = tuple(sorted(beam - 1 for beam in {*plan.beams, *problem.require}))
    up_front = set(prepared.up_front)  # these come as events, which name their source
    rows = [row for row in space.rows if row not in up_front]
    return DebugSolution(Solution(objective, beams, beams, x), rows, spec.limits.gap)
