"""Terms that are no sum over rows: a maximum, a minimum, a tail's mean, an excess, a gEUD.

Row costs cannot describe these, so each answers the column bounds' questions itself.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.case import Structure
from beamtree.cases.measures import COLD, HOT, Measured
from beamtree.models.formulation.helpers import Helpers
from beamtree.models.numeric.sparse import ByRow, activity_range
from beamtree.models.row_costs import OVER, SQUARED_OVER, SQUARED_UNDER, UNDER, Hinges, RowCosts
from beamtree.models.row_measures import NONE, MeasureRows


class Measure(ABC):
    """A convex function f of the intensities. As a limit, it is 0 where met and else infinite."""

    side: float  # HOT if high values are held against a plan, COLD if low ones are

    @abstractmethod
    def add_to(self, helpers: Helpers, highest: Floats) -> float:
        """State it by helper columns and rows. `highest` bounds each voxel's dose.

        Gives the most that those rows' hinges can cost.
        """

    @abstractmethod
    def least_slope(self) -> Floats:
        """Along each column, wherever the others are: −∞ if lowering it may break the limit."""

    @abstractmethod
    def minorant(self) -> tuple[float | Floats, float]:
        """c and b, with f(x) ≥ c·x + b for every x ≥ 0."""

    @abstractmethod
    def at_zero(self) -> float:
        """f(0)."""

    @abstractmethod
    def dearest(self, dose: float) -> float:
        """The most that it costs within its limit, if no row is larger in size than `dose`."""

    def column_limits(self) -> float | Floats:
        """The intensity at which each column alone breaks it."""
        return math.inf

    @property
    def named_dose(self) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class Extreme(Measure):
    """Costs `weight` times the largest of side·(matrix @ x − offset)."""

    name: str
    matrix: ByRow
    side: float
    weight: float
    offset: float | Floats = 0.0
    voxels: Ints | None = None  # where its rows are doses
    scale: float = 1.0  # of its rows, against those that the user gave

    def add_to(self, helpers: Helpers, highest: Floats) -> float:
        """The extreme is `floor` plus one helper, which bounds every row."""
        if self.voxels is None:
            low, high = (z - self.offset for z in activity_range(self.matrix, helpers.x_upper))
        else:
            low, high = np.zeros(1), highest[self.voxels]
        floor, top = (low.max(), high.max()) if self.side == HOT else (low.min(), high.min())
        helpers.constant += self.side * self.weight * float(floor)
        extreme = helpers.add_columns([self.side * self.weight], [top - floor], self.scale)
        limit, entries = self.offset + floor, [(extreme, -1.0)]
        rows = helpers.add_rows(self.name, self.matrix, self.side, limit, entries, self.scale)
        sources, parts = helpers.sources(rows, self.voxels), np.ones(len(rows))
        helpers.measures.append(
            MeasureRows("extreme", self.side, rows, sources, parts, threshold=int(extreme[0]))
        )
        return 0.0

    def least_slope(self) -> Floats:
        return np.asarray(self.weight * (self.side * self.matrix).min(axis=0).toarray().ravel())

    def minorant(self) -> tuple[Floats, float]:
        """The largest row is no less than the rows' mean."""
        factor = self.weight * self.side
        mean: Floats = np.asarray(self.matrix.mean(axis=0)).ravel()
        return factor * mean, -factor * float(np.mean(self.offset))

    def at_zero(self) -> float:
        return self.weight * float(np.max(-self.side * self.offset))

    def dearest(self, dose: float) -> float:
        return self.weight * (dose + float(np.abs(self.offset).max()))


