"""The stages of set-up. Each tells the observers what it does, and may raise Stopped."""

import numpy as np

from beamtree.building.assembly import Assembly
from beamtree.building.catalog import Catalog
from beamtree.running.run import Run
from beamtree.sbrt import choose_pool
from bnb.arrays import OFF
from bnb.bounder import Space
from cuts.room import room
from models.ideal import ideal_plan, kept_beams


def make_pool(run: Run) -> None:
    if run.problem.sbrt is None:
        return
    run.phase("Trying pools of apertures" if run.problem.sbrt == "auto" else "Making apertures")
    run.pool = choose_pool(run.problem, run.clock)
    run.settle(sbrt=run.pool.penalty, sbrt_trials=run.pool.trials)
    run.note(f"The pool at λ̄ = {run.pool.penalty:g} has {len(run.pool.apertures):,} apertures.")


def assemble(run: Run, catalog: Catalog) -> Assembly:
    run.phase("Building the model")
    searched = run.searched
    assembly = Assembly(searched, run.strategy, catalog, run.statistics)
    sets = [
        {"beams": [beam + 1 for beam in cut.y], "limit": int(cut.upper)}
        for cut in assembly.neighbor_cuts
    ]
    run.settle(bounding=assembly.bounding, workers=assembly.workers, neighbor_sets=tuple(sets))
    run.restrictions |= assembly.restrictions
    if (names := assembly.needing_exact_lp) and run.strategy.bounding != "lp":
        run.note(f"Exact LP solutions are needed by {', '.join(names)}, so the bounding is lp.")
    if run.problem.prescription.max_intensity is None:
        run.note(
            "With no max_intensity, each column's bound comes from the dose limits. "
            "The search will be slower."
        )
    return assembly


def eliminate(run: Run) -> list[int]:
    """The indices of the beams that the ideal plan leans on too little."""
    problem = run.searched
    if problem.eliminate is None and problem.keep_top is None:
        return []
    run.phase("Solving the ideal plan")
    if (ideal := ideal_plan(problem.case, problem.prescription, run.clock)) is None:
        return []
    kept = set(kept_beams(ideal.shares, problem.eliminate, problem.keep_top))
    kept.update(beam - 1 for beam in problem.require)
    dropped = [beam for beam in range(problem.case.beam_count) if beam not in kept]
    run.settle(
        eliminated=tuple(beam + 1 for beam in dropped),
        ideal_objective=ideal.objective,
        ideal_shares=tuple(ideal.shares.tolist()),
    )
    run.note(
        f"Elimination keeps {len(kept)} of {problem.case.beam_count} beams: "
        f"{' '.join(str(beam + 1) for beam in sorted(kept))}."
    )
    if dropped and problem.elimination_mode == "restrict":
        run.restrictions.add("elimination")
    return dropped


def count_room(run: Run, assembly: Assembly, space: Space) -> None:
    """Say so if the neighbor rule leaves room for fewer than Nmax beams."""
    if not assembly.neighbor_cuts:
        return
    allowed = assembly.model.max_beams
    wanted = min(allowed, int(np.sum(space.fixed != OFF)))
    fit = room(assembly.neighbor_cuts, space.fixed, wanted, run.clock)
    if fit is None:
        run.note("The required beams break the neighbor rule.")
    elif fit.most < wanted:
        count = f"{fit.least} to {fit.most}" if fit.least < fit.most else f"{fit.most}"
        beams = "beam fits" if fit.most == 1 else "beams fit"
        run.note(f"Only {count} {beams} under the neighbor rule, though {allowed} are allowed.")
