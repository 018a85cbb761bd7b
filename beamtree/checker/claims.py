"""What result.json claims, and the bound that the tree must reach for that to be true."""

import math

from beamtree.cases.tolerances import objective_tolerance, undercut_tolerance
from beamtree.checker.proof_file import Json, require
from beamtree.checker.rules import Rules

SMALLEST_GAP = 1e-7
STOPS = "time_limit", "node_limit", "interrupted", "error"


class Claims:
    """Beams are indexed from 0 here. `floor` is the problem's `objective_floor`."""

    def __init__(self, result: Json, rules: Rules, floor: float) -> None:
        self._result, self.rules, self.floor = result, rules, floor
        self.status, self.restrictions = result["status"], set(result["restrictions"])
        self.plans = [(rules.beams(p["beams"]), float(p["objective"])) for p in result["plans"]]
        self.top = int(result["settings"]["strategy"]["top"])
        self.gap = max(float(result["settings"]["limits"]["gap"]), SMALLEST_GAP)
        self._bound = -math.inf if result["bound"] is None else float(result["bound"])
        # No plan may cost less than `_lowest`. All that the result says of its bound goes into this
        # one figure, so that the tolerance is taken once, and not again for each comparison.
        self._lowest = math.inf if self.status == "infeasible" else self._bound
        if self.plans and self.status == "optimal":
            self._lowest = max(self._lowest, self._cutoff(self.plans[0][1]))
        if (by_gap := self._bound_by_gap()) is not None:
            self._lowest = max(self._lowest, by_gap)
        # Every beam set must cost at least `goal`, or else give one of the listed plans.
        self.goal = self._lowest
        if self.status == "optimal" and self.top > 1:
            is_full = len(self.plans) >= self.top
            self.goal = max(self.goal, self._cutoff(self.plans[-1][1]) if is_full else math.inf)

    def reaches(self, bound: float, value: float) -> bool:
        return bound >= value or bound >= value - objective_tolerance(value, self.floor)

    def bears_out(self, bound: float, stated: float) -> bool:
        """Whether a bound is what the proof states. No claim rests on it, but it finds a fault."""
        value = min(stated, self.goal)
        size = max(abs(value), abs(self.goal) if math.isfinite(self.goal) else 0.0)
        return bound >= value or bound >= value - objective_tolerance(size, self.floor)

    def undercuts(self, cost: float, bound: float) -> bool:
        return cost < bound - undercut_tolerance(cost, self.floor)

    def settles(self, bound: float, on: frozenset[int]) -> bool:
        """Whether sets with these beams on, none cheaper than `bound`, contradict no claim."""
        if self.reaches(bound, self.goal):
            return True
        within = (cost for beams, cost in self.plans if beams <= on and self.status == "optimal")
        is_listed = any(self.reaches(bound, self._cutoff(cost)) for cost in within)
        return is_listed and self.reaches(bound, self._lowest)

    def check_figures(self, has_rules: bool) -> None:
        """The status, the objective, the bound and the gap agree with the plans, or Unproved."""
        result, rules, costs = self._result, self.rules, [cost for _, cost in self.plans]

        def claim(holds: object, otherwise: str) -> None:
            require(holds, f"the result {otherwise}")

        claim(self.status in ("optimal", "infeasible", *STOPS), "has an unknown status")
        claim(self.gap < 1, f"was asked for a gap of {self.gap:g}, which any plan would meet")
        claim(result["restricted"] is bool(self.restrictions), "misstates whether it is restricted")
        claim(self.restrictions or not (has_rules or rules.eliminated), "hides a restriction")
        claim(len(costs) <= self.top, "lists more plans than it was asked for")
        if not costs:
            is_bare = result["objective"] is None and result["gap"] is None and not result["beams"]
            claim(is_bare and self.status != "optimal", "claims a plan, and lists none")
            return
        claim(self.status != "infeasible", "claims that there is no plan, and lists one")
        is_first = (rules.beams(result["beams"]), result["objective"]) == self.plans[0]
        claim(is_first, "has another objective or other beams than its first plan")
        is_sorted = all(self.reaches(cost, max(costs[: at + 1])) for at, cost in enumerate(costs))
        claim(is_sorted, "lists its plans out of order")
        claim(len(dict(self.plans)) == len(costs), "lists two plans with the same beams")
        claim(self.reaches(costs[0], self._bound), "has a bound above its objective")
        if (by_gap := self._bound_by_gap()) is not None:
            is_true = result["gap"] >= 0 and self.reaches(self._bound, by_gap)
            claim(is_true, f"has a gap of {result['gap']:.3g}, less than its figures leave")
        is_closed = self.status != "optimal" or self.reaches(self._bound, self._cutoff(costs[0]))
        claim(is_closed, f"claims an optimum, with a gap above the {self.gap:g} asked for")

    def _bound_by_gap(self) -> float | None:
        """A plan that costs next to nothing has no relative gap."""
        gap, cost = self._result["gap"], self.plans[0][1] if self.plans else 0.0
        return None if gap is None or abs(cost) <= self.floor else cost - float(gap) * abs(cost)

    def _cutoff(self, cost: float) -> float:
        return cost - self.gap * abs(cost)