@dataclass(frozen=True, eq=False)
class Figure(Measure):
    """A limit or a penalty on a tail's mean, an excess or a gEUD of a structure's `doses`."""

    name: str
    term: Measured
    structure: Structure
    doses: ByRow
    mean: Floats  # what each column gives the structure on average
    side: float

    def add_to(self, helpers: Helpers, highest: Floats) -> float:
        tops = highest[self.structure.voxels]
        kinds = {"tail": self._add_tail, "excess": self._add_excess, "eud": self._add_eud}
        kinds[self.term.kind](helpers, tops)
        return self.dearest(float(tops.max()))

    def _add_tail(self, helpers: Helpers, tops: Floats) -> None:
        """Rockafellar and Uryasev's rows: a threshold, and each voxel's dose beyond it."""
        term, side = self.term, self.side
        parts = self.structure.fractions / (term.parameter / 100)
        if side == HOT:
            highest_threshold = term.bound if term.is_limit else tops.max()
            highest_excess = np.minimum(tops, highest_threshold / parts)
        else:
            highest_threshold = highest_excess = tops.max()
        threshold = helpers.add_columns([0.0], [highest_threshold])
        excess = helpers.add_columns(np.zeros(len(tops)), highest_excess)
        rows = helpers.add_rows(
            self.name, self.doses, side, 0.0, [(threshold, -1.0), (excess, -side)]
        )
        line = np.zeros(excess[-1] + 1)
        line[threshold], line[excess] = 1.0, side * parts
        figure, sources = self._add_figure(helpers, line), self._sources(helpers, rows)
        helpers.measures.append(
            MeasureRows("tail", side, rows, sources, parts, figure, int(threshold[0]), excess)
        )

    def _add_excess(self, helpers: Helpers, tops: Floats) -> None:
        side, dose, parts = self.side, self.term.parameter, self.structure.fractions
        excess = helpers.add_columns(np.zeros(len(tops)), tops if side == HOT else dose)
        rows = helpers.add_rows(self.name, self.doses, side, dose, [(excess, -side)])
        line = np.zeros(excess[-1] + 1)
        line[excess] = side * parts
        figure = self._add_figure(helpers, line, (side == COLD) * self.structure.outside * dose)
        helpers.measures.append(
            MeasureRows(
                "excess", side, rows, self._sources(helpers, rows), parts, figure, NONE, excess
            )
        )

    def _add_eud(self, helpers: Helpers, tops: Floats) -> None:
        if (exponent := self.term.parameter) == 1:  # the mean
            self._add_figure(helpers, self.mean)
            return
        rows = helpers.add_rows(self.name, self.doses, HOT, math.inf, [])
        figure, sources = self._add_figure(helpers, self.mean), self._sources(helpers, rows)
        parts = self.structure.fractions
        helpers.measures.append(
            MeasureRows("eud", self.side, rows, sources, parts, figure, exponent=exponent)
        )

    def _sources(self, helpers: Helpers, rows: Ints) -> Ints:
        return helpers.sources(rows, self.structure.voxels)

    def _add_figure(self, helpers: Helpers, line: Floats, shift: float = 0.0) -> int:
        term, name, matrix = self.term, f"{self.name}: mean", sparse.csr_array(line[None])
        if term.is_limit:
            return int(helpers.add_rows(name, matrix, self.side, term.bound + shift, [])[0])
        kinds = (OVER, SQUARED_OVER) if self.side == HOT else (UNDER, SQUARED_UNDER)
        hinge = Hinges(np.zeros(1, np.intp), kinds[term.power - 1], term.bound + shift, term.weight)
        return int(helpers.add_group(name, matrix, RowCosts.of([-np.inf], np.inf, [hinge]))[0])

    def least_slope(self) -> Floats:
        return np.where((self.mean > 0) & (self.side == COLD), -math.inf, 0.0)

    def minorant(self) -> tuple[float | Floats, float]:
        """A hot figure is no less than the mean. A square is no less than its tangent."""
        term = self.term
        if self.side == COLD or term.is_limit:
            return 0.0, 0.0
        touch = (term.power == 2) * max(term.bound, 1.0)
        slope = term.weight * (2 * touch or 1.0)
        return slope * self.mean, -slope * (term.bound + touch / 2)

    def at_zero(self) -> float:
        if self.term.is_limit:
            return math.inf if self.term.asks_for_dose else 0.0
        return self.dearest(0.0)

    def dearest(self, dose: float) -> float:
        term = self.term
        beyond = max(dose - term.bound, 0.0) if self.side == HOT else term.dose
        return 0.0 if term.is_limit else term.weight * beyond**term.power

    def column_limits(self) -> Floats:
        """A hot figure is no less than the mean, and an excess than the mean less its dose."""
        term, limits = self.term, np.full(len(self.mean), math.inf)
        if self.side == HOT and term.is_limit:
            most = term.bound + (term.kind == "excess") * term.parameter
            np.divide(most, self.mean, out=limits, where=self.mean > 0)
        return limits

    @property
    def named_dose(self) -> float:
        return self.term.dose
