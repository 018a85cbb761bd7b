"""The two things in a model that are no sum over its rows: measures, and the worst case.

A measure is a figure of many doses z: the largest, a tail's mean, the mean excess or a gEUD. Each
is, times its side, the largest side·q·z over a convex set Q of weights q, and so convex.

    extreme   Σq = 1, q ≥ 0
    tail      Σq = 1, 0 ≤ q ≤ parts         (Rockafellar and Uryasev 2000)
    excess    0 ≤ q ≤ parts                 (on z less the reference dose)
    eud       `power_mean` of q / parts, with the exponent a / (a − 1), is 1     (Hölder)

The table has a row for each of its doses, so that −side·λ·q has a place among the multipliers. For
all but a gEUD, helper columns make those rows an LP, which the simplex method, the export, proofs
and plug-ins see. The ascent and the interior-point method work on the measure itself.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from beamtree.bnb.arrays import Floats, Ints

NONE = -1  # for a row, a column or a scenario

_FAINTEST = 1e-80  # as a part of the highest dose: a concave gEUD has no gradient at 0


@dataclass(frozen=True, eq=False)
class MeasureRows:
    """Each of the `rows` is z − threshold − side·excess, with the helper columns that it has.

    The `figure` row holds the measure's limit or penalty. That of a gEUD has the mean dose for its
    entries, which is a relaxation, but the gEUD itself for its activity.
    """

    kind: Literal["extreme", "tail", "excess", "eud"]
    side: float
    rows: Ints
    sources: Ints  # rows with the same doses, which all measures of a structure share
    parts: Floats
    figure: int = NONE  # an extreme has none: its threshold costs
    threshold: int = NONE
    excess: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    exponent: float = 1.0

    def doses(self, activity: Floats, x: Floats) -> Floats:
        """From the table's activity at x."""
        doses = activity[self.rows] + (x[self.threshold] if self.threshold != NONE else 0.0)
        return doses + self.side * x[self.excess] if len(self.excess) else doses

    def best_threshold(self, doses: Floats) -> float:
        """The dose at which a tail ends."""
        order = np.argsort(-self.side * doses)
        end = int(np.cumsum(self.parts[order]).searchsorted(1 - 1e-12))
        return float(doses[order[end]]) if end < len(order) else 0.0


class WorstCase(NamedTuple):
    """The helper `column` is at least what each scenario costs, in a `unit` of about a Gy's worth.

    Each scenario has one of the `rows`. Its activity is its own, plus `factor` times the hinges of
    the rows that are charged to it; those hinges are no part of the objective. They have 1 / count
    of their true weights, so whoever sums all hinges gets the scenarios' mean, a relaxation.
    """

    column: int
    rows: Ints
    charged: Ints  # each row's scenario, or NONE
    unit: float

    @property
    def factor(self) -> float:
        return len(self.rows) / self.unit

    def charges(self, values: Floats) -> Floats:
        """What the `values` of the table's hinges add to each scenario's row."""
        sums = np.bincount(self.charged + 1, values, len(self.rows) + 1)
        return np.asarray(self.factor * sums[1:], float)

    def usable(self, multipliers: Floats) -> Floats:
        """The nearest to these, of its `rows`, that weigh the scenarios by at most 1 in all."""
        weights = np.where(multipliers < 0, -multipliers / self.unit, 0.0)
        # A little less, so that no rounding in a checker makes the helper column pay.
        most = 1 - 16 * (len(self.charged) + self.column + 100) * 2.0**-53
        return np.asarray(-self.unit * weights / max(weights.sum() / most, 1.0))

    def hinge_weights(self, multipliers: Floats) -> Floats:
        """What those of its `rows` multiply the hinges of each of the table's rows by."""
        return np.asarray(np.append(-self.factor * multipliers, 1.0)[self.charged], float)


def power_mean(values: Floats, parts: Floats, exponent: float) -> float:
    """(Σ parts · values^exponent)^(1 / exponent), with values below 0 taken as 0."""
    values = np.maximum(values, 0)
    scale = float(values.max() if exponent > 0 else values.min())
    return scale and scale * float(np.power(parts @ (values / scale) ** exponent, 1 / exponent))


def eud_gradient(doses: Floats, parts: Floats, exponent: float) -> Floats:
    """The q at which q·doses is their gEUD."""
    doses = np.maximum(doses, _FAINTEST * (doses.max() if doses.max() > 0 else 1.0))
    return np.asarray(parts * (doses / power_mean(doses, parts, exponent)) ** (exponent - 1))


def eud_gauge(amounts: Floats, parts: Floats, exponent: float) -> float:
    """The λ with amounts = λ·q for a q in the gEUD's set Q."""
    return power_mean(amounts / parts, parts, exponent / (exponent - 1))
