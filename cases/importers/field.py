"""One checked view of the nested values in MAT, JSON and HDF5 files."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.checks import check_indices
from beamtree.cases.errors import InputError
from beamtree.cases.limits import check_matrix_size
from beamtree.cases.matrix import DoseMatrix, check_starts

OPAQUE = object()  # a MATLAB class object, a function handle or complex numbers


@dataclass(frozen=True)
class Field:
    """A value and where it lies, so that every complaint can name the place.

    A struct is a mapping; a cell or struct array is a list or an object array. A member may be a
    function that loads it. So only what a reader asks for is parsed, and no nesting, however
    deep, is ever followed further than the format needs.
    """

    value: Any
    where: str = ""

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.where or 'it'} {complaint}")

    def __contains__(self, name: str) -> bool:
        return isinstance(self.value, Mapping) and name in self.value

    def __getitem__(self, name: str) -> "Field":
        if not isinstance(self.value, Mapping):
            raise self.error(f"must be one struct with the field {name}")
        if name not in self.value:
            raise self.error(f"has no {name}")
        return _load(self.value[name], f"{self.where}.{name}" if self.where else name)

    def get(self, name: str) -> "Field | None":
        """A member, or None where it is absent or empty."""
        if name not in self:
            return None
        member = self[name]
        return None if member.is_empty else member

    @property
    def is_empty(self) -> bool:
        if isinstance(self.value, np.ndarray):
            return self.value.size == 0
        return self.value is None or (isinstance(self.value, str | list) and not self.value)

    @property
    def is_numeric(self) -> bool:
        if isinstance(self.value, np.ndarray):
            return self.value.dtype.kind in "biuf"
        return isinstance(self.value, int | float)

    def elements(self) -> list["Field"]:
        """A cell's or struct array's members. MATLAB stores one struct as itself, so it counts."""
        if isinstance(self.value, list):
            members = self.value
        elif self.is_cell:
            members = list(self.value.ravel(order="F"))
        else:
            return [] if self.is_empty else [self]
        return [_load(member, f"{self.where}({i})") for i, member in enumerate(members, 1)]

    def first(self) -> "Field":
        """A cell's first member, with the others left unread. Any other value is itself."""
        if self.is_cell and not self.is_empty:
            return _load(self.value.flat[0], f"{self.where}(1)")
        return self

    def table(self, columns: int) -> list[list["Field"]]:
        """The first `columns` columns of a cell, row by row."""
        if not self.is_cell or self.value.ndim != 2 or self.value.shape[1] < columns:
            raise self.error(f"must be a cell with at least {columns} columns")
        return [
            [_load(member, f"{self.where}{{{i},{j}}}") for j, member in enumerate(row, 1)]
            for i, row in enumerate(self.value[:, :columns], 1)
        ]

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("must be text (in MATLAB, a char array)")
        return self.value

    def array(self) -> NDArray[Any]:
        """Numbers in their stored shape and type."""
        if isinstance(self.value, np.ndarray) and self.value.dtype.kind in "biuf":
            return self.value
        if isinstance(self.value, list) and all(isinstance(n, int | float) for n in self.value):
            return np.array(self.value, dtype=float)
        if isinstance(self.value, int | float):
            return np.array([self.value], dtype=float)
        raise self.error("must hold numbers")

    def numbers(self, count: int | None = None) -> Floats:
        """Finite numbers, flattened in MATLAB's order."""
        stored = self.array()
        if count is not None and stored.size != count:
            raise self.error(f"has {stored.size} values, where {count} should be")
        if not np.isfinite(stored).all():
            raise self.error("holds a value that is not finite")
        return stored.astype(float).ravel(order="F")

    def number(self) -> float:
        return float(self.numbers(1)[0])

    def integers(self, lowest: int, highest: int, count: int | None = None) -> Ints:
        numbers = self.numbers(count)
        wrong = numbers[(numbers < lowest) | (numbers > highest) | (numbers != np.round(numbers))]
        if wrong.size:
            raise self.error(
                f"holds {wrong[0]:.12g}, where whole numbers from {lowest} to {highest} should be"
            )
        return numbers.astype(np.intp)

    def integer(self, lowest: int, highest: int) -> int:
        return int(self.integers(lowest, highest, 1)[0])

    def matrix(self) -> DoseMatrix:
        if isinstance(self.value, sparse.csc_array):
            return self.value
        if self.array().ndim != 2:
            raise self.error("must be a matrix")
        return sparse.csc_array(self.array().astype(float))

    @property
    def is_cell(self) -> bool:
        return isinstance(self.value, np.ndarray) and self.value.dtype == object


def member(struct: Field, *path: str) -> Field:
    """A value deep in structs, any of which may be absent. It is then an empty struct."""
    for name in path:
        struct = struct.get(name) or Field({})
    return struct


def word(struct: Field, *path: str) -> str | None:
    """The same, if it is text."""
    value = member(struct, *path).value
    return value if isinstance(value, str) else None


def _load(stored: object, where: str) -> Field:
    return Field(stored() if callable(stored) else stored, where)


def stored_sparse(
    values: NDArray[Any], rows: NDArray[Any], starts: NDArray[Any], row_count: int
) -> DoseMatrix:
    """A stored CSC matrix, checked first: SciPy's compiled code trusts the indices."""
    check_matrix_size(row_count, starts.size - 1, values.size)
    count = int(starts.flat[-1])  # MATLAB may store spare room after the entries
    values, rows = values.ravel()[:count], rows.ravel()[:count]
    check_indices(rows, "a sparse matrix's rows", row_count)
    check_starts(starts.ravel(), "a sparse matrix's columns", starts.size - 1, len(values))
    arrays = (
        values.astype(float, copy=False),
        rows.astype(np.int32),
        starts.astype(np.int32).ravel(),
    )
    return sparse.csc_array(arrays, shape=(row_count, starts.size - 1))
