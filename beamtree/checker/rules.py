"""The rules on beams that a run was given, held against what its set-up made of them."""

import math
from dataclasses import fields
from itertools import islice
from typing import Any

import numpy as np

from beamtree.cases.beam_list import opposed_pairs
from beamtree.cases.case import Case
from beamtree.cases.plan_settings import NeighborSet, PlanSettings
from beamtree.checker.proof_file import Json, Row, number, require

NeighborSets = set[tuple[frozenset[int], int]]

_SAME_ANGLE = 1e-4  # degrees
_WIDE_GAP = 1.5  # median steps
_MOST_CLIQUES = 20_000  # there can be exponentially many, and no run takes on more
# A plan file's keys that leave the claim as it is, whatever their values.
_HOW_TO_SEARCH = ("neighbor_mode",)


class Rules:
    """From result.json's `settings` and `set_up`. Beams are indexed from 0 here."""

    def __init__(self, result: Json, case: Case) -> None:
        self._case, set_up, problem = case, result["set_up"], result["settings"]["problem"]
        self.asked = PlanSettings(**{k.name: problem.get(k.name) for k in fields(PlanSettings)})
        if self.asked.max_beams is None:
            raise KeyError("max_beams")
        self.max_beams = self.asked.max_beams
        self.required, self.forbidden = (self.beams(problem[key]) for key in ("require", "forbid"))
        self._is_restricted = problem["elimination_mode"] == "restrict"
        self.eliminated = self.beams(set_up["eliminated"] if self._is_restricted else ())
        self.excluded = self.forbidden | self.eliminated
        self.neighbor_sets: NeighborSets = {
            (self.beams(each["beams"]), int(each["limit"])) for each in set_up["neighbor_sets"]
        }
        self._sbrt, self._shares = set_up["sbrt"], np.array(set_up["ideal_shares"], float)
        stored = (each for each in result["settings"]["strategy"]["cuts"] if isinstance(each, dict))
        cuts = (self._cut(each["cut"]) for each in stored if "cut" in each)
        self.heuristic_cuts = [cut for cut in cuts if cut.is_rule]

    def beams(self, numbers: Any) -> frozenset[int]:
        if not all(type(n) is int and 1 <= n <= self._case.beam_count for n in numbers):
            raise ValueError(f"{numbers!r:.80} are not all beams of the case")
        return frozenset(n - 1 for n in numbers)

    def check(self, has_apertures: bool, has_plans: bool) -> None:
        """The set-up and the proof drop no rule of the settings, and add none. Raises Unproved."""
        asked = self.asked
        is_same = self.neighbor_sets == self._neighbor_sets_asked()
        require(is_same, "the result's neighbor sets are not those that its settings ask for")
        is_same = has_apertures == (asked.sbrt is not None) == (self._sbrt is not None)
        require(
            is_same and asked.sbrt in ("auto", self._sbrt),
            "the result's settings, its set-up and the proof disagree about SBRT",
        )
        if asked.eliminate is None and asked.keep_top is None:
            require(not self.eliminated, "the result eliminates beams, and its settings do not")
        elif self._is_restricted and has_plans:  # with no plan, there may be no ideal one either
            require(
                self._may_stay() | self.required | self.eliminated
                == frozenset(range(self._case.beam_count)),
                "the result keeps a beam that its settings eliminate",
            )

    def differences(self, stated: PlanSettings | None) -> list[str]:
        """Words for each rule of the run that is not as a plan file, if there is one, states it."""
        if stated is None:
            return []
        found = []
        for key in (key.name for key in fields(PlanSettings) if key.name not in _HOW_TO_SEARCH):
            theirs, ours = getattr(stated, key), getattr(self.asked, key)
            if theirs is not None and theirs != (() if ours is None else ours):
                found.append(f"{key} = {_shown(ours)} in place of the plan file's {_shown(theirs)}")
        for key, beams in ("require", self.required), ("forbid", self.forbidden):
            if beams and getattr(stated, key) is None:
                numbers = [beam + 1 for beam in sorted(beams)]
                found.append(f"{key} = {numbers}, which is not in the plan file")
        return found

    def kind_of(self, cut: Row) -> str:
        is_count = not len(cut.columns) and cut.lower <= 0 and np.isin(cut.y, (0, 1)).all()
        beams = frozenset(np.flatnonzero(cut.y).tolist())
        if is_count and (beams, cut.upper) in self.neighbor_sets:
            return "neighbor cut"
        return "heuristic cut" if cut.is_rule else "cut"

    def _may_stay(self) -> frozenset[int]:
        """By the ideal plan's shares, which are taken as given."""
        least = self.asked.eliminate
        ranked = np.argsort(-self._shares, kind="stable")[: self.asked.keep_top]
        shares = self._shares[ranked]
        stays = shares > 0 if isinstance(least, str) else shares >= (least or 0)
        return frozenset(ranked[stays].tolist())

    def _neighbor_sets_asked(self) -> NeighborSets:
        asked, case = self.asked, self._case
        sets = {(self.beams(each.beams), each.limit) for each in asked.neighbor_sets or ()}
        if asked.neighbor:
            size, limit = asked.neighbor
            sets |= {(beams, limit) for beams in _in_a_row(case, size, bool(asked.close_cycle))}
        if asked.neighbor_degrees:
            degrees, limit = asked.neighbor_degrees
            sets |= {(beams, limit) for beams in _cliques(case, degrees)}
        if asked.no_opposed is not None:
            sets |= {(frozenset(pair), 1) for pair in opposed_pairs(case, asked.no_opposed)}
        return {(beams, limit) for beams, limit in sets if limit < len(beams)}

    def _cut(self, stored: Json) -> Row:
        """As the settings hold it, with beams and columns numbered from 1."""
        y, on_x = np.zeros(self._case.beam_count), stored.get("x", {})
        for beam, value in stored.get("y", {}).items():
            y[min(self.beams([int(beam)]))] = number(value)
        columns = np.array([int(column) - 1 for column in on_x], np.intp)
        values = np.array([number(value) for value in on_x.values()])
        limits = float(stored.get("lower", -math.inf)), float(stored.get("upper", math.inf))
        return Row(y, columns, values, *limits, not stored["valid"])


