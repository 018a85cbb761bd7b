"""Beam elimination: keep the beams that the ideal plan leans on. It is a heuristic."""

from typing import Literal

import numpy as np

from bnb.arrays import Floats
from cases.errors import InputError

UNUSED_SHARE = 1e-6  # percent


def kept_beams(
    shares: Floats, least: float | Literal["unused"] | None, top: int | None
) -> list[int]:
    """Those with a share of at least `least` percent, and among the `top` largest."""
    threshold = UNUSED_SHARE if least == "unused" else float(least or 0)
    ranked = np.argsort(-shares, kind="stable")[:top]
    kept: list[int] = sorted(ranked[shares[ranked] >= threshold].tolist())
    if not kept:
        raise InputError(
            f"eliminating below {threshold:g}% keeps no beam: the largest share in the ideal "
            f"plan is {shares.max():.2f}%"
        )
    return kept
