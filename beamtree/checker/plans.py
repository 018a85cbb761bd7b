"""Checks the plans that result.json lists, from their intensities alone."""

import math
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy import sparse

from beamtree.cases import tolerances
from beamtree.cases.arrays import Floats
from beamtree.cases.audit import audit
from beamtree.cases.case import Case
from beamtree.cases.prescription import Prescription
from beamtree.checker.claims import Claims
from beamtree.checker.proof_file import Json, Proof, Row, matrix, numbers, require
from beamtree.checker.rounding import Rounding

_TOKEN_DOSE = 1e-3  # as a part of a plan's highest dose: a beam that gives less sets no plan apart
_SAME_PLACE = 5.1e-4  # mm; leaves are placed by positions that are rounded to 0.001 mm


class Plans:
    """`case` has the searched columns, and the heuristic `cuts` hold everywhere."""

    def __init__(
        self, case: Case, prescription: Prescription, claims: Claims, cuts: list[Row]
    ) -> None:
        self._case, self._claims = case, claims
        self._prescription = replace(prescription, departures=())
        self._units = tolerances.intensity_units(case.dose)
        # A plan has no values for helper columns.
        self._cuts = [cut for cut in cuts if np.all(cut.columns < len(self._units))]

    def check(self, place: int, listed: Json, x: Floats) -> float:
        """Gives its worst violation, in Gy or in what 1 Gy is worth. Raises Unproved."""
        plan, (beams, cost) = f"plan {place + 1}", self._claims.plans[place]
        require(x.min() >= 0, f"{plan} has a negative intensity")
        self._check_beams(plan, listed, beams, x)
        found = audit(self._case, self._prescription, x)
        require(found.feasible, f"{plan} breaks a limit: {'; '.join(map(str, found.violations))}")
        allowed = tolerances.cost_tolerance(cost, self._claims.floor)
        is_true = abs(cost - found.objective) <= allowed
        require(is_true, f"{plan} costs {found.objective:.12g}, not {cost:.12g}")
        own = self._prescription.cost
        size = sum(map(abs, found.costs.values())) + (0.0 if own is None else np.abs(own) @ x)
        _check_resolved(plan, len(found.costs) + int(np.count_nonzero(x)), size, allowed)
        exactly = audit(self._case, self._prescription, x, tolerance=0.0).violations
        misses = [each.excess for each in exactly if each.structure is not None]
        return max([0.0, *misses, *self._row_misses(plan, x), *self._cut_misses(plan, beams, x)])

    def check_distinct(self, plans: Floats) -> list[int]:
        """The numbers of the plans that only add beams to another one, and do not beat it.

        Where the two tie, that may be honest. With idle beams that no rule needs, it is Unproved.
        """
        claims, repeated = self._claims, set()
        needs = [self._beams_that_count(x) for x in plans]
        for a, b in permutations(range(len(plans)), 2):
            is_padded = needs[a] > needs[b] or (needs[a] == needs[b] and a > b)
            if is_padded and claims.reaches(claims.plans[a][1], claims.plans[b][1]):
                require(
                    claims.restrictions or self._used(plans[a]) != self._used(plans[b]),
                    f"plan {a + 1} differs from plan {b + 1} only in beams that give no dose",
                )
                repeated.add(a + 1)
        return sorted(repeated)

    def _used(self, x: Floats) -> frozenset[int]:
        return frozenset(self._case.beamlet_beam[x > 0].tolist())

    def _beams_that_count(self, x: Floats) -> frozenset[int]:
        case = self._case
        least = _TOKEN_DOSE * np.asarray(case.dose @ x).max()
        doses = {beam: case.dose @ (x * (case.beamlet_beam == beam)) for beam in self._used(x)}
        return self._claims.rules.required | {b for b, dose in doses.items() if dose.max() > least}

    def _check_beams(self, plan: str, listed: Json, beams: frozenset[int], x: Floats) -> None:
        case, rules, used = self._case, self._claims.rules, self._used(x)
        require(used <= beams, f"{plan} uses an unlisted beam")
        require(len(beams) <= rules.max_beams, f"{plan} has more than {rules.max_beams} beams")
        is_allowed = rules.required <= beams and not beams & rules.excluded
        require(is_allowed, f"{plan} lacks a required beam, or has one that is left out")
        for key, angles in ("gantry", case.beam_gantry), ("couch", case.beam_couch):
            require(listed[key] == angles[sorted(beams)].tolist(), f"{plan} has other {key} angles")
        is_true = rules.beams(listed["idle_beams"]) == beams - used
        require(is_true, f"{plan} misstates which of its beams give no dose")
        for near, limit in rules.neighbor_sets:
            require(len(near & beams) <= limit, f"{plan} breaks a neighbor cut")

    def _row_misses(self, plan: str, x: Floats) -> list[float]:
        """The audit has judged these. M is a row on one column."""
        prescription, misses = self._prescription, []
        if (most := prescription.max_intensity) is not None:
            most = np.broadcast_to(most, self._case.beam_count)[self._case.beamlet_beam]
            misses.append(float(np.max((x - most) / self._units)))
        for row in prescription.rows:
            units, z = tolerances.row_units(row.matrix, self._units), np.asarray(row.matrix @ x)
            terms, size = int(np.diff(row.matrix.indptr).max()), np.asarray(abs(row.matrix) @ x)
            _check_resolved(plan, terms, size, tolerances.DOSE * units)
            excess = np.maximum(row.lower - z, z - row.upper)
            misses += (excess[units > 0] / units[units > 0]).tolist()
        return misses

    def _cut_misses(self, plan: str, beams: frozenset[int], x: Floats) -> list[float]:
        misses = []
        for cut in self._cuts:
            terms = cut.values * x[cut.columns]
            total = math.fsum([*cut.y[sorted(beams)], *terms])
            excess = max(cut.lower - total, total - cut.upper)
            allowed = tolerances.cut_tolerance(cut.y, cut.values, self._units[cut.columns])
            _check_resolved(plan, 1, np.abs(terms).sum(), allowed)
            require(excess <= allowed, f"{plan} breaks a cut, by {excess:.3g}")
            misses += [tolerances.DOSE * excess / allowed] if cut.values.any() else []
        return misses


