"""The model's columns in the order, and with the step sizes, that the iteration uses."""

import numpy as np

from bnb.arrays import OFF, ON, Fixings, Floats, Ints
from models.ascent.panels import padded
from models.ascent.projection import Columns, Singles
from models.model import NO_BEAM, Model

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
