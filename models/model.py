"""The mixed-integer program of a plan."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bnb.arrays import OFF, ON, Fixings, Floats, Ints
from bnb.bounder import Solution, Space
from bnb.rows import TOLERANCE, Row
from models.numeric.sparse import ByColumn, ByRow, by_rows, column_peaks, combination


class PrimalDual(NamedTuple):
    x: Floats
    y: Floats
    duals: tuple[Ints, Floats]  # the model's rows with a multiplier, and their multipliers


NO_BEAM = -1
# A column that gives less than this many Gy anywhere carries a solver's rounding, not intensity.
_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise cost·x over x ≥ 0 and binary y, subject to

        lower ≤ matrix·(x, y) ≤ upper     many rows, loaded lazily; row k < `voxels` is voxel k
        x_j ≤ most_j · y_owner(j)         or x_j ≤ most_j for a helper column, which has no beam
        Σ y ≤ max_beams, and `y_rows`

    The case's columns come first, in its order. Helper columns follow them.
    """

    matrix: ByColumn
    lower: Floats
    upper: Floats
    cost: Floats
    most: Floats
    owner: Ints
    beams: int
    max_beams: int
    voxels: int
    target_dose: Floats  # each column's summed dose to the target
    max_objective: float  # no optimal plan of any beam set costs more
    y_rows: tuple[Row, ...] = ()

    def __post_init__(self) -> None:
        # Kernels are compiled for each type of index, so keep to the one that is loaded already.
        if self.matrix.indices.dtype != np.int32 and self.matrix.nnz < 2**31:
            self.matrix.indices = self.matrix.indices.astype(np.int32)
            self.matrix.indptr = self.matrix.indptr.astype(np.int32)

    @property
    def columns(self) -> int:
        return len(self.cost)

    @cached_property
    def by_row(self) -> ByRow:
        return by_rows(self.matrix)

    @cached_property
    def peak(self) -> Floats:
        """Each column's largest entry in size, or a typical one if it has none."""
        peak = column_peaks(self.matrix)[: self.columns]
        return np.where(peak > 0, peak, np.median(peak[peak > 0]) if peak.any() else 1.0)

    @cached_property
    def dose_level(self) -> float:
        """The size of the doses that the limits speak of."""
        limits = np.abs(np.concatenate([self.lower, self.upper]))
        limits = limits[np.isfinite(limits) & (limits > 0)]
        return float(np.median(limits)) if len(limits) else 1.0

    @cached_property
    def cardinality(self) -> Row:
        return Row(dict.fromkeys(range(self.beams), 1.0), upper=self.max_beams)

    @cached_property
    def min_objective(self) -> float:
        return float(self.cost[self.cost < 0] @ self.most[self.cost < 0])

    @property
    def ceiling(self) -> float:
        """Safely above the cost of every plan."""
        return self.max_objective + (0.01 * (self.max_objective - self.min_objective) or 1.0)

    @property
    def has_clash(self) -> bool:
        """Whether a row's limits cross. One multiplier for each row cannot prove that."""
        return bool(np.any(self.lower > self.upper))

    def space(self, fixed: Fixings) -> Space:
        rows = (self.cardinality, *self.y_rows)
        lowest = self.ceiling if self.has_clash else self.min_objective
        return Space(fixed, self.columns, rows, lowest, self.ceiling)

    def activity(self, x: Floats, y: Floats) -> Floats:
        """All rows at a point, in time proportional to the columns that it uses."""
        point = np.concatenate([x, y])
        used = point.nonzero()[0]
        return combination(self.matrix, used, point[used])

    def pull(self, rows: Ints, multipliers: Floats) -> Floats:
        """A weighted sum of rows."""
        return combination(self.by_row, rows, multipliers)

    def violation(self, activity: Floats) -> Floats:
        """How far each row lies outside its limits. Negative where there is slack."""
        return np.maximum(self.lower - activity, activity - self.upper)

    def by_beam(self, values: Floats) -> Floats:
        """Sums of one value a column, for each beam."""
        return np.bincount(self.owner + 1, values, self.beams + 1)[1:].astype(float, copy=False)

    def for_columns(self, values: Fixings, helpers: int) -> Fixings:
        """One value a beam, spread over the columns."""
        return np.append(values, np.int8(helpers))[self.owner]

    def shares(self, x: Floats) -> Floats:
        """Each beam's part of the summed dose to the target. They add up to 1, or are all 0."""
        dose = self.by_beam(self.target_dose * x)
        return dose / (dose.sum() or 1.0)

    def solution(
        self, x: Floats, y: Floats, fixed: Fixings, rows: Iterable[Row] = ()
    ) -> Solution | None:
        """The plan at a relaxed point, if switching on the beams that it uses breaks no row."""
        is_open = self.for_columns(fixed, helpers=ON) != OFF
        x = np.where(is_open & (x * self.peak > _NOISE), np.minimum(x, self.most), 0.0)
        used = self.by_beam(x) > 0
        needed = used | (fixed == ON)
        for selected in (needed, needed | (y > 0.5)):
            point = selected.astype(float)
            if all(
                row.strain(point, x) <= TOLERANCE for row in (self.cardinality, *self.y_rows, *rows)
            ) and np.all(self.violation(self.activity(x, point)) <= TOLERANCE):
                return Solution(float(self.cost @ x), _indices(selected), _indices(used), x)
        return None

    def stack(self, rows: Iterable[Row]) -> tuple[ByRow, Floats, Floats]:
        """Rows as a matrix over (x, y) with its limits, each scaled to the size of a voxel's."""
        indices, values, lower, upper = [np.zeros(0, np.intp)], [np.zeros(0)], [], []
        for row in rows:
            (x_at, x_by), (y_at, y_by) = row.x_terms, row.y_terms
            sizes = np.abs(x_by / self.peak[x_at] if row.x else y_by)
            scale = sizes.max(initial=0.0) or 1.0
            indices.append(np.concatenate([x_at, self.columns + y_at]))
            values.append(np.concatenate([x_by, y_by]) / scale)
            lower.append(row.lower / scale)
            upper.append(row.upper / scale)
        starts = np.cumsum([len(part) for part in indices])
        matrix = sparse.csr_array(
            (np.concatenate(values), np.concatenate(indices), starts),
            shape=(len(lower), self.columns + self.beams),
        )
        return matrix, np.array(lower, dtype=float), np.array(upper, dtype=float)

    def with_rows(self, rows: Iterable[Row]) -> Self:
        """With more rows: those on y alone are always imposed, the others lazily."""
        rows = tuple(rows)
        for row in rows:
            row.check_indices(self.beams, self.columns)
        model = replace(self, y_rows=self.y_rows + tuple(row for row in rows if not row.x))
        if not any(row.x for row in rows):
            return model
        return model.with_lazy_rows(*self.stack(row for row in rows if row.x))

    def with_lazy_rows(self, matrix: ByRow, lower: Floats, upper: Floats) -> Self:
        """With more rows over (x, y), whose activities should be about the size of a dose."""
        return replace(
            self,
            matrix=sparse.csc_array(sparse.vstack([self.matrix, matrix.tocsc()], format="csc")),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
        )

    @cached_property
    def limited_rows(self) -> Ints:
        return np.flatnonzero((self.lower > -math.inf) | (self.upper < math.inf))


def _indices(mask: NDArray[np.bool_]) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())