def _check_resolved(plan: str, terms: int, size: float | Floats, allowed: float | Floats) -> None:
    """Huge intensities that cancel in a sum could hide any violation or cost in its rounding."""
    is_resolved = np.all(Rounding(terms).margin(np.asarray(size)) <= allowed)
    require(is_resolved, f"{plan} has intensities so large that rounding hides what they do")


def on_apertures(
    case: Case, prescription: Prescription, proof: Proof, listed: list[Json], plans: Floats
) -> tuple[Case, Prescription, Floats]:
    """The problem and its plans, with the pool's apertures for columns. Raises Unproved."""
    opening = matrix(proof.header["apertures"], case.dose.shape[1])
    beams = case.beamlet_beam[opening.indices[opening.indptr[:-1]]]
    is_own = case.beamlet_beam[opening.indices] == np.repeat(beams, np.diff(opening.indptr))
    require(is_own.all() and np.all(opening.data == 1), "an aperture is no opening of one beam")
    offered = [numbers(x) for x in proof.end["plans"]]
    weights = np.zeros((len(plans), len(beams)))
    for place, (entry, plan) in enumerate(zip(listed, plans, strict=True)):
        found = [x for x in offered if np.allclose(x @ opening, plan, 1e-12, 0)]
        require(found, f"plan {place + 1} is not made of the pool's apertures")
        found = [x for x in found if _are_listed(case, opening, x, entry["apertures"])]
        require(found, f"plan {place + 1} lists other apertures than those that it is made of")
        weights[place] = found[0]
    unplaced = dict.fromkeys(("beamlet_position", "source_columns", "source_column_count"))
    pooled = case.with_doses(lambda dose: dose @ opening.T, beamlet_beam=beams, **unplaced)
    return pooled, prescription.in_columns(opening.T.tocsc()), weights


def _are_listed(case: Case, opening: sparse.csr_array, x: Floats, listed: list[Json]) -> bool:
    """Whether these leaves, one pair in a row, open just the beamlets of the apertures in use."""
    used = np.flatnonzero(x > 0)
    if case.beamlet_position is None or [each["intensity"] for each in listed] != x[used].tolist():
        return False
    along, across = case.beamlet_position.T[:, :, None]
    for column, aperture in zip(used, listed, strict=True):
        row, left, right = (
            np.array([leaf[key] for leaf in aperture["leaves"]], float)
            for key in ("row", "left", "right")
        )
        is_open = np.abs(across - row) < _SAME_PLACE
        is_open &= (left - _SAME_PLACE < along) & (along < right + _SAME_PLACE)
        opened = is_open.any(axis=1) & (case.beamlet_beam == aperture["beam"] - 1)
        is_same = np.array_equal(opened, opening[[column]].toarray()[0] > 0)
        if not is_same or len(np.unique(row.round(3))) < len(row):
            return False
    return True
