"""Whether two generated cases are the same, whatever the last bits of their arithmetic."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from beamtree.cases.case import Case

_TOLERANCE = 1e-6  # of an array's norm. The matrix is rounded to float32, which is 6e-8


@dataclass(frozen=True)
class Identity:
    """A hash of a case's whole numbers, and two figures for each array of real ones."""

    layout: str
    figures: dict[str, list[float]]  # the norm, and a sum with signs that tells of the order

    @classmethod
    def of(cls, case: Case) -> Self:
        structures = dict(sorted(case.structures.items()))
        members = {name: each.voxels.tolist() for name, each in structures.items()}
        whole = json.dumps([case.dose.shape, case.beamlet_beam.tolist(), members])
        positions = case.beamlet_position
        arrays: dict[str, Any] = {
            "dose": case.dose,
            "directions": case.beam_directions,
            "beamlets": np.zeros((1, 2)) if positions is None else positions,
            "volumes": np.concatenate([each.fractions for each in structures.values()])[:, None],
        }
        figures = {name: _figures(sparse.csc_array(array)) for name, array in arrays.items()}
        return cls(hashlib.sha256(whole.encode()).hexdigest()[:16], figures)

    def matches(self, other: Self) -> bool:
        return self.layout == other.layout and all(
            np.allclose(own, other.figures[name], rtol=0, atol=_TOLERANCE * own[0])
            for name, own in self.figures.items()
        )


def _figures(matrix: "sparse.csc_array[np.float64]") -> list[float]:
    down, across = (np.cos(np.arange(size) ** 2.0) for size in matrix.shape)
    both = np.linalg.norm(matrix.data), down @ (matrix @ across)
    return [float(f"{figure:.10g}") for figure in both]
