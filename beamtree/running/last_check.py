"""The last check of a plan against all the rules on beams and all heuristic cuts.

It works from the plan as it is reported, and shares no arithmetic with the search. Propagators are
code, not data: the search has asked them about each plan once more as it ended.
"""

import math
from collections.abc import Iterator

import numpy as np

from beamtree.bnb.arrays import Floats
from beamtree.bnb.cut_pool import CutPool
from beamtree.bnb.io.text import row_text
from beamtree.bnb.rows import Row
from beamtree.building.preparation import Prepared
from beamtree.cases.tolerances import cut_tolerance, intensity_units
from beamtree.problem import beams_allowed
from beamtree.result import Plan

_SHOWN_TERMS = 8


def broken_rules(plan: Plan, x: Floats, prepared: Prepared, cuts: CutPool) -> Iterator[str]:
    """Words for each rule that the plan breaks.

    `x` has the searched columns, and `cuts` are the separated ones.
    """
    problem, on = prepared.problem, set(plan.beam_indices)
    if len(on) > beams_allowed(problem):
        yield f"the limit of {problem.max_beams} beams"
    for beam, reason in prepared.space.reasons.items():
        if (beam in on) != (reason == "required"):
            yield f"the rule that beam {beam + 1} is {reason}"
    rows: list[Row] = [*prepared.neighbor_cuts, *prepared.up_front]
    rows += [cut for cut in cuts.cuts if not cut.valid]
    units = np.ones(len(x))  # a helper column is a dose
    if cuts.local or any(row.x for row in rows):
        units[: problem.case.dose.shape[1]] = intensity_units(problem.case.dose)
    for local in cuts.local.values():
        is_within = local.on <= on and not local.off & on
        if is_within and all(_holds(row, on, x, units) for row in local.rows):
            rows.append(local.cut)
    for row in rows:
        if not _holds(row, on, x, units):
            yield f"the cut {row_text(row, _SHOWN_TERMS)}"


def _holds(row: Row, on: set[int], x: Floats, units: Floats) -> bool:
    on_y = [value for beam, value in row.y.items() if beam in on]
    total = math.fsum([*on_y, *(value * x[column] for column, value in row.x.items())])
    allowed = cut_tolerance(list(row.y.values()), list(row.x.values()), units[list(row.x)])
    return bool(row.lower - allowed <= total <= row.upper + allowed)
