"""The last check of a plan against all the rules on beams and all heuristic cuts.

It works from the plan as it is reported, and shares no arithmetic with the search. Propagators are
code, not data: the search has asked them about each plan once more as it ended.
"""

import math
from collections.abc import Iterator

from beamtree.bnb.arrays import Floats
from beamtree.bnb.cut_pool import CutPool
from beamtree.bnb.io.text import row_text
from beamtree.bnb.rows import Row
from beamtree.building.preparation import Prepared
from beamtree.problem import beams_allowed
from beamtree.result import Plan

# Wider than the search's own tolerance, so that rounding alone cannot make the two disagree.
_TOLERANCE = 1e-5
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
    for local in cuts.local.values():
        is_within = local.on <= on and not local.off & on
        if is_within and all(_holds(row, on, x) for row in local.rows):
            rows.append(local.cut)
    for row in rows:
        if not _holds(row, on, x):
            yield f"the cut {row_text(row, _SHOWN_TERMS)}"


def _holds(row: Row, on: set[int], x: Floats) -> bool:
    on_y = [value for beam, value in row.y.items() if beam in on]
    total = math.fsum([*on_y, *(value * x[column] for column, value in row.x.items())])
    sizes = [abs(value) for value in row.y.values()] or [1.0]
    # With a big M, the smallest coefficient says what counts, down to the rounding of the largest.
    allowed = max(_TOLERANCE * min(max(sizes), 1e3 * min(sizes)), 1e-13 * max(sizes))
    if row.x and x.any():
        allowed = _TOLERANCE * max(map(abs, row.x.values())) * abs(x).max() + 1e-13 * max(sizes)
    return bool(row.lower - allowed <= total <= row.upper + allowed)
