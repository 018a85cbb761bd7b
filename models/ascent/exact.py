"""From ascent's rough answer to HiGHS's exact one."""

import numpy as np

from bnb.arrays import FREE
from bnb.bounder import Relaxation, Task, Work
from models.ascent.solo import has_settled, settle
from models.ascent.working_rows import WorkingRows
from models.basis import Basis
from models.bounding import BoundingOptions, Crew
from models.certificate import certificate_of
from models.crash import crash
from models.guess import Guess
from models.lazy_lp import Answer, solve_lp
from models.model import Model


def solve_exactly(
    model: Model,
    task: Task,
    guess: Guess,
    pace: float,
    cutoff: float,
    options: BoundingOptions,
    crew: Crew,
) -> Answer:
    """Each stage costs more than the one before, and any may already reach the cutoff."""
    beams = np.where(task.fixed == FREE, guess.y > 0, task.fixed).astype(np.int8)
    basis, work = Basis.of_slacks(model, guess.duals[0]), Work()
    if beams.sum() <= model.max_beams:
        guess = guess._replace(y=beams.astype(float))
        rows = WorkingRows(model, beams, crew, options.lazy_rows, guess.duals[0])
        if not has_settled(rows, guess, tolerance=0.3):
            solo = settle(rows, beams, guess, pace, cutoff)
            guess, work = solo.guess._replace(y=guess.y), Work(iterations=solo.iterations)
            if answer := _cut_off(model, task, guess, cutoff, work):
                return answer
        with crew.timing("crash basis"):
            basis, guess = crash(model, guess, crew.clock)
        if answer := _cut_off(model, task, guess, cutoff, work):
            return answer
    if not options.lazy_rows:
        basis = basis.with_rows(model.limited_rows)
    with crew.timing("LP"):
        answer = solve_lp(model, task, basis, cutoff, crew.clock)
    answer.relaxation.work = answer.relaxation.work.plus(work)
    return answer


def _cut_off(model: Model, task: Task, guess: Guess, cutoff: float, work: Work) -> Answer | None:
    certificate = certificate_of(model, guess.duals)
    bound = certificate.bound(task.fixed, model.max_beams)
    if bound < cutoff:
        return None
    return Answer(Relaxation(bound, guess.y, duals=guess.duals, work=work), certificate)
