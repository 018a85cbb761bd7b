"""A source's terms gathered into a prescription, with a departure for each that is not exact."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.criteria import Line
from beamtree.cases.departures import MEASURES, Departure
from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.importers.linear import ceilings, state_linearly
from beamtree.cases.importers.source import Region, RowTerm, free_name
from beamtree.cases.importers.terms import Statement, Term, ask_for_dose, state
from beamtree.cases.matrix import RowMatrix
from beamtree.cases.prescription import Goal, LinearRow, Penalty


class Translation:
    """Takes terms one place at a time. Its attributes are then the fields of a `Prescription`."""

    def __init__(self, case: Case, linear: bool) -> None:
        self._case, self._linear = case, linear
        self.structures: dict[str, Goal] = {}
        self.max_intensity: float | Floats | None = None
        self.rows: list[LinearRow] = []
        self.cost: Floats | None = None
        self.constant = 0.0
        self.departures: list[Departure] = []

    def fields(self) -> dict[str, Any]:
        given = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return given | {"rows": tuple(self.rows), "departures": tuple(self.departures)}

    def add_structure(self, region: Region) -> None:
        name, terms = region.name, [term for term in region.terms if not term.is_idle]
        for term in [term for term in terms if _needs_rows(term)]:
            terms.remove(term)
            self.add_rows(self._on_rows(name, term))
        with naming(f"the terms of {shown(name)}"):
            statements = [self._state(term, terms, region) for term in terms]
            if region.is_target and not self._linear and not _goal(statements).is_target:
                statements = [
                    new if new.parts and not old.exact else old
                    for old, new in zip(statements, map(ask_for_dose, terms), strict=True)
                ]
            if any(statement.parts for statement in statements):
                self.structures[name] = replace(_goal(statements), robust=region.robust)
        for term, statement in zip(terms, statements, strict=True):
            self.constant += dict(statement.parts).get("constant", 0.0)
            if term.stated_on or not statement.exact:
                self.departures.append(_departure(term, statement, structure=name))

    def add_rows(self, given: RowTerm) -> None:
        term, matrix, name = given.term, given.matrix, self._free_name(given.name)
        if term.is_idle:
            return
        if matrix is None or term.measure is None:
            self.departures.append(Departure(f"{given.name}: {term.text}"))
        elif not self._state_rows(name, matrix, term):
            self.rows.append(LinearRow(matrix, name=name))  # only to be measured
            named = replace(term, text=f"{given.name}: {term.text}")
            self.departures.append(_departure(named, Statement(), row=name))

    def bound_weights(self, lowest: Floats, highest: Floats) -> None:
        """The source's limits on each column's weight."""
        beams = self._case.beamlet_beam
        by_beam = np.full(self._case.beam_count, highest.max())
        by_beam[beams] = highest
        if (by_beam[beams] == highest).all() and by_beam.min() > 0 and by_beam.max() < np.inf:
            self.max_intensity = by_beam if np.ptp(by_beam) else float(by_beam[0])
        elif (limited := np.flatnonzero(highest < np.inf)).size:
            each = sparse.eye_array(len(beams), format="csr")[limited]
            name = self._free_name("highest weights")
            self.rows.append(LinearRow(each, upper=highest[limited], name=name))
        if lowest.any():  # it would keep every beam on
            low, high = lowest.min(), lowest.max()
            text = f"A least weight of {low:g}{f' to {high:g}' * bool(low < high)} for each beamlet"
            self.departures.append(
                Departure(text, measure=None if low < high else "min", lower=low)
            )

    def add_ceilings(self) -> None:
        for name, dose in ceilings(self._case, self.structures).items():
            self.structures[name] = replace(self.structures.get(name, Goal()), max_dose=dose)
            self.departures.append(
                Departure("having no maximum", name, f"max_dose {dose:g}", "max")
            )

    def _state(self, term: Term, terms: Sequence[Term], region: Region) -> Statement:
        if self._linear:
            statement = state_linearly(term, terms, region.is_target, region.outside)
        else:
            caps = [t for t in terms if t.measure in ("max", "mean") and not t.is_goal]
            top = min((t.upper - float(np.min(t.offset)) for t in caps), default=math.inf)
            statement = state(term, region.outside, region.is_target, top)
        structure = self._case.structures[region.name]
        try:
            for key, text in statement.parts:
                if key in ("limits", "goals"):
                    Line.of(region.name, structure, text, key == "limits", None)
        except InputError:  # no plan can meet it, so the plan file would be refused with it
            return Statement()
        return statement

    def _on_rows(self, name: str, term: Term) -> RowTerm:
        voxels = self._case.structures[name].voxels
        if not term.robust:
            return RowTerm(name, self._case.dose[voxels].tocsr(), term)
        stacked = sparse.vstack([dose[voxels] for dose in self._case.doses], format="csr")
        return RowTerm(f"{name} (scenarios)", stacked, term)

    def _state_rows(self, name: str, matrix: RowMatrix, term: Term) -> bool:
        """State the term as it is, if that can be done."""
        weight, offset = term.weight, term.offset
        if weight is None:
            if not term.is_extreme:
                return False
            self.rows.append(LinearRow(matrix, term.lower - offset, term.upper - offset, name))
        elif term.is_extreme and matrix.shape[0] == 1:
            self._add_cost(weight, matrix, float(np.mean(offset)))
        elif (term.measure, weight > 0) in (("max", True), ("min", False)):
            sign = np.sign(weight)  # −min(z) is max(−z)
            peak = Penalty(0 - sign * offset, abs(weight))
            self.rows.append(LinearRow(sign * matrix, name=name, peak=peak))
        elif self._linear or weight < 0:
            return False
        elif term.measure == "sum_of_squares":
            self.rows.append(LinearRow(matrix, name=name, squared_deviation=Penalty(0, weight)))
        elif term.measure == "quadratic_form" and not term.parameters[1]:
            if matrix.shape[0] > 1:
                half = Penalty(0, weight / 2)
                self.rows.append(LinearRow(matrix[:-1], name=name, squared_deviation=half))
            self._add_cost(weight, matrix[-1:], term.parameters[0])
        else:
            return False
        return True

    def _add_cost(self, weight: float, row: RowMatrix, constant: float) -> None:
        self.constant += weight * constant
        if row.nnz:
            cost = weight * row.toarray().ravel()
            self.cost = cost if self.cost is None else self.cost + cost

    def _free_name(self, stem: str) -> str:
        return free_name(stem, {row.name for row in self.rows})


def _needs_rows(term: Term) -> bool:
    """A goal weighs the highest or lowest dose, but with no uneven offset or own worst case."""
    is_special = term.robust == "own worst" or bool(np.ptp(term.offset))
    return term.penalty is not None and term.is_extreme and is_special


def _goal(statements: Iterable[Statement]) -> Goal:
    """The tightest limits, the summed weights, and every penalty, tail and line."""
    fields: dict[str, Any] = {}
    for key, value in (part for statement in statements for part in statement.parts):
        if key.endswith("weight"):
            fields[key] = fields.get(key, 0.0) + value
        elif key.startswith(("min_", "max_")):
            tighter = np.maximum if key.startswith("min_") else np.minimum
            fields[key] = tighter(fields.get(key, value), value)
        elif key != "constant":
            fields[key] = (*fields.get(key, ()), value)
    return Goal(**fields)


def _departure(term: Term, statement: Statement, **place: Any) -> Departure:
    replacement = "the same term" if statement.exact else str(statement) or None
    if term.stated_on or term.robust or term.measure not in MEASURES:
        where = f" on {term.stated_on}" if term.stated_on else ""
        return Departure(term.text, stand_in=replacement and replacement + where, **place)
    return Departure(
        term.text,
        stand_in=replacement,
        measure=term.measure,
        parameters=term.parameters,
        weight=term.weight,
        lower=term.lower,
        upper=term.upper,
        offset=term.offset,
        by_volume=term.by_volume,
        **place,
    )
