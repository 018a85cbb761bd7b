"""The cut checker: collects a family's cuts, and looks for a feasible plan that violates one."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beamtree.bnb.arrays import Floats
from beamtree.bnb.io.text import escaped, numbers_text
from beamtree.bnb.limits import Clock, Limits, Status, Stopped
from beamtree.bnb.plugins.api import name_of
from beamtree.bnb.plugins.calls import PluginError
from beamtree.bnb.resources import one_blas_thread
from beamtree.bnb.rows import Cut, Row
from beamtree.building.catalog import Catalog
from beamtree.building.given_cutoff import WithCutoff
from beamtree.building.preparation import assemble
from beamtree.cases.audit import audit
from beamtree.cases.checks import real
from beamtree.cases.errors import InputError
from beamtree.cuts.families import tightened_linking
from beamtree.cuts.refutation import (
    TOLERANCE,
    Attempt,
    Claim,
    model_of_all_plans,
    sides,
    size_of,
    try_to_refute,
)
from beamtree.log.trace_text import short_row
from beamtree.models.kernels import load_kernels
from beamtree.models.view import BeamView, ProblemData
from beamtree.models.workers import Workers
from beamtree.notebook import html_table
from beamtree.problem import Problem
from beamtree.sbrt import choose_pool
from beamtree.strategy import Strategy

_FIRST_BUDGET = 100  # nodes for each cut; those left undecided get four times as many, and so on


@dataclass(frozen=True, eq=False, repr=False)
class Counterexample:
    """A plan that violates a cut, and meets the prescription on all voxels."""

    cut: Cut
    beams: tuple[int, ...]  # those with y = 1, numbered from 1
    intensity: Floats  # for each column
    violation: float
    node: int  # where the cut was found; 0 up front, or at a heuristic's candidate
    objective: float

    def __str__(self) -> str:
        cut = self.cut
        kind = ("local, " if cut.local else "") + ("declared valid" if cut.valid else "heuristic")
        name = f" '{escaped(cut.name)}'" if cut.name else ""
        place = f", from node {self.node}" if self.node else ""
        return (
            f"Counterexample to the cut{name} ({kind}{place}):\n"
            f"  cut        {short_row(cut)}\n"
            f"  beams      {numbers_text(beam - 1 for beam in self.beams)}\n"
            f"  violation  {self.violation:.6g}\n"
            f"  objective  {self.objective:.7g}\n"
            "The plan meets the prescription on all voxels."
        )

    __repr__ = __str__


@dataclass(frozen=True, eq=False, repr=False)
class CutCheck:
    """What the checker found. It stops at the first counterexample."""

    cuts: int  # distinct ones that the family gave
    proved: int  # those that no feasible plan violates
    undecided: int  # those searched in part, in vain
    nodes: int  # of all the searches for a violation
    source: str  # how the cuts were collected
    counterexample: Counterexample | None = None
    cutoff: float | None = None  # only plans that cost less were counted

    @property
    def complete(self) -> bool:
        """Whether there were cuts, and each is proved."""
        return 0 < self.proved == self.cuts

    def __str__(self) -> str:
        if self.counterexample:
            return str(self.counterexample)
        if not self.cuts:
            return f"Nothing was checked: the family gave no cut {self.source}."
        verdict = "." if self.complete else ", but not every cut is proved."
        plans = "all beam sets and intensities"
        if self.cutoff is not None:
            plans = f"all plans that cost less than {self.cutoff:.7g}"
        return (
            f"No counterexample{verdict}\n"
            f"  cuts collected    {self.cuts:,}, {self.source}\n"
            f"  proved            {self.proved:,}, over {plans}\n"
            f"  searched in part  {self.undecided:,}\n"
            f"  not reached       {self.cuts - self.proved - self.undecided:,}\n"
            f"  nodes searched    {self.nodes:,}\n"
            f"A proof is for that cut on this problem, to {TOLERANCE:g} of the cut's size."
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        lines = str(self).splitlines()
        rows = [line.strip().split("  ", 1) for line in lines if line.startswith(" ")]
        return html_table(rows, caption=" ".join(line for line in lines if line[0] != " "))


def check_cuts(
    problem: Problem,
    family: str | Cut | Callable[[Any], Iterable[Cut] | None],
    *,
    up_front: bool = False,
    strategy: Strategy | None = None,
    nodes: int = 10,
    seconds: float | None = 60.0,
    cutoff: float | None = None,
) -> CutCheck:
    """Try to refute a separator or, with `up_front`, a family that is added before the search.

    A separator's cuts come from `nodes` nodes of a search with `strategy`, in at most half of
    `seconds`. Up front, "neighbor" names the problem's neighbor cuts and "linking" x ≤ M·y.
    With a `cutoff`, a cut need hold only for the plans that cost less, and a separator sees it as
    `node.cutoff`.
    """
    try:
        Limits(seconds=seconds, nodes=nodes)
    except ValueError as error:
        raise InputError(str(error)) from None
    cutoff = None if cutoff is None else real(cutoff, "cutoff", lowest=-math.inf)
    strategy = replace(strategy or Strategy(), cuts=(), separators=())
    load_kernels()
    clock = Clock(seconds)
    with one_blas_thread():
        if problem.sbrt is not None:
            pool = choose_pool(problem, Clock())
            problem = replace(problem, case=pool.case, prescription=pool.prescription)
        if up_front or isinstance(family, Cut):
            data, claims = _given_up_front(problem, strategy, family)
            source = "up front"
        else:
            data, claims, done = _separated(problem, strategy, family, nodes, seconds, cutoff)
            source = f"in {done:,} node{'s' * (done != 1)} of a search"
        distinct = {_identity(claim): claim for claim in claims}
        examiner = _Examiner(problem, data, cutoff, clock)
        return examiner.check(list(distinct.values()), source)


def _given_up_front(
    problem: Problem, strategy: Strategy, family: Any
) -> tuple[ProblemData, list[Claim]]:
    named = {"neighbor": (), "linking": (tightened_linking,)}
    families = named.get(family, (family,)) if isinstance(family, str) else (family,)
    try:
        prepared = assemble(problem, replace(strategy, cuts=families))
    except PluginError as error:
        raise InputError(str(error)) from error
    cuts = prepared.up_front if families else prepared.neighbor_cuts
    root = prepared.space.fixed
    return prepared.data, [Claim(cut, root) for cut in cuts]


def _separated(
    problem: Problem,
    strategy: Strategy,
    family: object,
    nodes: int,
    seconds: float | None,
    cutoff: float | None,
) -> tuple[ProblemData, list[Claim], int]:
    separator = Catalog(strategy).find("separators", family)
    recorder = _Recorder(separator if cutoff is None else WithCutoff(separator, cutoff))
    prepared = assemble(problem, replace(strategy, separators=[recorder]))
    space = prepared.space
    if cutoff is not None:  # so that the search adopts no plan that such cuts may rightly remove
        space = replace(space, ceiling=min(cutoff, space.ceiling))
    state = prepared.root_state(space, Limits.gap)
    workers = Workers(Clock(seconds and seconds / 2), state.statistics)
    with suppress(Stopped):
        if error := prepared.engine(space, workers).search(state, workers.clock).run(nodes).error:
            raise InputError(error)
    claims = [c if c.cut.local else Claim(c.cut, space.fixed, (), c.node) for c in recorder.claims]
    return prepared.data, claims, state.statistics.nodes


class _Recorder:
    """A separator, with a note of each cut and of the node that it was made for."""

    def __init__(self, separator: Callable[[BeamView], Iterable[Cut] | None]) -> None:
        self._separator = separator
        self.name = name_of(separator)
        self.needs_exact_lp = getattr(separator, "needs_exact_lp", False)
        self.claims: list[Claim] = []

    def __call__(self, node: BeamView) -> list[Cut]:
        answer = self._separator(node)
        cuts = [] if answer is None else list(answer)
        # Earlier local cuts are on trial too, so only branching rows narrow a claim.
        rows = tuple(row for row in node.rows if not isinstance(row, Cut))
        self.claims += [Claim(cut, node.fixed.copy(), rows, node.id) for cut in cuts]
        return cuts


def _identity(claim: Claim) -> object:
    return claim.cut.signature(), claim.fixed.tobytes(), claim.rows


class _Examiner:
    """Searches for a plan that violates each claim, and costs less than the cutoff, if any."""

    def __init__(
        self, problem: Problem, data: ProblemData, cutoff: float | None, clock: Clock
    ) -> None:
        self._bare = Problem(problem.case, problem.prescription, problem.max_beams)
        model = model_of_all_plans(data.case, data.prescription, data.model.max_beams)
        self._data = replace(data, model=model)
        self._cutoff, self._clock = cutoff, clock

    def check(self, claims: list[Claim], source: str) -> CutCheck:
        # In a mixed order, so that a check that runs out of time has seen all parts of the family.
        order = np.random.default_rng(0).permutation(len(claims))
        waiting = deque((claims[k], _FIRST_BUDGET) for k in order)
        undecided: set[Claim] = set()
        proved = nodes = 0
        found = None
        while waiting and not found and not self._clock.expired:
            claim, budget = waiting.popleft()
            attempt = self._attempt(claim, budget)
            nodes += attempt.nodes
            undecided.discard(claim)
            if attempt.point:
                found = self._counterexample(claim, *attempt.point)
            elif attempt.proved:
                proved += 1
            else:
                undecided.add(claim)
                if attempt.nodes >= budget:
                    waiting.append((claim, 4 * budget))
        return CutCheck(len(claims), proved, len(undecided), nodes, source, found, self._cutoff)

    def _attempt(self, claim: Claim, budget: int) -> Attempt:
        """Among all plans first, since most valid cuts are proved there at once."""
        attempt = try_to_refute(self._data, claim, budget, self._clock)
        if self._cutoff is None or attempt.proved:
            return attempt
        proved, nodes = True, attempt.nodes
        for broken in _violations(self._data, claim.cut):
            side = self._cheapest(claim, broken, self._cutoff, budget)
            proved, nodes = proved and side.proved, nodes + side.nodes
            if side.point:
                return Attempt(side.point, False, nodes)
        return Attempt(None, proved, nodes)

    def _cheapest(self, claim: Claim, broken: Row, cutoff: float, budget: int) -> Attempt:
        """The problem's own search, among the plans that obey `broken` and beat the cutoff."""
        rows = (broken, *claim.rows)
        cuts = [("", Cut(r.y, x=r.x, lower=r.lower, upper=r.upper, valid=True)) for r in rows]
        prepared = assemble(self._bare, Strategy(), cuts=cuts)
        ceiling = min(cutoff, prepared.space.ceiling)
        space = replace(prepared.space, fixed=claim.fixed, ceiling=ceiling)
        state = prepared.root_state(space, gap=0.0)
        try:
            engine = prepared.engine(space, Workers(self._clock, state.statistics))
        except Stopped:
            return Attempt(None, False, 0)
        end = engine.search(state, self._clock).run(budget)
        best, nodes = state.incumbents.best, state.statistics.nodes
        if best and best.objective < cutoff:
            y = np.isin(np.arange(space.size), best.selected).astype(float)
            return Attempt((y, best.x), False, nodes)
        return Attempt(None, end.status in (Status.INFEASIBLE, Status.OPTIMAL), nodes)

    def _counterexample(self, claim: Claim, y: Floats, x: Floats) -> Counterexample:
        case = self._data.case
        intensity = x[: case.dose.shape[1]]
        audited = audit(case, self._data.prescription, intensity)
        if audited.violations:
            raise RuntimeError(f"a counterexample failed its check: {audited.violations[0]}")
        beams, violation = tuple((np.flatnonzero(y) + 1).tolist()), claim.cut.violation(y, x)
        return Counterexample(claim.cut, beams, intensity, violation, claim.node, audited.objective)


def _violations(data: ProblemData, cut: Cut) -> Iterator[Row]:
    """For each of the cut's limits, the row that says that it is broken."""
    for sign, limit in sides(cut):
        below = sign * limit - TOLERANCE * size_of(data.model, cut, limit)
        if not cut.x and all(float(value).is_integer() for value in cut.y.values()):
            below = math.floor(below)  # a whole step, which the relaxation feels too
        y, x = ({index: sign * value for index, value in terms.items()} for terms in (cut.y, cut.x))
        yield Row(y, x=x, upper=below)
