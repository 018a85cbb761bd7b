"""What result.json claims: its plans are checked here, and its bound is left to the tree."""

import math
from dataclasses import replace

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.audit import audit
from beamtree.cases.case import Case
from beamtree.cases.prescription import Prescription
from beamtree.checker.proof_file import Json, Row, require

TOLERANCE = 1e-6  # by which a proved bound may fall short of a claimed one, as a part of it
NOISE = 1e-9  # the same near 0, as a part of the dearest plan's cost or of 1, whichever is less
SMALLEST_GAP = 1e-7
_STOPS = "time_limit", "node_limit", "interrupted", "error"


class Claims:
    """Beams are indexed from 0 here. Raises Unproved."""

    def __init__(self, result: Json, case: Case) -> None:
        self._result, self._case = result, case
        settings, set_up = result["settings"], result["set_up"]
        problem, self.status = settings["problem"], result["status"]
        self.max_beams = int(problem["max_beams"])
        self.required = self._beams(problem["require"])
        is_restricted = problem["elimination_mode"] == "restrict"
        self.eliminated = self._beams(set_up["eliminated"] if is_restricted else ())
        self.excluded = self._beams(problem["forbid"]) | self.eliminated
        self.neighbor_sets = {
            (self._beams(s["beams"]), s["limit"]) for s in set_up["neighbor_sets"]
        }
        self.restrictions = set(result["restrictions"])
        self.plans = [(self._beams(p["beams"]), float(p["objective"])) for p in result["plans"]]
        self.gap = max(float(settings["limits"]["gap"]), SMALLEST_GAP)
        self.bound = -math.inf if result["bound"] is None else float(result["bound"])
        self.noise, top = 0.0, int(settings["strategy"]["top"])
        self.problem: Json = {"case": str(settings["case"]["name"]), "max_beams": self.max_beams}
        self.problem |= {key: problem[key] for key in ("require", "forbid")}
        self.problem |= {"top": top, "gap": self.gap}
        # Every beam set must cost at least `goal`, or else give one of the listed plans.
        self.goal = math.inf if self.status == "infeasible" else self.bound
        if self.status == "optimal" and top > 1:
            is_full = len(self.plans) >= top
            self.goal = max(self.goal, self._cutoff(self.plans[-1][1]) if is_full else math.inf)

    def reaches(self, bound: float, value: float) -> bool:
        return bound >= value or bound >= value - TOLERANCE * abs(value) - self.noise

    def settles(self, bound: float, on: frozenset[int]) -> bool:
        """Whether sets with these beams on, none cheaper than `bound`, contradict no claim."""
        if self.reaches(bound, self.goal):
            return True
        within = (cost for beams, cost in self.plans if beams <= on and self.status == "optimal")
        is_listed = any(self.reaches(bound, self._cutoff(cost)) for cost in within)
        return is_listed and self.reaches(bound, self.bound)

    def check_figures(self, has_rules: bool) -> None:
        """The status, the objective, the bound and the gap agree with the plans."""
        result, costs = self._result, [cost for _, cost in self.plans]

        def claim(holds: object, otherwise: str) -> None:
            require(holds, f"the result {otherwise}")

        claim(self.status in ("optimal", "infeasible", *_STOPS), "has an unknown status")
        claim(result["restricted"] is bool(self.restrictions), "misstates whether it is restricted")
        claim(self.restrictions or not (has_rules or self.eliminated), "hides a restriction")
        if not costs:
            is_bare = result["objective"] is None and result["gap"] is None and not result["beams"]
            claim(is_bare and self.status != "optimal", "claims a plan, and lists none")
            return
        claim(self.status != "infeasible", "claims that there is no plan, and lists one")
        is_first = (self._beams(result["beams"]), result["objective"]) == self.plans[0]
        claim(is_first, "has another objective or other beams than its first plan")
        claim(all(map(self.reaches, costs[1:], costs)), "lists its plans out of order")
        claim(len(dict(self.plans)) == len(costs), "lists two plans with the same beams")
        claim(self.reaches(costs[0], self.bound), "has a bound above its objective")
        if (gap := result["gap"]) is not None:
            is_true = self.reaches(self.bound, costs[0] - gap * max(abs(costs[0]), self.noise))
            claim(is_true, f"has a gap of {gap:.3g}, less than its objective and bound leave")
        is_closed = self.status != "optimal" or self.reaches(self.bound, self._cutoff(costs[0]))
        claim(is_closed, f"claims an optimum, with a gap above the {self.gap:g} asked for")

    def check_plan(
        self, place: int, case: Case, prescription: Prescription, x: Floats, cuts: list[Row]
    ) -> None:
        """`case` has the searched columns, and `cuts` hold everywhere."""
        (beams, cost), plan = self.plans[place], f"plan {place + 1}"
        require(x.min() >= 0, f"{plan} has a negative intensity")
        require(set(case.beamlet_beam[x > 0].tolist()) <= beams, f"{plan} uses an unlisted beam")
        require(len(beams) <= self.max_beams, f"{plan} has more than {self.max_beams} beams")
        is_allowed = self.required <= beams and not beams & self.excluded
        require(is_allowed, f"{plan} lacks a required beam, or has one that is left out")
        listed = self._result["plans"][place]
        for key, angles in ("gantry", case.beam_gantry), ("couch", case.beam_couch):
            require(listed[key] == angles[sorted(beams)].tolist(), f"{plan} has other {key} angles")
        found = audit(case, replace(prescription, departures=()), x)
        require(found.feasible, f"{plan} breaks a limit: {'; '.join(map(str, found.violations))}")
        is_true = abs(cost - found.objective) <= 1e-9 * sum(map(abs, found.costs.values()), NOISE)
        require(is_true, f"{plan} costs {found.objective:.12g}, not {cost:.12g}")
        for near, limit in self.neighbor_sets:
            require(len(near & beams) <= limit, f"{plan} breaks a neighbor cut")
        for row in cuts:
            if row.is_rule and np.all(
                row.columns < len(x)
            ):  # a plan has no values for helper columns
                total = math.fsum([*row.y[sorted(beams)], row.values @ x[row.columns]])
                sizes = np.abs(row.y[row.y != 0]) if row.y.any() else np.zeros(1)
                unit = np.abs(row.values).max(initial=0) * x.max() or min(
                    sizes.max(), 1e3 * sizes.min()
                )
                slack = 1e-5 * unit + 1e-13 * sizes.max()
                require(row.lower - slack <= total <= row.upper + slack, f"{plan} breaks a cut")

    def kind_of(self, cut: Row) -> str:
        is_count = not len(cut.columns) and cut.lower <= 0 and np.isin(cut.y, (0, 1)).all()
        if (
            is_count
            and (frozenset(np.flatnonzero(cut.y).tolist()), cut.upper) in self.neighbor_sets
        ):
            return "neighbor cut"
        return "heuristic cut" if cut.is_rule else "cut"

    def _cutoff(self, cost: float) -> float:
        return cost - max(self.gap * abs(cost), self.noise)

    def _beams(self, numbers: list[int] | tuple[()]) -> frozenset[int]:
        if not all(type(n) is int and 1 <= n <= self._case.beam_count for n in numbers):
            raise ValueError(f"{numbers!r:.80} are not all beams of the case")
        return frozenset(number - 1 for number in numbers)
