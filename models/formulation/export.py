"""Writes the whole MIP as an MPS or LP file, for any other solver.

Each hinge gets a column for its excess, whose cost is linear or squared.
"""

import math
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamtree.bnb.arrays import OFF, ON, Fixings, Floats, Ints
from beamtree.bnb.rows import Cut, Row
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike, atomic_write
from beamtree.models.exact.convex import sides_of
from beamtree.models.exact.interior import Sides
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.sparse import ByColumn, ByRow, widened
from beamtree.models.row_measures import NONE

_LAST_WORDS = {".mps": b"ENDATA", ".lp": b"END"}
_LONGEST_LABEL = 40
_INFINITE = 1e20  # to HiGHS
_SMALLEST_ENTRY = 1e-12  # HiGHS drops those up to this, and takes no smaller threshold


class _Rows(NamedTuple):
    names: list[str]
    matrix: ByRow  # over (x, y)
    lower: Floats
    upper: Floats


def check_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _LAST_WORDS:
        raise InputError(f"{path}: the name must end in .mps or .lp, which chooses the format")
    return suffix


def write_mip(
    path: PathLike, case: Case, model: Model, fixed: Fixings, cuts: Sequence[Cut] = ()
) -> tuple[int, int]:
    """Write `model`, which holds none of the `cuts`. Gives the numbers of rows and columns."""
    suffix = check_suffix(path)
    sides = sides_of(model.rows.costs)
    hinges = sides.only(np.flatnonzero(~sides.is_hard))
    charged = model.rows.worst.charged[hinges.row] if model.rows.worst else NONE + 0 * hinges.row
    if model.rows.euds or np.any(hinges.softness[charged != NONE]):
        what = "a gEUD" if model.rows.euds else "the worst case of squared penalties"
        raise InputError(f"{what} cannot be exported: the files hold only linear rows")
    blocks = [
        _limits(case, model, hinges, charged),
        _links(model),
        _beam_limit(model),
        _cuts(model, cuts),
    ]
    costing = hinges._replace(cap=np.where(charged == NONE, hinges.cap, 0.0))
    program = _program(model, fixed, blocks, _hinges(case, model, hinges), costing)
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", _SMALLEST_ENTRY)
    if highs.passModel(program) == highspy.HighsStatus.kError:
        raise InputError(f"{path}: cannot be written: the model has numbers too large for HiGHS")
    with atomic_write(path) as file, TemporaryDirectory() as folder:
        draft = Path(folder, "model" + suffix)
        if highs.writeModel(str(draft)) == highspy.HighsStatus.kError or not _is_whole(draft):
            raise OSError(f"HiGHS could not write all of it in {Path(folder).parent}")
        with draft.open("rb") as written:
            shutil.copyfileobj(written, file)
    return program.lp_.num_row_, program.lp_.num_col_


def _is_whole(draft: Path) -> bool:
    """HiGHS does not notice a full disk."""
    with draft.open("rb") as file:
        file.seek(max(draft.stat().st_size - 16, 0))
        return file.read().upper().rstrip().endswith(_LAST_WORDS[draft.suffix])


def _program(
    model: Model, fixed: Fixings, blocks: list[_Rows], hinge_rows: _Rows, hinges: Sides
) -> highspy.HighsModel:
    """The columns are x, y, and then the hinges' excesses."""
    count, first = len(hinges.row), model.columns + model.beams
    above = sparse.vstack([widened(block.matrix, first + count) for block in blocks])
    below = sparse.hstack([hinge_rows.matrix, sparse.eye_array(count)])
    matrix, blocks = sparse.csc_array(sparse.vstack([above, below])), [*blocks, hinge_rows]
    program, kinds = highspy.HighsModel(), highspy.HighsVarType
    lp, is_squared = program.lp_, hinges.softness > 0
    lp.model_name_, lp.offset_ = "beamtree", model.constant
    lp.num_row_, lp.num_col_ = matrix.shape
    y_names = [f"y_{beam + 1}" for beam in range(model.beams)]
    lp.col_names_ = _x_names(model) + y_names + [f"hinge_{k + 1}" for k in range(count)]
    lp.col_cost_ = np.concatenate(
        [model.cost, np.zeros(model.beams), np.where(is_squared, 0, hinges.cap)]
    )
    lp.col_lower_ = np.concatenate([np.zeros(model.columns), fixed == ON, np.zeros(count)])
    lp.col_upper_ = np.concatenate([model.x_upper, fixed != OFF, np.full(count, math.inf)])
    continuous, binary = [kinds.kContinuous], [kinds.kInteger]
    lp.integrality_ = continuous * model.columns + binary * model.beams + continuous * count
    lp.row_names_ = [name for block in blocks for name in block.names]
    scales = _row_scales(matrix, np.array(lp.col_upper_))
    limits = scales * np.concatenate([(block.lower, block.upper) for block in blocks], axis=1)
    lp.row_lower_, lp.row_upper_ = limits
    is_lost = np.isfinite(limits) & (np.abs(limits) >= _INFINITE) & (scales > 1)
    if is_lost.any() or np.any(hinges.softness >= 1 / _SMALLEST_ENTRY):
        raise InputError("the model cannot be written: it has numbers too small for HiGHS")
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data * scales[matrix.indices]
    if is_squared.any():
        hessian, columns = program.hessian_, first + np.flatnonzero(is_squared)
        hessian.dim_, hessian.format_ = lp.num_col_, highspy.HessianFormat.kTriangular
        hessian.start_ = np.searchsorted(columns, np.arange(lp.num_col_ + 1))
        hessian.index_, hessian.value_ = columns, 1 / hinges.softness[is_squared]
    return program


