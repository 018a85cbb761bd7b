"""The part of the root gap that each family of cuts closes, with exact bounds on both sides."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from beamtree.bnb.limits import Limits, Status, proves
from beamtree.bnb.plugins.api import name_of
from beamtree.building.catalog import Catalog
from beamtree.building.given_cutoff import WithCutoff
from beamtree.cases.checks import real
from beamtree.cases.errors import InputError
from beamtree.cases.protocol import convex_form
from beamtree.log.terminal import figure
from beamtree.problem import Problem
from beamtree.result import Result
from beamtree.running.solve import solve
from beamtree.strategy import Strategy
from beamtree.studies.table import Table, fixed

ROUNDS = 50


@dataclass(frozen=True)
class FamilyAtRoot:
    name: str
    cuts: int
    bound: float | None  # infinite if the root is infeasible; None if time ran out first
    closed: float | None  # percent of the gap
    seconds: float
    binding: int = 0  # cuts that had a multiplier in some round
    by_round: tuple[float, ...] = ()  # the bound after each
    heuristic: bool = False
    is_wrong: bool = False  # declared valid, yet its bound is above a plan's objective
    uses_cutoff: bool = False


@dataclass(frozen=True)
class RootGaps:
    """The root without cuts, then with each family, then with all if there are several."""

    objective: float | None  # that the gap is measured to
    is_optimum: bool  # else it is only the best plan found, and the parts closed may be too low
    families: tuple[FamilyAtRoot, ...]

    @property
    def table(self) -> Table:
        table = Table.of([_cells(family) for family in self.families]).without_empty()
        end = "the optimum" if self.is_optimum else "the best plan found, which is not proved"
        note = f"Each bound is exact. The gap is to {end}, {figure(self.objective)}."
        if self.objective is None:
            note = "Each bound is exact. There is no gap to close, since no plan was found."
        return replace(table, note=note)

    def __repr__(self) -> str:
        return self.table.text()

    def _repr_html_(self) -> str:
        return self.table._repr_html_()


def root_gaps(
    problem: Problem,
    strategy: Strategy,
    *,
    rounds: int = ROUNDS,
    optimum: float | None = None,
    seconds: float | None = None,
) -> RootGaps:
    """Bound the root exactly with each of the strategy's `cuts` and `separators`, and with all.

    A separator gets up to `rounds`. Unless the `optimum` is given, the problem is first solved
    without any cuts. `seconds` limits that search, and each root. Separators see the optimum as
    `node.cutoff`.
    """
    strategy = replace(strategy, root_rounds=rounds)
    if not (strategy.cuts or strategy.separators):
        raise InputError("there is nothing to measure: the strategy has no cuts and no separators")
    Catalog(strategy).check()
    convex_form(problem.case, problem.prescription)  # which refuses dose-volume limits
    plain = replace(strategy, cuts=(), separators=())
    root = _whole(exact_root(problem, plain, seconds))
    problem = replace(problem, sbrt=root.set_up.sbrt or problem.sbrt)  # one sweep is enough
    if optimum is None:
        solved = _whole(solve(problem, Strategy(workers=strategy.workers), Limits(seconds=seconds)))
        objective, is_optimum = solved.objective, solved.status is Status.OPTIMAL
    else:
        objective, is_optimum = real(optimum, "optimum", lowest=-math.inf), True
        if (lowest := bound_of(root)) is not None and not proves(objective, lowest):
            raise InputError(f"{objective:g} is no optimum: no plan costs under {figure(lowest)}")
    families = [FamilyAtRoot("no cuts", 0, bound_of(root), None, root.seconds)]
    for name, each in _variants(strategy, plain):
        cut = _whole(exact_root(problem, each, seconds, objective))
        families.append(_against(root, cut, name, objective))
    return RootGaps(objective, is_optimum, tuple(families))


def exact_root(
    problem: Problem, strategy: Strategy, seconds: float | None = None, cutoff: float | None = None
) -> Result:
    """The root alone, by LP, with nothing but the strategy's cuts to lift its bound."""
    if cutoff is not None:
        separators = [WithCutoff(each, cutoff) for each in Catalog(strategy).all("separators")]
        strategy = replace(strategy, separators=separators)
    bare = replace(
        strategy,
        bounding="lp",
        branching="most-fractional",
        selection="best-bound",
        propagators=(),
        heuristics=(),
        observers=(),
        fixing=False,
        start=(),
        top=1,
    )
    if problem.elimination_mode == "seed":  # it restricts only a first search
        problem = replace(problem, eliminate=None, keep_top=None)
    if problem.neighbor_mode == "lazy":  # or they would share the family's rounds
        problem = replace(problem, neighbor_mode="rows")
    return solve(problem, bare, Limits(gap=0.0, seconds=seconds, nodes=1))


def bound_of(root: Result) -> float | None:
    if root.status is Status.INFEASIBLE:
        return math.inf
    return root.statistics.root_bound if root.nodes else None


def gap_closed(without: float | None, bound: float | None, objective: float | None) -> float | None:
    """In percent. None if a figure is missing, or there is no gap to close."""
    if without is None or bound is None or objective is None or proves(without, objective):
        return None
    return 0.0 if proves(without, bound) else 100 * (bound - without) / (objective - without)


def _variants(strategy: Strategy, plain: Strategy) -> Iterator[tuple[str, Strategy]]:
    for family in strategy.cuts:
        yield f"{_name(family)}, up front", replace(plain, cuts=[family])
    for separator in strategy.separators:
        yield _name(separator), replace(plain, separators=[separator])
    if len(strategy.cuts) + len(strategy.separators) > 1:
        yield "all together", strategy


def _name(family: object) -> str:
    return family if isinstance(family, str) else name_of(family)


def _whole(result: Result) -> Result:
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.error:
        raise InputError(result.error)
    return result


def _against(plain: Result, root: Result, name: str, objective: float | None) -> FamilyAtRoot:
    bound = bound_of(root)
    heuristic = root.restrictions != plain.restrictions
    too_high = bound is not None and objective is not None and _is_above(bound, objective)
    uses_cutoff = any(getattr(each, "has_read", False) for each in root.strategy.separators)
    if too_high and uses_cutoff:  # no plan is under the optimum, so such cuts may leave none
        bound, too_high = objective, False
    closed = None if too_high else gap_closed(bound_of(plain), bound, objective)
    plugins = root.statistics.plugins.values()
    return FamilyAtRoot(
        name,
        sum(each.cuts for each in plugins),
        bound,
        closed,
        root.seconds,
        binding=sum(each.binding for each in plugins),
        by_round=tuple(root.statistics.root_bounds[1:]),
        heuristic=heuristic,
        is_wrong=too_high and not heuristic,
        uses_cutoff=uses_cutoff,
    )


def _is_above(bound: float, objective: float) -> bool:
    return math.isinf(bound) or not proves(objective, bound)


def _cells(family: FamilyAtRoot) -> dict[str, str]:
    remarks = {
        "heuristic": family.heuristic,
        "given the cutoff": family.uses_cutoff,
        "WRONG: it cuts off the optimum": family.is_wrong,
        "out of time": family.bound is None,
    }
    return {
        "family": family.name,
        "cuts": str(family.cuts),
        "binding": str(family.binding) * (family.cuts > 0),
        "rounds": str(len(family.by_round) or ""),
        "root bound": "" if family.bound is None else figure(family.bound),
        "gap closed %": fixed(family.closed, 1),
        "time s": fixed(family.seconds, 2),
        "remark": "; ".join(text for text, holds in remarks.items() if holds),
    }
