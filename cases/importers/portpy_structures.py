"""Structures that a PortPy protocol derives from others, such as "(PTV + 10) - (PTV + 5)"."""

import re
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from beamtree.cases.arrays import Floats, Mask
from beamtree.cases.errors import InputError, shown
from beamtree.cases.limits import MAX_NESTING, check_size

_TOKEN = re.compile(r"[^\W_][\w.$^-]*|\S")  # a name may hold a hyphen, so a minus needs a space
_MARGIN = re.compile(r"inf|\d+(\.\d+)?")
_FARTHEST = 500.0  # mm that "inf" stands for


class MissingStructureError(InputError):
    """The patient lacks a structure that a definition names. PortPy then skips the definition."""


def derive(definition: str, mask_of: Callable[[str], Mask | None], spacing: Floats) -> Mask:
    """The mask on the CT, with axes (z, y, x). Operators apply from left to right."""
    tokens = _TOKEN.findall(definition)[::-1]
    check_size("brackets in a structure_def", tokens.count("("), MAX_NESTING)
    malformed = InputError(f"the structure_def {shown(definition)} cannot be read")

    def operand() -> Mask:
        token = tokens.pop() if tokens else ""
        if token == "(":
            inner = expression()
            if not tokens or tokens.pop() != ")":
                raise malformed
            return inner
        if not token[:1].isalnum():
            raise malformed
        if (mask := mask_of(token)) is None:
            raise MissingStructureError(token)
        return mask

    def expression() -> Mask:
        mask = operand()
        while tokens and tokens[-1] in ("+", "-", "|", "&"):
            operator = tokens.pop()
            if operator in "+-" and tokens and _MARGIN.fullmatch(tokens[-1]):
                margin = min(float(tokens.pop()), _FARTHEST)
                mask = _with_margin(mask, margin, spacing, grow=operator == "+")
            elif operator in "+|":
                mask = mask | operand()
            else:
                mask = mask & (operand() if operator == "&" else ~operand())
        return mask

    mask = expression()
    if tokens:
        raise malformed
    return mask


def _with_margin(mask: Mask, margin: float, spacing: Floats, grow: bool) -> Mask:
    """PortPy's margin, which is no true distance: one-voxel steps in space, then in the slice."""
    if grow and not margin:
        return mask
    across, _, along = np.maximum(np.round(margin / spacing), 1).tolist()
    rounds = max(1, int(across / along))
    steps = min(max(1, round(across / rounds)), sum(mask.shape))
    side = 2 * min((rounds - 1) * steps, sum(mask.shape)) + 1
    in_space = ndimage.binary_dilation if grow else ndimage.binary_erosion
    in_slice = ndimage.maximum_filter if grow else ndimage.minimum_filter
    stepped = in_space(mask, ndimage.generate_binary_structure(3, 2), iterations=steps)
    return np.asarray(in_slice(stepped, size=(1, side, side), mode="constant"), dtype=bool)