def _in_a_row(case: Case, size: int, is_closed: bool) -> list[frozenset[int]]:
    """From each beam, the next `size` by gantry angle; or all between two wide gaps, if fewer."""
    order = np.argsort(case.beam_gantry, kind="stable")
    steps = (np.roll(case.beam_gantry[order], -1) - case.beam_gantry[order]).astype(float)
    steps[-1] += 360
    is_last = steps > _WIDE_GAP * np.median(steps[steps > _SAME_ANGLE]) + _SAME_ANGLE
    is_last &= not is_closed
    found, count = [], len(order)
    for first in range(count):
        places = [first]
        while len(places) < min(size, count) and not is_last[places[-1]]:
            places.append((places[-1] + 1) % count)
        if len(places) == min(size, count) or is_last[first - 1]:
            found.append(frozenset(order[places].tolist()))
    return found


def _cliques(case: Case, degrees: float) -> list[frozenset[int]]:
    """The largest sets of beams whose directions are all within `degrees` of one another."""
    import networkx as nx  # slow to import
    from scipy.spatial.distance import cdist

    angle, chords = degrees + _SAME_ANGLE, cdist(case.beam_directions, case.beam_directions)
    is_near = (chords <= 2 * np.sin(np.radians(angle) / 2)) | (angle >= 180)
    cliques = nx.find_cliques(nx.from_numpy_array(np.triu(is_near, 1)))
    found = list(map(frozenset, islice(cliques, _MOST_CLIQUES + 1)))
    require(len(found) <= _MOST_CLIQUES, "the result's settings ask for too many neighbor sets")
    return found


def _shown(value: object) -> str:
    if value is None or value == ():
        return "none"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value[:4]))}{', ...' * (len(value) > 4)}]"
    if isinstance(value, NeighborSet):
        return f"{value.limit} of {list(value.beams)}"
    return str(value).lower()
