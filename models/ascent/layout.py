"""The model's columns in the order and the scale that the iteration uses."""

import numpy as np

from bnb.arrays import OFF, ON, Fixings, Floats, Ints
from models.ascent.panels import padded
from models.ascent.projection import Columns
from models.model import NO_BEAM, Model


class Layout:
    """Leaves out the columns that are 0 in the whole search."""

    def __init__(self, model: Model, fixed: Fixings) -> None:
        group = np.where(model.owner == NO_BEAM, model.beams, model.owner)
        kept = np.flatnonzero((model.most > 0) & (model.for_columns(fixed, helpers=ON) != OFF))
        self.x: Ints = kept[np.argsort(group[kept], kind="stable")]
        self.first_y = len(self.x)
        self.size = padded(self.first_y + model.beams)
        self.source: Ints = np.concatenate([self.x, model.columns + np.arange(model.beams)])
        # Where each of the model's columns went, or -1.
        self.place = np.full(model.columns + model.beams, -1)
        self.place[self.source] = np.arange(len(self.source))

        starts = np.searchsorted(group[self.x], np.arange(model.beams + 2))
        self.columns = Columns(
            starts,
            self._singles(model.cost[self.x], 0.0),
            self._singles(model.most[self.x], 0.0),
            self._singles(_steps(model, self.x), 1.0),
        )

    def _singles(self, values: Floats, filler: float) -> "np.typing.NDArray[np.float32]":
        return np.pad(values, (0, self.size - len(values)), constant_values=filler).astype("f4")


def _steps(model: Model, columns: Ints) -> Floats:
    """τ for x, then for y."""
    if not len(columns):
        return np.ones(model.beams)
    most, peak, cost = model.most[columns], model.peak[columns], model.cost[columns]
    doses = np.minimum(most * peak, model.dose_level)
    unit = np.sqrt(doses * np.median(doses)) / peak
    price = np.abs(cost * unit).mean() or 1.0
    steps = unit**2 / price * 1.5
    return np.append(steps, np.full(model.beams, 10.0 * 1.5 / price))
