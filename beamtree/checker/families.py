"""Derives the cuts of the built-in valid families again, so that they need not be assumed.

With d_ki the dose that beam i gives voxel k, whose limits are L_k and U_k:

    beam dose      d_ki ≤ U_k·y_i
    target cover   Σ_{i in B} d_ki + Σ_{i not in B} min(R_ki, L_k)·y_i ≥ L_k

for any set of beams B, where R_ki is the most that d_ki can be in the box. A row is known by its
coefficients, whatever its source is called. They were rounded to nearest, so the checker goes on
with its own version of the row, which is no stronger.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints
from beamtree.checker.proof_file import Row
from beamtree.checker.terms import Terms

_NEARLY = 1 + 1e-8  # how far a stated coefficient may be from the derived one, as a factor


class Families:
    """`box` has the bounds on the case's columns."""

    def __init__(self, terms: Terms, box: Floats, beams: int) -> None:
        self._terms, self._box, self._beams = terms, box, beams
        self._voxels = terms.dose.shape[0]
        self._targets = np.flatnonzero(terms.lower[: self._voxels] > 0)

    def derived(self, row: Row) -> Row | None:
        """Nearly this row, and kept by every plan in the box. None if it is of neither family."""
        if row.is_rule or np.any(row.columns >= len(self._box)) or np.any(row.values <= 0):
            return None
        if row.lower == -np.inf and row.upper >= 0:
            return self._beam_dose(row)
        return self._target_cover(row) if row.upper == np.inf and row.lower > 0 else None

    def _beam_dose(self, row: Row) -> Row | None:
        beams = np.unique(self._terms.beam[row.columns])
        if len(beams) != 1 or np.any(np.delete(row.y, beams)):
            return None
        is_limited = self._terms.upper[: self._voxels] <= -row.y[beams[0]]
        for voxel in self._like(row, np.flatnonzero(is_limited)).tolist():
            doses = self._doses(voxel)[row.columns]
            if np.all(row.values <= _NEARLY * doses):
                return row._replace(values=np.minimum(row.values, doses))
        return None

    def _target_cover(self, row: Row) -> Row | None:
        beam, in_b = self._terms.beam, np.zeros(self._beams, bool)
        in_b[beam[row.columns]] = True
        is_missing = in_b[beam]
        is_missing[row.columns] = False
        voxels = self._like(row, self._targets[self._terms.lower[self._targets] >= row.lower])
        caps = np.minimum(self._reach[np.searchsorted(self._targets, voxels)], row.lower) * ~in_b
        for at in np.flatnonzero(np.all(caps <= _NEARLY * row.y, axis=1)).tolist():
            doses = self._doses(voxels[at])
            if not doses[is_missing].any() and np.all(doses[row.columns] <= _NEARLY * row.values):
                values = np.maximum(row.values, doses[row.columns])
                return row._replace(y=np.maximum(row.y, caps[at]), values=values)
        return None

    def _like(self, row: Row, voxels: Ints) -> Ints:
        """Those whose dose from one of the row's columns is the row's coefficient there."""
        if not len(row.columns):
            return voxels
        at = row.values.argmax()
        doses = self._terms.column(row.columns[at])
        is_like = np.abs(doses[1] - row.values[at]) <= (_NEARLY - 1) * row.values[at]
        return np.intersect1d(doses[0][is_like], voxels, assume_unique=True)

    def _doses(self, voxel: int) -> Floats:
        return np.asarray(self._terms.dose[[voxel]].toarray()[0])

    @cached_property
    def _reach(self) -> Floats:
        """R, for the target's voxels."""
        terms, count = self._terms, len(self._box)
        by_beam = sparse.csr_array((self._box, (range(count), terms.beam)), (count, self._beams))
        return terms.rounding.up((terms.dose[self._targets] @ by_beam).toarray())
