"""Dose matrices in one canonical form, at a cost that never grows with their empty rows."""

import math
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Ints
from beamtree.cases.checks import check_indices, check_length, indices, numeric, reals
from beamtree.cases.errors import InputError
from beamtree.cases.limits import check_matrix_size

DoseMatrix: TypeAlias = "sparse.csc_array[np.float64]"
RowMatrix: TypeAlias = "sparse.csr_array[np.float64]"


def dose_matrix(matrix: Any) -> DoseMatrix:
    """Any sparse or dense matrix as float64 CSC, sorted, without repeated or zero entries.

    The given matrix is never changed, and is shared where it already has that form.
    """
    dense = not sparse.issparse(matrix)
    if dense:
        matrix = numeric(matrix, "the dose matrix")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"the dose matrix must be voxels × columns, not of shape {matrix.shape}")
    rows, columns = matrix.shape
    check_matrix_size(rows, columns, int(np.count_nonzero(matrix)) if dense else matrix.nnz)
    given = sparse.csc_array(matrix.astype(np.float64, copy=False) if dense else matrix)
    return dose_from_arrays(given.data, given.indices, given.indptr, (rows, columns))


def dose_from_arrays(data: Any, rows: Any, starts: Any, shape: tuple[int, int]) -> DoseMatrix:
    """The canonical matrix from CSC arrays, checked first because SciPy trusts them."""
    data = reals(data, "the dose")
    rows, starts = numeric(rows, "the row indices"), numeric(starts, "the column starts")
    check_matrix_size(*shape, len(data))
    if rows.shape != data.shape:
        raise InputError(f"the dose matrix has {data.size:,} entries but {rows.size:,} row indices")
    check_indices(rows, "the dose matrix's rows", shape[0])
    check_starts(starts, "the dose matrix's column starts", shape[1], len(data))
    arrays = data, rows.astype(np.int32, copy=False), starts.astype(np.int32, copy=False)
    dose: DoseMatrix = sparse.csc_array(arrays, shape=shape)
    if not (dose.has_canonical_format and data.all()):
        dose = dose.copy()
        dose.sum_duplicates()
        dose.eliminate_zeros()
    return dose


def row_matrix(matrix: Any, what: str) -> RowMatrix:
    """Any sparse or dense table of finite numbers as float64 CSR, in canonical form."""
    if not sparse.issparse(matrix):
        matrix = numeric(matrix, what).astype(np.float64, copy=False)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{what} must be rows × columns, not of shape {matrix.shape}")
    given = sparse.csr_array(matrix)
    return rows_from_arrays(given.data, given.indices, given.indptr, given.shape, what)


def rows_from_arrays(data: Any, columns: Any, starts: Any, shape: Any, what: str) -> RowMatrix:
    """The canonical matrix from CSR arrays, checked first because SciPy trusts them."""
    data, sizes = reals(data, what, lowest=-math.inf), indices(shape, f"the shape of {what}", 2**31)
    if len(sizes) != 2:
        raise InputError(f"the shape of {what} must be two numbers")
    height, width = sizes.tolist()
    columns, starts = indices(columns, f"the columns of {what}", width), numeric(starts, what)
    check_length(columns, f"the list of columns of {what}", len(data), "entries")
    check_starts(starts, f"the row starts of {what}", height, len(data))
    arrays = data, columns.astype(np.int32), starts.astype(np.int32)
    matrix: RowMatrix = sparse.csr_array(arrays, shape=(height, width), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def check_starts(starts: Any, what: str, groups: int, items: int) -> None:
    """Check the pointers that cut `items` into consecutive `groups`."""
    if starts.shape != (groups + 1,):
        raise InputError(f"{what} must have shape {(groups + 1,)}, not {starts.shape}")
    check_indices(starts, what, items + 1)
    if starts[0] != 0 or starts[-1] != items or (starts[1:] < starts[:-1]).any():
        raise InputError(f"{what} must rise from 0 to {items:,}")


def keep_rows(dose: DoseMatrix, rows: Ints) -> DoseMatrix:
    """`dose[rows]` for sorted, distinct rows. SciPy's own takes memory for every row."""
    if len(rows) == dose.shape[0]:
        return dose
    place = np.searchsorted(rows, dose.indices)
    kept = np.flatnonzero(rows.take(place, mode="clip") == dose.indices)
    starts = np.searchsorted(kept, dose.indptr)
    return dose_from_arrays(dose.data[kept], place[kept], starts, (len(rows), dose.shape[1]))
