"""A PortPy beam's beamlets: which its optimiser uses, how it merges them, and which are adjacent.

A layout is the beam's-eye view as a table of columns of the matrix, with −1 where there is none.
Its rows are the leaf pairs, from the top.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.errors import InputError
from beamtree.cases.limits import MAX_COLUMNS, check_size
from beamtree.cases.matrix import DoseMatrix, RowMatrix

MARGIN = 3.0  # mm round the PTV's outline
FINEST = 2.5  # mm; every beamlet's width and height is a multiple


def layout_of(positions: Floats) -> Ints:
    (xs, column), (ys, row) = (
        np.unique(axis, return_inverse=True) for axis in (positions[:, 0], -positions[:, 1])
    )
    check_size("places in a beam's grid", len(xs) * len(ys), MAX_COLUMNS)
    layout = np.full((len(ys), len(xs)), -1, dtype=np.intp)
    layout[row, column] = np.arange(len(positions))
    return layout


def round_target(layout: Ints, positions: Floats, outlines: Sequence[Floats]) -> Ints:
    """Only the beamlets whose centres are near the outlines, and those between them in a row."""
    near = np.zeros(len(positions) + 1, dtype=bool)  # the last stands for −1
    for outline in outlines:
        near[:-1] |= _is_near(positions, outline)
    from_left = np.logical_or.accumulate(near[layout], axis=1)
    from_right = np.logical_or.accumulate(near[layout][:, ::-1], axis=1)[:, ::-1]
    return np.where(from_left & from_right, layout, -1)


def merged(
    layout: Ints, positions: Floats, sizes: Floats, size: float
) -> tuple[Ints, Floats, DoseMatrix]:
    """Squares of `size` mm from the top left corner: their layout, centres and beamlets.

    The matrix is old × new columns. `sizes` has each beamlet's width and height.
    """
    if (sizes < FINEST).any() or (sizes % FINEST).any():
        raise InputError(f"beamlet sizes must be multiples of {FINEST:g} mm")
    if size % FINEST or size < sizes.max():
        raise InputError(
            f"merge_beamlets must be a multiple of {FINEST:g} mm, and at least the "
            f"{sizes.max():g} mm of the largest beamlet"
        )
    corners = positions * [1, -1] - sizes / 2
    origin = corners.min(axis=0)
    starts, spans = np.rint((corners - origin) / FINEST).astype(int), (sizes / FINEST).astype(int)
    width, height = (starts + spans).max(axis=0).tolist()
    check_size("places in a beam's grid", width * height, MAX_COLUMNS)
    fine = np.full((height, width), -1, dtype=np.intp)
    for beamlet in layout[layout >= 0]:
        (x, y), (across, down) = starts[beamlet], spans[beamlet]
        fine[y : y + down, x : x + across] = beamlet
    places = np.nonzero(fine >= 0)
    row, column = (axis // int(size / FINEST) for axis in places)
    squares, new = np.unique(row * width + column, return_inverse=True)
    old, new_of_old = np.unique([fine[places], new], axis=1)
    fine[places] = new
    centres = origin + size * (np.column_stack(np.divmod(squares, width)[::-1]) + 0.5)
    shape = len(positions), len(squares)
    return fine, centres * [1, -1], sparse.csc_array((np.ones(len(old)), (old, new_of_old)), shape)


def differences(layouts: Sequence[Ints], columns: int, axis: int) -> tuple[RowMatrix, int]:
    """A row x_i − x_j for the neighbors along an axis, and the layouts' summed length along it.

    As in PortPy, a run of equal lines counts once in the length, be they empty or not.
    """
    pairs, length = [np.empty((2, 0), np.intp)], 0
    for layout in layouts:
        lines = np.moveaxis(layout, axis, 0)
        first, second = lines[:-1], lines[1:]
        length += 1 + int((first != second).any(axis=1).sum())
        linked = (first >= 0) & (second >= 0) & (first != second)
        pairs.append(np.unique([first[linked], second[linked]], axis=1))
    ends = np.concatenate(pairs, axis=1)
    rows = np.tile(np.arange(count := ends.shape[1]), 2)
    signs = np.repeat([1.0, -1.0], count)
    return sparse.csr_array((signs, (rows, ends.ravel())), shape=(count, columns)), length


def has_cut_squares(layout: Ints) -> bool:
    """Whether a beamlet spans two lines that differ, as a merged one does at the field's edge."""
    return any(
        ((lines[:-1] == lines[1:]) & (lines[1:] >= 0))[(lines[:-1] != lines[1:]).any(axis=1)].any()
        for lines in (layout, layout.T)
    )


def _is_near(points: Floats, outline: Floats) -> Mask:
    """Inside the closed outline, or within the margin of it."""
    near, inside = np.zeros((2, len(points)), dtype=bool)
    for start, end in zip(outline, np.roll(outline, -1, axis=0), strict=True):
        edge, offsets = end - start, points - start
        along = np.clip(offsets @ edge / (edge @ edge or 1.0), 0, 1)
        near |= np.hypot(*(offsets - along[:, None] * edge).T) < MARGIN
        if edge[1]:  # a ray to the right crosses the outline an odd number of times from within
            level = (start[1] > points[:, 1]) != (end[1] > points[:, 1])
            inside ^= level & (offsets[:, 0] < offsets[:, 1] * edge[0] / edge[1])
    return near | inside
