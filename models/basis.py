"""A simplex basis that outlives its LP."""

from typing import NamedTuple, Self

import numpy as np

from bnb.arrays import FREE, Fixings, Floats, Ints
from bnb.rows import Row
from models.highs import AT_LOWER, AT_UPPER, BASIC, Statuses
from models.model import Model

# As a part of the dose level: a row with more slack is not handed on.
_LOOSE = 0.008


class Basis(NamedTuple):
    """Statuses by identity, since another node's LP has other rows and columns."""

    columns: Statuses  # of x, y and the elastic column
    links: Statuses  # for each x, of its row x ≤ most·y
    rows: Ints  # those of the model's rows that the LP should hold
    row_statuses: Statuses
    sides: dict[Row, int]  # the rows on y and the cuts that are tight

    @classmethod
    def of_slacks(cls, model: Model, rows: Ints) -> Self:
        return cls(
            np.full(model.columns + model.beams + 1, AT_LOWER, np.int8),
            np.full(model.columns, BASIC, np.int8),
            rows,
            np.full(len(rows), BASIC, np.int8),
            {},
        )

    def with_rows(self, rows: Ints) -> Self:
        new = np.setdiff1d(rows, self.rows)
        statuses = np.append(self.row_statuses, np.full(len(new), BASIC, np.int8))
        return self._replace(rows=np.append(self.rows, new), row_statuses=statuses)

    def without_loose_rows(self, model: Model, violation: Floats) -> Self:
        kept = (self.row_statuses != BASIC) | (violation[self.rows] > -_LOOSE * model.dose_level)
        return self._replace(rows=self.rows[kept], row_statuses=self.row_statuses[kept])

    def without_idle_links(self, model: Model, fixed: Fixings) -> Self:
        """Where y is fixed and not basic, a tight link is just a bound on its x."""
        columns, links = self.columns.copy(), self.links.copy()
        x, y = columns[: model.columns], columns[model.columns : -1]
        state = model.for_columns(np.where(y == BASIC, FREE, fixed).astype(np.int8), helpers=FREE)
        idle = (state != FREE) & (links != BASIC) & (x == BASIC)
        x[idle], links[idle] = AT_UPPER, BASIC
        return self._replace(columns=columns, links=links)
