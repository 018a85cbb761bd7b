"""Linear rows on the binaries y and the continuous variables x, and cuts."""

import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np

from beamtree.bnb.arrays import Floats, Ints

TOLERANCE = 1e-6

# A row's unit is its largest coefficient, but no more than this many of its smallest: a big M must
# not hide a violation by one of the other terms.
_WIDEST_RANGE = 1e3
_ROUNDING = 1e-8  # of the largest coefficient. No unit is smaller, since sums are rounded
_LARGEST_BIG_M = 1e13


class _Terms(Mapping[int, float]):
    """Coefficients that came as an array. A dictionary of hundreds is slow to make, and large."""

    def __init__(self, at: Ints, by: Floats) -> None:
        self.arrays = at, by

    def __len__(self) -> int:
        return len(self.arrays[0])

    def __iter__(self) -> Iterator[int]:
        return iter(self._by_index)

    def __getitem__(self, index: int) -> float:
        return self._by_index[index]

    def __repr__(self) -> str:
        return repr(self._by_index)

    @cached_property
    def _by_index(self) -> dict[int, float]:
        return dict(zip(*(part.tolist() for part in self.arrays), strict=True))


@dataclass(frozen=True, eq=False)
class Row:
    """lower ≤ Σ y[i]·y_i + Σ x[j]·x_j ≤ upper.

    Indices start at 0, so {5: 1} is the beam that results and logs call 6. Coefficients may be
    given as a dictionary by index, as an array with one for each index, or as a sparse row. They
    are kept as a mapping by index.
    """

    y: Mapping[int, float] = field(default_factory=dict)
    _: KW_ONLY
    x: Mapping[int, float] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        own = vars(self)
        for name in "y", "x":
            is_array = not isinstance(own[name], dict)
            at, by, own[f"_{name}_length"] = _coefficients(own[name], name)
            own[name] = (
                _Terms(at, by) if is_array else dict(zip(at.tolist(), by.tolist(), strict=True))
            )
            own[f"{name}_terms"] = at, by
        own.update(lower=float(self.lower), upper=float(self.upper))
        if not self.lower <= self.upper:
            raise ValueError(f"a row needs lower ≤ upper, not {self.lower} and {self.upper}")
        if math.isinf(self.lower) and math.isinf(self.upper):
            raise ValueError("a row needs a finite lower or upper limit")

    @cached_property
    def y_terms(self) -> tuple[Ints, Floats]:
        """The indices, ascending, and their coefficients."""
        return _coefficients(self.y, "y")[:2]

    @cached_property
    def x_terms(self) -> tuple[Ints, Floats]:
        return _coefficients(self.x, "x")[:2]

    @cached_property
    def is_on_x(self) -> bool:
        """Whether it has a term in x. Much quicker than `bool(row.x)`."""
        return bool(self.x)

    def violation(self, y: Floats, x: Floats) -> float:
        """How far the point lies outside the limits. Negative where there is slack."""
        (y_at, y_by), (x_at, x_by) = self.y_terms, self.x_terms
        activity = float(y.take(y_at).dot(y_by) + x.take(x_at).dot(x_by))
        return max(self.lower - activity, activity - self.upper)

    def scaled_violation(self, y: Floats, x: Floats, unit_of: "UnitOf | None" = None) -> float:
        """The violation in the row's own unit. The row holds if this is at most TOLERANCE."""
        return self.violation(y, x) / (unit_of or plain_unit)(self)

    @cached_property
    def units(self) -> tuple[float, float]:
        """The size of a coefficient that counts: on y, or 1 with none; and on x, or 0 with none."""
        return _unit(self.y_terms[1]) or 1.0, _unit(self.x_terms[1])

    @cached_property
    def _largest_y(self) -> float:
        return float(np.abs(self.y_terms[1]).max(initial=0.0))

    def signature(self) -> str:
        """Equal for rows that are positive multiples of one another, in any process."""
        return self._signature

    @cached_property
    def _signature(self) -> str:
        (y_at, y_by), (x_at, x_by) = self.y_terms, self.x_terms
        scale = self.units[1] or self.units[0]
        values = np.concatenate([y_by, x_by, (self.lower, self.upper)]) / scale
        parts = np.concatenate([y_at, (-1,), x_at, np.rint(values * 1e9) + 0.0], dtype="<f8")
        return hashlib.sha256(parts.tobytes()).hexdigest()[:20]

    def check_indices(self, binaries: int, continuous: int) -> None:
        """Raise ValueError unless it fits a problem with so many y and x."""
        if (length := vars(self)["_y_length"]) not in (None, binaries):
            raise ValueError(f"an array for y needs all {binaries} coefficients, not {length}")
        for name, (at, _), size in ("y", self.y_terms, binaries), ("x", self.x_terms, continuous):
            if len(at) and not 0 <= at[0] <= at[-1] < size:
                index = at[0] if at[0] < 0 else at[-1]
                raise ValueError(f"there is no {name}[{index}]: indices run 0 to {size - 1}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Cut(Row):
    """A row added to the problem: lower ≤ Σ y[i]·y_i + Σ x[j]·x_j ≤ upper.

    Indices start at 0: to cut a plan's beams, take its `beam_indices`, not its `beams`.
    Coefficients are a dictionary by index, an array with one for each index, or a sparse row.

    A `valid` cut holds for every feasible solution. Any other is heuristic: a rule that plans
    must obey, which marks the result as restricted. A `local` cut holds only within the node
    that found it, as that node's fixings and rows stood then.
    """

    valid: bool
    local: bool = False
    name: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.valid and (largest := self._largest_y) > 1e9:
            smallest = min(map(abs, self.y.values()))
            if largest > _LARGEST_BIG_M * smallest:
                raise ValueError(
                    f"a coefficient of {smallest:g} is lost in rounding beside one of "
                    f"{largest:g}: take a smaller big M"
                )


SourcedCuts: TypeAlias = list[tuple[str, Cut]]  # each after the name of its family
# A row's unit. It follows from the problem alone, never from the point that is judged.
UnitOf: TypeAlias = Callable[[Row], float]


def plain_unit(row: Row) -> float:
    """Where each x is of the size 1. A plan's y is exact, so terms in x set the unit."""
    on_y, on_x = row.units
    return max(on_x, _ROUNDING * row._largest_y) if on_x else on_y


def signatures(rows: Iterable[Row]) -> Iterator[str]:
    """Of many rows, with no Python call for each."""
    return map(operator.attrgetter("_signature"), rows)


@lru_cache(maxsize=256)
def inequalities(rows: tuple[Row, ...], size: int, in_units: bool = False) -> tuple[Floats, Floats]:
    """G and h with G·y ≤ h, from those of `rows` that are on y alone.

    Each has a largest coefficient of 1, which suits a solver. Or it is `in_units` of its own, so
    that it holds if G·y ≤ h + TOLERANCE.
    """
    matrix, limits = [], []
    for row in rows:
        if row.x:
            continue
        dense = np.zeros(size)
        dense[row.y_terms[0]] = row.y_terms[1]
        scale = 1 / (row.units[0] if in_units else row._largest_y or 1.0)
        for sign, limit in ((scale, row.upper), (-scale, row.lower)):
            if math.isfinite(limit):
                matrix.append(sign * dense)
                limits.append(sign * limit)
    return np.array(matrix).reshape(len(limits), size), np.array(limits, dtype=float)


def _unit(coefficients: Floats) -> float:
    if not len(coefficients):
        return 0.0
    sizes = np.abs(coefficients)
    smallest, largest = float(sizes[sizes.argmin()]), float(sizes[sizes.argmax()])
    return max(min(largest, _WIDEST_RANGE * smallest), _ROUNDING * largest)


def _coefficients(terms: Any, name: str) -> tuple[Ints, Floats, int | None]:
    """The ascending indices of those that are not 0, their values, and an array's length."""
    if isinstance(terms, _Terms):
        return *terms.arrays, None
    if hasattr(terms, "toarray"):  # a sparse row, which is itself a Mapping in one format
        terms = terms.toarray()
    length = None
    if hasattr(terms, "items"):
        pairs = sorted(
            (operator.index(i), float(value)) for i, value in terms.items() if value != 0
        )
        at = np.array([index for index, _ in pairs], np.intp)
        by = np.array([value for _, value in pairs], float)
    else:
        by = np.asarray(terms)
        if by.dtype.kind not in "biuf" or not by.ndim or by.size != max(by.shape):
            raise ValueError(
                f"{name} takes a dictionary, an array or a sparse row of coefficients, "
                f"not {terms!r:.60}"
            )
        by = by.ravel()
        at, length = (by != 0).nonzero()[0], len(by)  # many times quicker than on floats
        by = by[at].astype(float, copy=False)
    if not (finite := np.isfinite(by)).all():
        raise ValueError(f"the coefficient at index {at[~finite][0]} is {by[~finite][0]}")
    return at, by, length
