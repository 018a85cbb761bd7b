"""Linear rows on the binaries y and the continuous variables x, and cuts."""

import math
import operator
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from bnb.arrays import Floats, Ints

TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Row:
    """lower ≤ Σ y[i]·y_i + Σ x[j]·x_j ≤ upper. Indices start at 0."""

    y: Mapping[int, float] = field(default_factory=dict)
    _: KW_ONLY
    x: Mapping[int, float] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "y", _coefficients(self.y))
        object.__setattr__(self, "x", _coefficients(self.x))
        object.__setattr__(self, "lower", float(self.lower))
        object.__setattr__(self, "upper", float(self.upper))
        if not self.lower <= self.upper:
            raise ValueError(f"a row needs lower ≤ upper, not {self.lower} and {self.upper}")
        if math.isinf(self.lower) and math.isinf(self.upper):
            raise ValueError("a row needs a finite lower or upper limit")

    @cached_property
    def y_terms(self) -> tuple[Ints, Floats]:
        return _terms(self.y)

    @cached_property
    def x_terms(self) -> tuple[Ints, Floats]:
        return _terms(self.x)

    def violation(self, y: Floats, x: Floats) -> float:
        """How far the point lies outside the limits. Negative where there is slack."""
        (y_at, y_by), (x_at, x_by) = self.y_terms, self.x_terms
        activity = float(y[y_at] @ y_by + x[x_at] @ x_by)
        return max(self.lower - activity, activity - self.upper)

    def strain(self, y: Floats, x: Floats) -> float:
        """The violation as a part of the largest term, so that the row's units do not matter."""
        on_y, on_x = self._sizes
        largest = max(on_y, on_x * float(np.abs(x).max()) if on_x else 0.0)
        return self.violation(y, x) / (largest or 1.0)

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        on_y, on_x = (max(map(abs, terms.values()), default=0.0) for terms in (self.y, self.x))
        return on_y, on_x

    def signature(self) -> tuple[object, ...]:
        """Equal for rows that are positive multiples of one another."""
        scale = max(self._sizes) or 1.0
        values = np.hstack([self.y_terms[1], self.x_terms[1], self.lower, self.upper]) / scale
        return tuple(self.y), tuple(self.x), (values.round(9) + 0.0).tobytes()

    def check_indices(self, binaries: int, continuous: int) -> None:
        for name, terms, size in (("y", self.y, binaries), ("x", self.x, continuous)):
            for index in terms:
                if not 0 <= index < size:
                    raise ValueError(f"there is no {name}[{index}]: indices run 0 to {size - 1}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Cut(Row):
    """A row added to the problem.

    A `valid` cut holds for every feasible solution. Any other is heuristic, and marks the
    result as restricted. A `local` cut holds only below the node that found it.
    """

    valid: bool
    local: bool = False
    name: str = ""


@lru_cache(maxsize=256)
def inequalities(rows: tuple[Row, ...], size: int) -> tuple[Floats, Floats]:
    """G and h with G·y ≤ h, from those of `rows` that are on y alone, each scaled to 1."""
    matrix, limits = [], []
    for row in rows:
        if row.x:
            continue
        dense = np.zeros(size)
        dense[row.y_terms[0]] = row.y_terms[1]
        scale = 1 / (np.abs(dense).max() or 1.0)
        for sign, limit in ((scale, row.upper), (-scale, row.lower)):
            if math.isfinite(limit):
                matrix.append(sign * dense)
                limits.append(sign * limit)
    return np.array(matrix).reshape(len(limits), size), np.array(limits, dtype=float)


def _coefficients(terms: Mapping[int, float]) -> dict[int, float]:
    cleaned = {operator.index(index): float(value) for index, value in terms.items() if value != 0}
    for index, value in cleaned.items():
        if not math.isfinite(value):
            raise ValueError(f"the coefficient at index {index} is {value}")
    return dict(sorted(cleaned.items()))


def _terms(terms: Mapping[int, float]) -> tuple[Ints, Floats]:
    return np.fromiter(terms, np.intp, len(terms)), np.fromiter(terms.values(), float, len(terms))
