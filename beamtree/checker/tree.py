"""Checks that the proof's tree leaves out no beam set that could be better than is claimed."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.checker.claims import Claims
from beamtree.checker.dual_bounds import Relaxation, WorkingRows
from beamtree.checker.proof_file import Json, Proof, Unproved, matrix, numbers, require

_MOST_SPLITS = 20_000  # in the search for a beam set that no child of a branch holds


class Region(NamedTuple):
    """The beam sets that have these beams on and off, and that keep the rows with these names."""

    on: frozenset[int]
    off: frozenset[int]
    rows: frozenset[str] = frozenset()

    def within(self, other: "Region") -> "Region":
        return Region(self.on | other.on, self.off | other.off, self.rows | other.rows)

    def fixing(self, beam: int, value: bool) -> "Region":
        on, off, rows = self
        return Region(on | {beam}, off, rows) if value else Region(on, off | {beam}, rows)


class Linear(NamedTuple):
    """constant + per_beam·y, which bounds the cost of a plan on the beams y."""

    constant: float
    per_beam: list[float]
    negative: list[int]  # the beams with a negative entry, the lowest first

    def least(self, region: Region, max_beams: int) -> float:
        on, off, _ = region
        free = [beam for beam in self.negative if beam not in on and beam not in off]
        chosen = [*on, *free[: max(max_beams - len(on), 0)]]
        return self.constant + sum(map(self.per_beam.__getitem__, chosen))


class Tree:
    """`cap` is the cost up to which the box loses no optimum."""

    def __init__(self, proof: Proof, relaxation: Relaxation, claims: Claims, cap: float) -> None:
        self._proof, self._relaxation, self._claims, self._cap = proof, relaxation, claims, cap
        self.assumed: Counter[tuple[str, str]] = Counter()  # by kind and source
        self.steps = dict.fromkeys(("nodes", "leaves", "fixings", "bounds"), 0)
        self.least = math.inf  # the lowest bound on any region that has been closed
        self._shares = {"": sparse.csr_array((0, relaxation.matrix.shape[0]))}
        self._working = lru_cache(4)(lambda name: WorkingRows(relaxation, self._shares[name]))
        self._sides = lru_cache(64)(self._inequalities)
        self._cut_sides = self._inequalities(proof.cuts)
        self._local: set[str] = set()
        self._line = 0  # of the record under review
        root = Region(claims.required, claims.excluded)
        no_multipliers = _linear(*self._working("").bound(np.zeros(0), []))
        # For each node that awaits its record: its region, its parent's bound, its own bounds.
        self._waiting = {1: (root, no_multipliers.least(root, claims.max_beams))}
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
        for number in self._waiting:
            raise Unproved(f"node {number} is missing, so the leaves do not cover all beam sets")

    def _take(self, line: int, record: Json) -> None:
        self._line, number = line, record["node"]
        require(number in self._waiting, f"node {number} is no open node of the tree")
        if record["type"] == "bound":  # after fewer fixings than the last, its node began again
            kept = [b for b in self._bounds.get(number, ()) if b[1]["after"] <= record["after"]]
            self._bounds[number] = [*kept, (line, record)]
        elif record["fate"] == "open":
            self._left_open[number] = line, record
        else:
            self._left_open.pop(number, None)
            self._check_node(line, record)

    def _check_node(self, line: int, record: Json) -> None:
        number = record["node"]
        (region, bound), given = self._waiting.pop(number), self._bounds.pop(number, [])
        duals: list[Linear] = []
        for done, fixing in enumerate([*record["fixings"], None]):
            for self._line, each in (entry for entry in given if entry[1]["after"] == done):
                region = self._with_local_cuts(region, each.get("assumes", ()))
                duals.append(self._check_bound(each, region, bound))
            self._line = line
            if fixing is not None:
                region = self._check_fixing(number, fixing, region, bound, duals)
        bound = self._bound(region, bound, duals)
        self.steps["nodes"] += 1
        self.steps["fixings"] += len(record["fixings"])
        if record["fate"] != "branched":
            self.steps["leaves"] += 1
            self._close(region, bound, f"the leaf {number}", "pruning", record.get("by"))
            return
        children = []
        for child in record["children"]:
            on, off = (frozenset(map(self._beam, child[key])) for key in ("on", "off"))
            children.append(Region(on, off, frozenset(child["rows"])))
            is_on_x = any(len(self._proof.rows[name].columns) for name in child["rows"])
            if is_on_x or child["node"] in self._waiting:
                raise ValueError(f"a child of node {number} has a row on x, or another's number")
            self._waiting[child["node"]] = region.within(children[-1]), bound
        what = f"what the children of node {number} leave out"
        for hole in self._holes(region, children):
            if not self._close(
                hole, self._bound(hole, bound, duals), what, "branch", record.get("by")
            ):
                break

    def _beam(self, index: object) -> int:
        if type(index) is not int or not 0 <= index < self._relaxation.beams:
            raise ValueError(f"there is no beam {index!r}")
        return index

    def _check_fixing(
        self, number: int, fixing: list[Any], region: Region, bound: float, duals: list[Linear]
    ) -> Region:
        beam, value, why, by = fixing
        rest = region.fixing(self._beam(beam), not value)
        what = f"node {number} fixes beam {beam + 1} {'on' if value else 'off'}, but"
        if why == "rows":
            require(self._is_empty(rest), f"{what} no rule on beams forces that")
        else:
            self._close(
                rest, self._bound(rest, bound, duals), f"{what} the other side", "fixing", by
            )
        return region.fixing(beam, value)

    def _with_local_cuts(self, region: Region, cuts: list[tuple[str, str]]) -> Region:
        for name, source in cuts:
            if name not in region.rows and name not in self._proof.cuts:
                self.assumed["local cut", str(source)] += name not in self._local
                self._local.add(name)
                region = region._replace(rows=region.rows | {name})
        return region

    def _check_bound(self, record: Json, region: Region, inherited: float) -> Linear:
        whose, cuts = f"a bound of node {record['node']}", []
        for name, multiplier in record.get("cuts", ()):
            is_in_force = name in self._proof.cuts or name in region.rows
            require(is_in_force, f"{whose} uses a row that does not hold there")
            cuts += [(self._proof.rows[name], float(multiplier))] if multiplier else []
        dual = _linear(*self._working(record["rows"]).bound(numbers(record["multipliers"]), cuts))
        stated, found = float(record["bound"]), self._bound(region, inherited, [dual])
        holds = self._claims.reaches(found, min(stated, self._claims.goal))
        require(
            holds or self._is_empty(region),
            f"{whose} is given as {stated:.9g}, but its multipliers show only {found:.9g}",
        )
        self.steps["bounds"] += 1
        return dual

    def _bound(self, region: Region, inherited: float, duals: list[Linear]) -> float:
        """On the plans in the box."""
        bound = max([inherited, *(dual.least(region, self._claims.max_beams) for dual in duals)])
        return math.inf if bound > self._relaxation.dearest else bound

    def _close(self, region: Region, bound: float, what: str, kind: str, by: str | None) -> bool:
        """Nothing in the region is better than is claimed. False if that is only `by`'s word."""
        if len(region.on) > self._claims.max_beams or region.on & region.off:
            return True
        claims, ceiling = self._claims, float(self._proof.header["ceiling"])
        bound = min(bound, self._cap)
        if claims.settles(bound, region.on):
            self.least = min(self.least, bound)
        elif self._is_empty(region):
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

    def _inequalities(self, names: Iterable[str]) -> Floats:
        """Rows (g, −h) for g·y ≤ h, from those of these rows that are on y alone."""
        rows = [row for name in names if not len((row := self._proof.rows[name]).columns)]
        sides = [[*row.y, -row.upper] for row in rows if row.upper < math.inf]
        sides += [[*-row.y, row.lower] for row in rows if row.lower > -math.inf]
        return np.reshape(sides, (-1, self._relaxation.beams + 1))

    def _can_exceed(self, sides: Floats, region: Region, pick: np.ufunc) -> bool:
        """Whether the least (or the most) of any g·y − h is above 0. fsum has the exact sign."""
        terms = pick(sides, 0)
        terms[:, [*region.on, -1]], terms[:, [*region.off]] = sides[:, [*region.on, -1]], 0
        suspects = terms[terms.sum(axis=1) > -1e-9 * np.abs(terms).sum(axis=1)]
        return any(math.fsum(each) > 0 for each in suspects.tolist())

    def _is_empty(self, region: Region) -> bool:
        if len(region.on) > self._claims.max_beams or region.on & region.off:
            return True
        if len(region.on) == self._claims.max_beams:
            region = region._replace(off=frozenset(range(self._relaxation.beams)) - region.on)
        both = self._sides(region.rows), self._cut_sides
        return any(self._can_exceed(sides, region, np.minimum) for sides in both)

    def _holes(self, region: Region, children: list[Region]) -> Iterator[Region]:
        """Regions that hold all the beam sets that are in no child."""
        if len(children) == 2 and any(self._are_halves(*children[::way]) for way in (1, -1)):
            return
        parts, splits = [region], 0
        while parts:
            part, named = parts.pop(), []
            for child in (c for c in children if not self._is_empty(part.within(c))):
                sides = self._sides(child.rows)
                is_held = child.on <= part.on and child.off <= part.off
                if is_held and not self._can_exceed(sides, part, np.maximum):
                    break
                named += [*child.on, *child.off, *np.nonzero(sides[:, :-1])[1].tolist()]
            else:
                free = [beam for beam in named if beam not in part.on and beam not in part.off]
                if free and (splits := splits + 1) <= _MOST_SPLITS:
                    parts += [part.fixing(free[0], False), part.fixing(free[0], True)]
                else:
                    yield part

    def _are_halves(self, more: Region, fewer: Region) -> bool:
        """One beam is on, or off. Or a sum with whole coefficients is above k, or at most k."""
        if len(more.on) == 1:
            return more == Region(more.on, frozenset()) and fewer == Region(frozenset(), more.on)
        if any(each.on or each.off or len(each.rows) != 1 for each in (more, fewer)):
            return False
        above, below = (self._proof.rows[min(each.rows)] for each in (more, fewer))
        is_whole = np.array_equal(above.y, below.y) and not np.any(above.y % 1)
        is_open = above.upper == math.inf and below.lower == -math.inf
        return is_whole and is_open and above.lower <= math.floor(below.upper) + 1


def _linear(constant: float, per_beam: Floats) -> Linear:
    if not math.isfinite(constant + np.abs(per_beam).sum()):  # an overflow, or an infinite limit
        constant, per_beam = -math.inf, np.zeros(len(per_beam))
    order = np.argsort(per_beam)
    return Linear(constant, per_beam.tolist(), order[per_beam[order] < 0].tolist())
