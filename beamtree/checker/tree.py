"""Checks that the proof's tree leaves out no beam set that could be better than is claimed."""

import math
from collections import Counter
from collections.abc import Callable, Container
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from beamtree.checker.beam_sets import BeamSets, Child, Groups, Linear, Region
from beamtree.checker.claims import Claims
from beamtree.checker.dual_bounds import Relaxation, WorkingRows
from beamtree.checker.proof_file import Json, Proof, Unproved, matrix, number, numbers, require


class Tree:
    """`cap` is the cost up to which the box loses no optimum. The `derived` rows are valid."""

    def __init__(
        self,
        proof: Proof,
        relaxation: Relaxation,
        claims: Claims,
        cap: float,
        derived: Container[str],
    ) -> None:
        self._proof, self._relaxation, self._claims, self._cap = proof, relaxation, claims, cap
        self._derived, rules = derived, claims.rules
        self._sets = BeamSets(relaxation.beams, proof.rows, proof.cuts)
        self.assumed: Counter[tuple[str, str]] = Counter()  # by kind and source
        self.steps = dict.fromkeys(("nodes", "leaves", "fixings", "bounds"), 0)
        self.least = cap  # the lowest bound on any region that has been closed
        self._shares = {"": sparse.csr_array((0, relaxation.matrix.shape[0]))}
        self._working = lru_cache(4)(lambda name: WorkingRows(relaxation, self._shares[name]))
        self._local: set[str] = set()
        self._line = 0  # of the record under review
        one_group = Groups((0,) * relaxation.beams, (min(rules.max_beams, relaxation.beams),))
        root = Region(rules.required, rules.excluded, one_group)
        no_multipliers = Linear.of(*self._working("").bound(np.zeros(0), []))
        # For each node that awaits its record: its region, its parent's bound, its own bounds.
        self._waiting = {1: (root, self._sets.least(no_multipliers, root))}
        self._bounds: dict[int, list[tuple[int, Json]]] = {}
        self._left_open: dict[int, tuple[int, Json]] = {}  # a resumed run may yet take these up

    def check(self, progress: Callable[[int, int], object]) -> None:
        """Raises Unproved at the first step that does not follow."""
        try:
            for line, record in self._proof.records():
                progress(line, self._proof.lines)
                if record["type"] == "working rows":
                    shares = matrix(record, len(self._relaxation.low))
                    self._shares.setdefault(record["name"], shares)
                elif record["type"] in ("bound", "node") and line > self._proof.restart:
                    self._take(line, record)
            for line, record in self._left_open.values():
                self._check_node(line, record)
        except Unproved as failure:
            raise Unproved(f"line {self._line} of the proof: {failure}") from None
        for node in self._waiting:
            raise Unproved(f"node {node} is missing, so the leaves do not cover all beam sets")

    def _take(self, line: int, record: Json) -> None:
        self._line, node = line, record["node"]
        require(node in self._waiting, f"node {node} is no open node of the tree")
        if record["type"] == "bound":  # after fewer fixings than the last, its node began again
            kept = [b for b in self._bounds.get(node, ()) if b[1]["after"] <= record["after"]]
            self._bounds[node] = [*kept, (line, record)]
        elif record["fate"] == "open":
            self._left_open[node] = line, record
        else:
            self._left_open.pop(node, None)
            self._check_node(line, record)

    def _check_node(self, line: int, record: Json) -> None:
        node = record["node"]
        (region, bound), given = self._waiting.pop(node), self._bounds.pop(node, [])
        duals: list[Linear] = []
        for done, fixing in enumerate([*record["fixings"], None]):
            for self._line, each in (entry for entry in given if entry[1]["after"] == done):
                region = self._with_local_cuts(region, each.get("assumes", ()))
                duals.append(self._check_bound(each, region, bound))
            self._line = line
            if fixing is not None:
                region = self._check_fixing(node, fixing, region, bound, duals)
        bound = self._bound(region, bound, duals)
        self.steps["nodes"] += 1
        self.steps["fixings"] += len(record["fixings"])
        if record["fate"] != "branched":
            self.steps["leaves"] += 1
            self._close(region, bound, f"the leaf {node}", "pruning", record.get("by"))
            return
        children, parts = [], [frozenset(map(self._beam, p)) for p in record.get("parts", ())]
        for child in record["children"]:
            on, off = (frozenset(map(self._beam, child[key])) for key in ("on", "off"))
            children.append(Child(on, off, frozenset(child["rows"]), *_count(child, parts)))
            is_on_x = any(len(self._proof.rows[name].columns) for name in child["rows"])
            if is_on_x or child["node"] in self._waiting:
                raise ValueError(f"a child of node {node} has a row on x, or another's number")
            self._waiting[child["node"]] = region.within(children[-1]), bound
        what = f"what the children of node {node} leave out"
        for hole in self._sets.holes(region, children):
            if not self._close(
                hole, self._bound(hole, bound, duals), what, "branch", record.get("by")
            ):
                break

    def _beam(self, index: object) -> int:
        if type(index) is not int or not 0 <= index < self._relaxation.beams:
            raise ValueError(f"there is no beam {index!r}")
        return index

    def _check_fixing(
        self, node: int, fixing: list[Any], region: Region, bound: float, duals: list[Linear]
    ) -> Region:
        beam, value, why, by = fixing
        rest = region.fixing(self._beam(beam), not value)
        what = f"node {node} fixes beam {beam + 1} {'on' if value else 'off'}, but"
        if why == "rows":
            require(self._sets.is_empty(rest), f"{what} no rule on beams forces that")
        else:
            self._close(
                rest, self._bound(rest, bound, duals), f"{what} the other side", "fixing", by
            )
        return region.fixing(beam, value)

    def _with_local_cuts(self, region: Region, cuts: list[tuple[str, str]]) -> Region:
        for name, source in cuts:
            if name not in region.rows and name not in self._proof.cuts:
                is_new = name not in self._local and name not in self._derived
                self.assumed["local cut", str(source)] += is_new
                self._local.add(name)
                region = region._replace(rows=region.rows | {name})
        return region

    def _check_bound(self, record: Json, region: Region, inherited: float) -> Linear:
        whose, cuts = f"a bound of node {record['node']}", []
        for name, multiplier in record.get("cuts", ()):
            is_in_force = name in self._proof.cuts or name in region.rows
            require(is_in_force, f"{whose} uses a row that does not hold there")
            cuts += [(self._proof.rows[name], number(multiplier))] if multiplier else []
        rows = self._working(record["rows"])
        dual = Linear.of(*rows.bound(numbers(record["multipliers"]), cuts))
        stated, found = number(record["bound"], math.inf), self._bound(region, inherited, [dual])
        require(
            self._claims.bears_out(found, stated) or self._sets.is_empty(region),
            f"{whose} is given as {stated:.9g}, but its multipliers show only {found:.9g}",
        )
        self.steps["bounds"] += 1
        return dual

    def _bound(self, region: Region, inherited: float, duals: list[Linear]) -> float:
        """On the plans in the box."""
        bound = max([inherited, *(self._sets.least(dual, region) for dual in duals)])
        return math.inf if bound > self._relaxation.dearest else bound

    def _close(self, region: Region, bound: float, what: str, kind: str, by: str | None) -> bool:
        """Nothing in the region is better than is claimed. False if that is only `by`'s word."""
        if self._sets.is_empty_by_count(region) or bound > self._relaxation.cost_of_nothing:
            return True
        claims, ceiling, bound = self._claims, self._proof.ceiling, min(bound, self._cap)
        if claims.top > 1 and not claims.settles(bound, region.on):  # a row may force a plan's beam
            region = self._sets.with_forced(region, (b for on, _ in claims.plans for b in on))
            if self._sets.is_empty(region):
                return True
        if claims.settles(bound, region.on):
            self.least = min(self.least, bound)
            self._check_plans_within(region, bound, what)
        elif self._sets.is_empty(region):
            pass
        elif by is not None:
            self.assumed[kind, str(by)] += 1
            return False
        elif "cost ceiling" in claims.restrictions and claims.reaches(bound, ceiling):
            self.assumed["cost ceiling", f"{ceiling:.7g}"] = 1
        else:
            goal = f"{claims.goal:.9g}" if claims.goal < math.inf else "infeasibility"
            raise Unproved(f"{what} is bounded only by {bound:.9g}, short of {goal}")
        return True

    def _check_plans_within(self, region: Region, bound: float, what: str) -> None:
        """A plan far below the bound on its own beams owes its cost to the limits' tolerance."""
        for place, (beams, cost) in enumerate(self._claims.plans, 1):
            if self._sets.holds(region, beams) and self._claims.undercuts(cost, bound):
                least = f"costs less than {bound:.9g}" if bound < math.inf else "exists"
                raise Unproved(
                    f"plan {place} costs {cost:.9g}, but {what} holds its beams, and there no "
                    f"plan that keeps the limits exactly {least}"
                )


def _count(child: Json, parts: list[frozenset[int]]) -> tuple[frozenset[int], int]:
    """Its part and that part's share, if it splits a group."""
    if "count" not in child:
        return frozenset(), 0
    place, share = child["count"]
    if type(place) is not int or type(share) is not int or place < 0 or not parts[place]:
        raise ValueError("a child's count needs one of its node's parts, and a whole share")
    return parts[place], share
