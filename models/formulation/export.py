"""Writes the whole MIP as an MPS or LP file, for any other solver."""

import math
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from bnb.arrays import OFF, ON, Fixings, Floats
from bnb.rows import Cut
from cases.case import Case
from cases.errors import InputError
from cases.files import PathLike, atomic_write
from models.model import NO_BEAM, Model
from models.numeric.sparse import ByRow

_LAST_WORDS = {".mps": b"ENDATA", ".lp": b"END"}
_LONGEST_LABEL = 40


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
    blocks = [_limits(case, model), _links(model), _beam_limit(model), _cuts(model, cuts)]
    lp = _lp(model, fixed, blocks)
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    if highs.passModel(lp) == highspy.HighsStatus.kError:
        raise InputError(f"{path}: cannot be written: the model has numbers too large for HiGHS")
    with atomic_write(path) as file, TemporaryDirectory() as folder:
        draft = Path(folder, "model" + suffix)
        if highs.writeModel(str(draft)) == highspy.HighsStatus.kError or not _is_whole(draft):
            raise OSError(f"HiGHS could not write all of it in {Path(folder).parent}")
        with draft.open("rb") as written:
            shutil.copyfileobj(written, file)
    return lp.num_row_, lp.num_col_


def _is_whole(draft: Path) -> bool:
    """HiGHS does not notice a full disk."""
    with draft.open("rb") as file:
        file.seek(max(draft.stat().st_size - 16, 0))
        return file.read().upper().rstrip().endswith(_LAST_WORDS[draft.suffix])


def _lp(model: Model, fixed: Fixings, blocks: list[_Rows]) -> highspy.HighsLp:
    matrix = sparse.csc_array(sparse.vstack([block.matrix for block in blocks]))
    lp, kinds = highspy.HighsLp(), highspy.HighsVarType
    lp.model_name_ = "beamtree"
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_names_ = _x_names(model) + [f"y_{beam + 1}" for beam in range(model.beams)]
    lp.col_cost_ = np.append(model.cost, np.zeros(model.beams))
    lp.col_lower_ = np.append(np.zeros(model.columns), fixed == ON)
    lp.col_upper_ = np.append(model.most, fixed != OFF)
    lp.integrality_ = [kinds.kContinuous] * model.columns + [kinds.kInteger] * model.beams
    lp.row_names_ = [name for block in blocks for name in block.names]
    lp.row_lower_ = np.concatenate([block.lower for block in blocks])
    lp.row_upper_ = np.concatenate([block.upper for block in blocks])
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    return lp


def _x_names(model: Model) -> list[str]:
    return [
        f"helper_{column}" if beam == NO_BEAM else f"x_{beam + 1}_{column}"
        for column, beam in enumerate(model.owner.tolist(), 1)
    ]


def _limits(case: Case, model: Model) -> _Rows:
    """A voxel is named after the smallest structure that holds it."""
    labels = np.full(len(model.lower), "goal", object)
    for name, structure in sorted(case.structures.items(), key=lambda item: -len(item[1].voxels)):
        labels[structure.voxels] = f"dose_{_label(name)}"
    rows = model.limited_rows
    # A row that nothing reaches is kept only where it makes the problem infeasible.
    is_empty = np.diff(model.by_row.indptr)[rows] == 0
    rows = rows[~is_empty | (model.lower[rows] > 0) | (model.upper[rows] < 0)]
    names = [f"{labels[row]}_{row + 1}" for row in rows]
    return _Rows(names, model.by_row[rows], model.lower[rows], model.upper[rows])


def _links(model: Model) -> _Rows:
    columns = np.flatnonzero((model.owner != NO_BEAM) & (model.most > 0))
    count = len(columns)
    where = np.tile(np.arange(count), 2), np.append(columns, model.columns + model.owner[columns])
    values = np.append(np.ones(count), -model.most[columns])
    matrix = sparse.csr_array((values, where), shape=(count, model.columns + model.beams))
    names = [f"link_{model.owner[column] + 1}_{column + 1}" for column in columns]
    return _Rows(names, matrix, np.full(count, -math.inf), np.zeros(count))


def _beam_limit(model: Model) -> _Rows:
    return _Rows(["max_beams"], *model.stack([model.cardinality]))


def _cuts(model: Model, cuts: Sequence[Cut]) -> _Rows:
    names = [f"cut_{_label(cut.name)}_{number}" for number, cut in enumerate(cuts, 1)]
    return _Rows(names, *model.stack(cuts))


def _label(text: str) -> str:
    """What every reader of both formats takes. The number after it keeps a name unique."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text)[:_LONGEST_LABEL].strip("_") or "unnamed"
