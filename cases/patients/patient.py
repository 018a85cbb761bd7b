"""A CT with its contours, and the same patient on a dose grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.errors import InputError, shown
from beamtree.cases.importers.guards import MAX_RESAMPLED
from beamtree.cases.importers.source import free_name
from beamtree.cases.limits import check_size
from beamtree.cases.text import as_name, plain

AIR = -1000.0  # HU
_SKIN = -500.0  # HU above which a voxel is of the body, if that has no contour
_BODY_NAMES = ("body", "external", "patient", "outer contour")


@dataclass(frozen=True, eq=False)
class Lattice:
    """A regular grid in mm. Cubes on it have the axes (z, y, x), so x runs fastest."""

    origin: Floats  # x, y and z of the first voxel's centre
    spacing: Floats  # along x, y and z; above 0
    shape: tuple[int, ...]  # of a cube

    def __post_init__(self) -> None:
        check_size("voxels in a grid", self.size, MAX_RESAMPLED)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def voxel_cc(self) -> float:
        return float(self.spacing.prod()) / 1000

    def centres(self, axis: int) -> Floats:
        """Along x, y or z, as 0, 1 or 2."""
        return np.asarray(self.origin[axis] + self.spacing[axis] * np.arange(self.shape[2 - axis]))

    def positions(self, voxels: Ints) -> Floats:
        steps = np.column_stack(np.unravel_index(voxels, self.shape)[::-1])
        return np.asarray(self.origin + self.spacing * steps)

    def nearest(self, positions: Floats) -> Ints:
        steps = np.floor((positions - self.origin) / self.spacing + 0.5).astype(np.intp)
        return np.asarray(np.ravel_multi_index(tuple(steps.T[::-1]), self.shape, mode="clip"))

    def mask(self, voxels: Ints) -> Mask:
        cube = np.zeros(self.shape, dtype=bool)
        cube.flat[voxels] = True
        return cube


@dataclass(frozen=True, eq=False, kw_only=True)
class Patient:
    """Axes are the couch's: those of DICOM for a patient who lies head first and supine."""

    format: str
    hounsfield: NDArray[np.float32]
    lattice: Lattice
    structures: Mapping[str, Ints]  # the voxels of each; none if it is empty
    targets: Sequence[str] = ()
    body: str | None = None
    signs: tuple[int, int, int] = (1, 1, 1)  # turn the couch's axes into the patient's, and back
    header: Any = None  # a CT slice's DICOM data set
    notes: list[str] = field(default_factory=list)

    def with_roles(self, targets: Sequence[str], body: str | None) -> "Patient":
        """With the targets and the body that the user names, or else the likely ones."""
        filled = [name for name, voxels in self.structures.items() if len(voxels)]
        by_name = [name for name in filled if plain(name).startswith("ptv")]
        named = [self._filled(name, "target") for name in targets]
        chosen = list(dict.fromkeys(named or self.targets or by_name))
        if not chosen:
            raise InputError(
                "no structure is a PTV by its type or name; give --target, with one or more of "
                f"{', '.join(map(shown, filled)) or 'its structures, though all are empty'}"
            )
        likely = (n for n in (self.body, *filled) if n in filled and self._may_be_body(n))
        body = next(likely, None) if body is None else self._filled(body, "body")
        patient = replace(self, targets=chosen, body=body, notes=list(self.notes))
        return patient if body else patient._with_outline()

    def on_grid(self, spacing: float) -> "Patient":
        """On cubes of `spacing` mm round the structures, with air outside all of them.

        A voxel has the mean of the CT within it, and is of the structures that hold its centre.
        """
        covered = np.zeros(self.lattice.shape, dtype=bool)
        for voxels in self.structures.values():
            covered.flat[voxels] = True
        lattice = _lattice_over(self.lattice, covered, spacing)
        hounsfield = np.where(covered, self.hounsfield.clip(min=AIR) - AIR, 0)
        for axis in range(3):
            shares = _shares(self.lattice, lattice, axis).astype(np.float32)
            hounsfield = np.moveaxis(np.tensordot(shares, hounsfield, (1, 2 - axis)), 0, 2 - axis)
        structures, small = {}, []
        for name, voxels in self.structures.items():
            structures[name] = _resampled(voxels, self.lattice, lattice)
            if len(voxels) and not len(structures[name]):
                structures[name] = np.unique(lattice.nearest(self.lattice.positions(voxels)))
                small.append(name)
        note = (
            f"Too small for the dose grid, so given each voxel that they touch: {', '.join(small)}."
        )
        return replace(
            self,
            hounsfield=np.ascontiguousarray(hounsfield + AIR, dtype=np.float32),
            lattice=lattice,
            structures=structures,
            notes=self.notes + [note] * bool(small),
        )

    def _filled(self, typed: str, role: str) -> str:
        name = as_name(typed, "structure", self.structures)
        if not len(self.structures[name]):
            raise InputError(
                f"the {role} {shown(name)} is empty: it has no contour round a voxel of the CT; "
                f"name another with --{role}"
            )
        return name

    def _may_be_body(self, name: str) -> bool:
        return name == self.body or plain(name) in _BODY_NAMES

    def _with_outline(self) -> "Patient":
        """The body is the largest piece of tissue, with the holes in each slice filled."""
        pieces, count = ndimage.label(self.hounsfield > _SKIN)
        if not count:
            raise InputError("the body has no contour, and the CT holds nothing but air")
        largest = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
        voxels = np.flatnonzero([ndimage.binary_fill_holes(plane) for plane in largest])
        name = free_name("Body", self.structures)
        note = f"The body has no contour, so {name} was made from the CT above {_SKIN:g} HU."
        structures = {**self.structures, name: voxels}
        return replace(self, structures=structures, body=name, notes=[*self.notes, note])


def _lattice_over(ct: Lattice, covered: Mask, spacing: float) -> Lattice:
    """A grid that is centred on the covered voxels, with a layer of air round them."""
    lines = (covered.any(axis=others) for others in ((0, 1), (0, 2), (1, 2)))
    low, high = np.transpose([ct.centres(a)[line][[0, -1]] for a, line in enumerate(lines)])
    counts = np.ceil((high - low + ct.spacing) / spacing - 1e-6) + 2
    origin = (low + high - (counts - 1) * spacing) / 2
    return Lattice(origin, np.full(3, spacing), tuple(int(count) for count in counts[::-1]))


def _shares(old: Lattice, new: Lattice, axis: int) -> Floats:
    """New × old planes: the part of each new plane's thickness that lies in each old one."""
    offsets = np.subtract.outer(new.centres(axis), old.centres(axis))
    own, other = new.spacing[axis] / 2, old.spacing[axis] / 2
    overlap = np.minimum(offsets + own, other) - np.maximum(offsets - own, -other)
    return np.asarray(overlap.clip(min=0) / (2 * own))


def _resampled(voxels: Ints, old: Lattice, new: Lattice) -> Ints:
    """The new voxels whose centres lie in the old `voxels`."""
    steps = [
        np.floor((new.centres(axis) - old.origin[axis]) / old.spacing[axis] + 0.5 + 1e-6)
        for axis in (2, 1, 0)
    ]
    # A last, empty layer on each axis stands for all that is outside the old grid.
    planes = [each.clip(-1, n).astype(np.intp) for each, n in zip(steps, old.shape, strict=True)]
    return np.flatnonzero(np.pad(old.mask(voxels), (0, 1))[np.ix_(*planes)])