def _row_scales(matrix: ByColumn, upper: Floats) -> Floats:
    """For each row, the power of ten that keeps HiGHS from dropping an entry that counts.

    One that cannot move its row by more than rounding, even at its column's bound, does not count.
    """
    at = np.flatnonzero((np.abs(matrix.data) <= _SMALLEST_ENTRY) & (matrix.data != 0))
    sizes, columns = np.abs(matrix.data[at]), np.searchsorted(matrix.indptr, at, "right") - 1
    counts, scales = sizes * upper[columns] > _SMALLEST_ENTRY, np.ones(matrix.shape[0])
    wanted = 10 ** np.ceil(np.log10(2 * _SMALLEST_ENTRY / sizes[counts]))
    np.maximum.at(scales, matrix.indices[at[counts]], wanted)
    return scales


def _x_names(model: Model) -> list[str]:
    return [
        f"helper_{column}" if beam == NO_BEAM else f"x_{beam + 1}_{column}"
        for column, beam in enumerate(model.column_beam.tolist(), 1)
    ]


def _row_labels(case: Case, model: Model) -> NDArray[np.object_]:
    """A voxel is named after the smallest structure that holds it."""
    labels = np.full(len(model.rows), "goal", object)
    for name, structure in sorted(case.structures.items(), key=lambda item: -len(item[1].voxels)):
        labels[structure.voxels] = f"dose_{_label(name)}"
    return labels


def _hinges(case: Case, model: Model, hinges: Sides) -> _Rows:
    """Without their excesses, which bring each row to its lower limit."""
    labels = _row_labels(case, model)
    names = [f"{labels[row]}_{row + 1}_hinge_{k}" for k, row in enumerate(hinges.row, 1)]
    matrix = sparse.csr_array(sparse.diags_array(hinges.sign) @ model.rows.by_row[hinges.row])
    return _Rows(names, matrix, hinges.limit, np.full(len(names), math.inf))


def _limits(case: Case, model: Model, hinges: Sides, charged: Ints) -> _Rows:
    """A row of the worst case has entries for the excesses that are `charged` to it."""
    labels, costs = _row_labels(case, model), model.rows.costs
    rows = model.limited_rows
    # A row that nothing reaches is kept only where it makes the problem infeasible.
    is_empty = np.diff(model.rows.by_row.indptr)[rows] == 0
    rows = rows[~is_empty | (costs.lower[rows] > 0) | (costs.upper[rows] < 0)]
    names = [f"{labels[row]}_{row + 1}" for row in rows]
    excesses = sparse.csr_array((len(rows), len(charged)))
    if worst := model.rows.worst:
        at = np.flatnonzero(charged != NONE)
        where = rows.searchsorted(worst.rows[charged[at]]), at
        excesses = sparse.csr_array((worst.factor * hinges.cap[at], where), excesses.shape)
    matrix = sparse.csr_array(sparse.hstack([model.rows.by_row[rows], excesses]))
    return _Rows(names, matrix, costs.lower[rows], costs.upper[rows])


def _links(model: Model) -> _Rows:
    columns = np.flatnonzero((model.column_beam != NO_BEAM) & (model.x_upper > 0))
    count = len(columns)
    where = (
        np.tile(np.arange(count), 2),
        np.append(columns, model.columns + model.column_beam[columns]),
    )
    values = np.append(np.ones(count), -model.x_upper[columns])
    matrix = sparse.csr_array((values, where), shape=(count, model.columns + model.beams))
    names = [f"link_{model.column_beam[column] + 1}_{column + 1}" for column in columns]
    return _Rows(names, matrix, np.full(count, -math.inf), np.zeros(count))


def _beam_limit(model: Model) -> _Rows:
    return _Rows(["max_beams"], *_stacked(model, [model.cardinality]))


def _cuts(model: Model, cuts: Sequence[Cut]) -> _Rows:
    names = [f"cut_{_label(cut.name)}_{number}" for number, cut in enumerate(cuts, 1)]
    return _Rows(names, *_stacked(model, cuts))


def _stacked(model: Model, rows: Sequence[Row]) -> tuple[ByRow, Floats, Floats]:
    matrix, costs, _ = model.rows.stack(rows)
    return matrix, costs.lower, costs.upper


def _label(text: str) -> str:
    """What every reader of both formats takes. The number after it keeps a name unique."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text)[:_LONGEST_LABEL].strip("_") or "unnamed"
