"""The rows and columns that the iteration works on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from bnb.arrays import OFF, ON, Fixings, Floats, Ints
from models.ascent.admm import Columns, Rows, Singles
from models.model import NO_BEAM, Model, PrimalDual
from models.numeric.jit import kernel
from models.numeric.panels import Panels, pack, padded
from models.numeric.sparse import Indices
from models.row_choice import choose_rows
from models.workers import Workers

# Within a factor of two of these, convergence hardly changes.
_X_STEP = 1.3
_Y_STEP = 8.0
_HELPER_REACH = 0.012


class Layout:
    """Leaves out the columns that are 0 everywhere below the fixings `fixed`."""

    def __init__(self, model: Model, fixed: Fixings) -> None:
        self.closed = fixed == OFF
        group = np.where(model.owner == NO_BEAM, model.beams, model.owner)
        kept = np.flatnonzero((model.most > 0) & (model.for_columns(fixed, helpers=ON) != OFF))
        x = kept[np.argsort(group[kept], kind="stable")]
        self.cost, self.most = model.cost[x], model.most[x]
        self.source: Ints = np.concatenate([x, model.columns + np.arange(model.beams)])
        self.size = padded(len(self.source))
        self.place = np.full(model.columns + model.beams, -1)  # the inverse of `source`
        self.place[self.source] = np.arange(len(self.source))
        self.columns = Columns(
            starts=np.searchsorted(group[x], np.arange(model.beams + 2)),
            cost=self._singles(self.cost, 0.0),
            most=self._singles(self.most, 0.0),
            step=self._singles(_steps(model, x), 1.0),
        )

    def _singles(self, values: Floats, filler: float) -> Singles:
        result = np.full(self.size, filler, np.float32)
        result[: len(values)] = values
        return result


def _steps(model: Model, columns: Ints) -> Floats:
    """τ for x, then for y: the square of a typical move, over what such a move costs."""
    if not len(columns):
        return np.ones(model.beams)
    peak = model.peak[columns]
    doses = np.minimum(model.most[columns] * peak, model.dose_level)
    moves = np.sqrt(doses * np.median(doses)) / peak
    # A helper for a maximum or a threshold moves every voxel's row at once, so it must move less.
    entries, is_helper = np.diff(model.matrix.indptr)[columns], model.owner[columns] == NO_BEAM
    if not is_helper.all():
        usual = _HELPER_REACH * max(np.median(entries[~is_helper]), 100)
        moves[is_helper] *= np.sqrt(np.minimum(usual / np.maximum(entries[is_helper], 1), 0.5))
    price = float(np.abs(model.cost[columns] * moves).mean()) or 1.0
    return np.append(_X_STEP / price * moves**2, np.full(model.beams, _Y_STEP / price))


# σ as a part of a row's squared norm. A faint row counts as this part of a typical target row.
_ROW_STEP = 0.15
_FAINT = 0.09


class Operator:
    """Never changed once built, so batches in several threads can share it."""

    def __init__(self, model: Model, layout: Layout, ids: Ints) -> None:
        self.ids = ids
        self.size = padded(max(len(ids), 1))
        self.place = np.full(len(model.lower), -1)  # the inverse of `ids`
        self.place[ids] = np.arange(len(ids))
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.lower[: len(ids)], self.upper[: len(ids)] = model.lower[ids], model.upper[ids]

        source = model.by_row.indptr, model.by_row.indices, model.by_row.data, ids, layout.place
        dense = np.zeros((layout.size, self.size), np.float32)
        is_lossless = _fill(*source, dense)
        matrix = self.true_matrix = pack(dense)
        if not is_lossless:
            doubles = np.zeros(dense.shape)
            _fill(*source, doubles)
            self.true_matrix = pack(doubles)

        dense *= np.sqrt(layout.columns.step)[:, None]
        step, inverse = _factorise(dense, self.lower > -np.inf)
        self.rows = Rows(matrix, inverse, self.lower.astype("f4"), self.upper.astype("f4"), step)


def _factorise(scaled: Singles, is_target: NDArray[np.bool_]) -> tuple[Singles, Panels]:
    """σ, and K = (AτAᵀ + σ)⁻¹, from (A√τ)ᵀ."""
    gram = scaled.T @ scaled  # unlike SciPy's syrk, this lets other threads run
    squares, diagonal = gram.diagonal(), np.diag_indices(len(gram))
    typical = np.median(squares[is_target] if is_target.any() else squares) or squares.max() or 1
    step = (_ROW_STEP * np.maximum(squares, _FAINT * typical)).astype(np.float32)
    gram[diagonal] += step
    factor, _ = lapack.spotrf(gram.T, overwrite_a=True)
    upper, _ = lapack.spotri(factor, overwrite_c=True)
    inverse = np.add(upper, upper.T, order="C")
    inverse[diagonal] /= 2
    return step, pack(inverse)


@kernel
def _fill(
    starts: Indices, columns: Indices, values: Floats, ids: Ints, place: Ints, out: NDArray[Any]
) -> bool:
    """Write the rows `ids` as the columns of `out`. Says whether nothing was rounded."""
    is_lossless = True
    for k, row in enumerate(ids):
        for at in range(starts[row], starts[row + 1]):
            j = place[columns[at]]
            if j >= 0:
                out[j, k] = values[at]
                is_lossless &= out[j, k] == values[at]
    return is_lossless


_FIRST_ROWS = 300
_MOST_AT_ONCE = 2500  # more are always loaded lazily: the factorisation is cubic in their number
_NOTICEABLE = 0.007  # as a part of the dose level: a smaller violation is left to HiGHS
_IN_USE = 0.12  # a row stays while its mean multiplier is above this part of the average one
_MEMORY = 0.3  # the weight of all earlier use, at a renewal
_PARALLEL = 0.85


class WorkingRows:
    """Follows the search: takes in rows that its points violate, and drops those long unused."""

    def __init__(
        self, model: Model, fixed: Fixings, crew: Workers, lazy: bool, ids: Ints | None = None
    ) -> None:
        self.model, self.layout, self.crew = model, Layout(model, fixed), crew
        self._lazy = lazy = lazy or len(model.limited_rows) > _MOST_AT_ONCE
        self._ids = model.limited_rows if not lazy else _first_rows(model) if ids is None else ids
        self._operator: Operator | None = None
        self._wanted, self._use = np.zeros(len(model.lower)), np.zeros(len(model.lower))
        self._duals_seen = 0.0
        self._points_seen = self._broken = 0

    @property
    def operator(self) -> Operator:
        if self._operator is None:
            with self.crew.timing("working rows"):
                self._operator = Operator(self.model, self.layout, self._ids)
        return self._operator

    @property
    def missing(self) -> float:
        """The rows outside the set that a recent point broke, for each row in it."""
        return self._broken / max(self._points_seen, 1) / max(len(self._ids), 1)

    def see_duals(self, duals: tuple[Ints, Floats]) -> None:
        rows, sizes = duals[0], np.abs(duals[1])
        if total := sizes.sum():
            self._use[rows] += sizes * (len(rows) / total)
            self._duals_seen += 1

    def see_point(self, guess: PrimalDual) -> int:
        """Gives the number of rows outside the set that the point breaks."""
        model = self.model
        violation = model.violation(model.activity(guess.x, guess.y))
        violation[self._ids] = 0
        broken = np.flatnonzero(violation > _NOTICEABLE * model.dose_level)
        self._wanted[broken] += violation[broken]
        self._points_seen += 1
        self._broken += len(broken)
        return len(broken)

    def want(self, rows: Ints) -> None:
        """Note rows that bind at a plan."""
        self._wanted[rows] += 3 * _NOTICEABLE * self.model.dose_level

    def renew(self, growth: float, least: int, prune: bool = True) -> None:
        """Take in up to `growth` times the rows that stay, or `least` if that is more."""
        if not self._lazy:
            return
        self._wanted[self._ids] = 0
        wanted = np.flatnonzero(self._wanted)
        is_in_use = self._use[self._ids] > _IN_USE * self._duals_seen
        kept = self._ids[is_in_use] if prune else self._ids
        room = max(least, int(growth * len(kept)))
        new = choose_rows(self.model, wanted, self._wanted[wanted], room, _PARALLEL)
        self._ids, self._operator = np.sort(np.append(kept, new)), None
        self._wanted[:] = self._points_seen = self._broken = 0
        self._use *= _MEMORY
        self._duals_seen *= _MEMORY


def _first_rows(model: Model) -> Ints:
    """A spread of those that ask for dose."""
    needed = np.flatnonzero(model.violation(np.zeros(len(model.lower))) > 0)
    shuffled = np.random.default_rng(0).permutation(needed)
    return np.sort(choose_rows(model, shuffled, np.ones(len(needed)), _FIRST_ROWS))
