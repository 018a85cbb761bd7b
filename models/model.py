"""The mixed-integer program of a plan."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from beamtree.bnb.arrays import OFF, ON, Fixings, Floats, Ints
from beamtree.bnb.bounder import Solution, Space
from beamtree.bnb.rows import TOLERANCE, Cut, Row
from beamtree.cases.arrays import Mask
from beamtree.cases.errors import InputError
from beamtree.cases.tolerances import SOLVER_SHARE, row_tolerances
from beamtree.models.acceptance import DOSE_TOLERANCE, CutUnits
from beamtree.models.row_measures import NONE
from beamtree.models.row_store import CUTS, VOXELS, RowStore


class PrimalDual(NamedTuple):
    x: Floats
    y: Floats
    duals: tuple[Ints, Floats]  # ids in the row store, and their multipliers


NO_BEAM = -1
COST_CEILING = "cost ceiling"  # the restriction of a search that met `Model.assumes_ceiling`
# A column that gives less than this many Gy anywhere carries a solver's rounding, not intensity.
_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise constant + cost·x + Σ_k g_k(a_k·(x, y)) over binary y, subject to

        0 ≤ x_j ≤ x_upper_j · y_beam(j)     or x_j ≤ x_upper_j for a helper column, with no beam
        Σ y ≤ max_beams, and the `cuts`

    `rows` holds each a_k with its g_k. The case's columns come first, in its order, and helper
    columns follow them.
    """

    rows: RowStore
    cost: Floats
    x_upper: Floats
    column_beam: Ints
    beams: int
    max_beams: int
    target_dose: Floats  # each column's summed dose to the target
    max_objective: float  # no optimal plan of any beam set costs more
    constant: float = 0.0
    # Then `x_upper` holds only for plans under `max_objective`, and dearer ones are not sought.
    assumes_ceiling: bool = False
    closed_as_useless: Ints | None = None  # for want of any bound that holds under cuts
    has_narrow_bounds: bool = False  # they keep an optimum only while no cut asks for intensity
    intensity_units: Floats | None = None  # the case's, for the tolerances of rows on x
    cuts: tuple[Row, ...] = ()  # those on x are also in the table
    helper_scales: Floats | None = None  # of the helper columns, against those of a proof

    @property
    def columns(self) -> int:
        return len(self.cost)

    @property
    def voxels(self) -> int:
        return len(self.rows.ids_of(VOXELS))

    @cached_property
    def y_rows(self) -> tuple[Row, ...]:
        return tuple(row for row in self.cuts if not row.x)

    @cached_property
    def cardinality(self) -> Row:
        return Row(dict.fromkeys(range(self.beams), 1.0), upper=self.max_beams)

    @cached_property
    def cut_ids(self) -> dict[Row, int]:
        """Where the table holds each up-front cut on x."""
        ids = (k for block in self.rows.blocks if block.name == CUTS for k in block.ids)
        return dict(zip((row for row in self.cuts if row.x), ids, strict=False))

    @cached_property
    def limited_rows(self) -> Ints:
        return np.flatnonzero(self.rows.costs.is_limited)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the rows have limits only, so that a node's relaxation is an LP as it stands."""
        return not (self.rows.costs.is_hinged.any() or self.rows.euds)

    @cached_property
    def is_separable(self) -> bool:
        """Whether all its rows are linear, and each of their hinges is part of the objective."""
        worst, is_hinged = self.rows.worst, self.rows.costs.is_hinged
        return not (self.rows.euds or (worst and np.any(is_hinged & (worst.charged != NONE))))

    @cached_property
    def is_smooth(self) -> bool:
        """Whether most of the rows that ask for dose do so by squared hinges alone."""
        costs = self.rows.costs
        return 2 * int(costs.is_smooth[costs.asks_for_dose].sum()) > int(costs.asks_for_dose.sum())

    @cached_property
    def dose_level(self) -> float:
        """The size of the doses that the limits and penalties speak of."""
        costs = self.rows.costs
        doses = np.abs(np.concatenate([costs.lower, costs.upper, costs.references]))
        doses = doses[np.isfinite(doses) & (doses > 0)]
        return float(np.median(doses)) if len(doses) else 1.0

    @cached_property
    def min_objective(self) -> float:
        return self.constant + float(self.cost[self.cost < 0] @ self.x_upper[self.cost < 0])

    @cached_property
    def ceiling(self) -> float:
        """Safely above the cost of every plan that is sought."""
        if self.assumes_ceiling:
            return self.max_objective
        return self.max_objective + (0.01 * (self.max_objective - self.min_objective) or 1.0)

    @cached_property
    def has_clash(self) -> bool:
        """Whether a row's limits cross. One multiplier for each row cannot prove that."""
        return bool(np.any(self.rows.costs.lower > self.rows.costs.upper))

    @cached_property
    def x_units(self) -> Floats:
        """The value of each x that is worth 1 Gy. A helper column is a dose already."""
        is_helper, units = self.column_beam == NO_BEAM, 1 / self.rows.peak
        if self.intensity_units is not None:
            units[~is_helper] = self.intensity_units
        return np.where(is_helper, 1.0, units)

    @cached_property
    def unit_of(self) -> CutUnits:
        return CutUnits(self.x_units)

    @cached_property
    def tolerances(self) -> Floats:
        """By how much a plan may miss the limits of each row of the table."""
        allowed = np.full(len(self.rows), DOSE_TOLERANCE)
        for block in self.rows.blocks:
            if block.is_users:
                ids = slice(block.ids.start, block.ids.stop)
                rows = self.rows.by_row[ids][:, : self.columns]
                allowed[ids] = SOLVER_SHARE * row_tolerances(rows, self.x_units)
        for row, k in self.cut_ids.items():
            allowed[k] = TOLERANCE * self.unit_of(row) * self.rows.cut(row).scale
        return allowed

    def space(self, fixed: Fixings) -> Space:
        rows = (self.cardinality, *self.y_rows)
        lowest = self.ceiling if self.has_clash else self.min_objective
        return Space(fixed, self.columns, rows, lowest, self.ceiling, unit_of=self.unit_of)

    def objective(self, x: Floats, activity: Floats) -> float:
        return self.constant + float(self.cost @ x) + self.rows.cost(activity)

    def by_beam(self, values: Floats) -> Floats:
        """Sums of one value a column, for each beam."""
        return np.bincount(self._bins, values, self.beams + 1)[1:].astype(float, copy=False)

    @cached_property
    def _bins(self) -> Ints:
        return self.column_beam + 1

    def for_columns(self, values: Fixings, helpers: int) -> Fixings:
        """One value a beam, spread over the columns."""
        return np.append(values, np.int8(helpers))[self.column_beam]

    def open_columns(self, fixed: Fixings) -> Mask:
        """Those that can be above 0 at a node."""
        is_open: Mask = self.for_columns(fixed, helpers=ON) != OFF
        return is_open & (self.x_upper > 0)

    def shares(self, x: Floats) -> Floats:
        """Each beam's part of the summed dose to the target. They add up to 1, or are all 0."""
        given, starts = self.target_dose * x, self._beam_starts
        dose = self.by_beam(given) if starts is None else np.add.reduceat(given, starts)
        dose /= np.add.reduce(dose) or 1.0
        return dose

    @cached_property
    def _beam_starts(self) -> Ints | None:
        """Each beam's first column, if all come in order. Summing runs is far quicker."""
        own = self.column_beam[self.column_beam != NO_BEAM]
        starts = np.flatnonzero(np.diff(self.column_beam[: len(own)], prepend=NO_BEAM))
        is_in_order = np.array_equal(self.column_beam[starts], np.arange(self.beams))
        return starts if is_in_order and not self.target_dose[len(own) :].any() else None

    def solution(
        self, x: Floats, y: Floats, fixed: Fixings, rows: Iterable[Row] = ()
    ) -> Solution | None:
        """The plan at a relaxed point, if switching on the beams that it uses breaks no row."""
        is_used = self.open_columns(fixed) & (x * self.rows.peak > _NOISE)
        x = np.where(is_used, np.minimum(x, self.x_upper), 0.0)
        used = self.by_beam(x) > 0
        needed, rules = used | (fixed == ON), (self.cardinality, *self.cuts, *rows)
        for selected in (needed, needed | (y > 0.5)):
            point = selected.astype(float)
            if all(row.scaled_violation(point, x, self.unit_of) <= TOLERANCE for row in rules):
                activity = self.rows.activity(x, point)
                if np.all(self.rows.costs.violation(activity) <= self.tolerances):
                    objective = self.objective(x, activity)
                    return Solution(objective, _indices(selected), _indices(used), x)
        return None

    def with_rows(self, rows: Iterable[Row]) -> Self:
        """With up-front cuts: those on y alone are always imposed, the others lazily."""
        rows = tuple(rows)
        for row in rows:
            row.check_indices(self.beams, self.columns)
        self.check_bounds_hold(rows)
        store = self.rows
        if on_x := [row for row in rows if row.x]:
            store = store.with_block(CUTS, *store.stack(on_x))
        return replace(self, rows=store, cuts=self.cuts + rows)

    def is_too_narrow_for(self, rows: Iterable[Row]) -> bool:
        """Whether one is a heuristic cut whose best plans may lie beyond the column bounds."""
        return self.has_narrow_bounds and any(len(self._needed_by(row)) for row in rows)

    def check_bounds_hold(self, rows: Iterable[Row]) -> None:
        """Refuse a heuristic cut that may need a column which was closed as useless."""
        if self.closed_as_useless is None or not len(self.closed_as_useless):
            return
        for row in rows:
            for column in np.intersect1d(self._needed_by(row), self.closed_as_useless)[:1]:
                assert isinstance(row, Cut)
                raise InputError(
                    f"the cut {row.name or 'without a name'} may need x[{column}] (beam "
                    f"{self.column_beam[column] + 1}), which reaches no target and which "
                    "nothing bounds: give max_intensity"
                )

    def _needed_by(self, row: Row) -> Ints:
        """The columns whose lowering may break a heuristic cut. A helper follows the others."""
        if not isinstance(row, Cut) or row.valid or not row.is_on_x:
            return np.zeros(0, np.intp)
        columns, values = row.x_terms
        helps = np.isfinite(np.where(values > 0, row.lower, row.upper))
        return np.extract(helps | (self.column_beam[columns] == NO_BEAM), columns)


def _indices(mask: Mask) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())
