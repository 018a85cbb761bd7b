"""A DICOM folder with one CT series and one RTSTRUCT.

pyRadPlan's own reader takes the first of several series, fills the holes in a contour, and drops
empty structures without a word, so the files are read here.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import SimpleITK
from numpy.typing import NDArray

from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.importers.guards import parsing
from beamtree.cases.importers.source import free_name
from beamtree.cases.patients.kinds import dicom_files
from beamtree.cases.patients.patient import Lattice, Patient

_SIGNS = {"HFS": (1, 1, 1), "HFP": (-1, -1, 1), "FFS": (-1, 1, -1), "FFP": (1, -1, -1)}
_SAME_PLACE = 0.05  # mm
_AREAS = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")


def read_dicom(folder: Path) -> Patient:
    if not folder.is_dir():
        raise InputError("it is one DICOM file; give the folder with the CT and its RTSTRUCT")
    # pydicom warns of each value that breaks the standard, as real files often do.
    with warnings.catch_warnings(action="ignore"):
        slices, structure_set = _sorted_out(folder)
        notes: list[str] = []
        signs = _signs(slices[0], notes)
        hounsfield, lattice, heights = _ct(slices, signs, notes)
        with parsing(Path(structure_set.filename)):
            rois = _Rois(lattice, heights, signs, notes)
            rois.read(structure_set, slices[0].get("FrameOfReferenceUID"))
    return Patient(
        format="DICOM",
        hounsfield=hounsfield,
        lattice=lattice,
        structures=rois.voxels,
        targets=[name for name in rois.of_type("PTV") if len(rois.voxels[name])],
        body=next(iter(rois.of_type("EXTERNAL")), None),
        signs=signs,
        header=slices[0],
        notes=notes,
    )


def _sorted_out(folder: Path) -> tuple[list[Any], Any]:
    """The headers of the CT's slices, and the structure set. Copies of a file count once."""
    found = {}
    for path in dicom_files(folder):
        with parsing(path):
            data = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            if "Modality" in data:
                found[data.SOPInstanceUID] = data
            elif "DirectoryRecordSequence" not in data:
                raise InputError("it is damaged, or not a DICOM file")
    series = defaultdict(list)
    for data in found.values():
        if data.Modality == "CT" and "LOCALIZER" not in (data.get("ImageType") or ()):
            series[data.SeriesInstanceUID].append(data)
    if not series:
        raise InputError("this folder has no CT slices")
    if len(series) > 1:
        listed = "; ".join(
            f"{shown(own[0].get('SeriesDescription') or str(uid))} with {len(own)} slices, "
            f"such as {Path(own[0].filename).relative_to(folder)}"
            for uid, own in series.items()
        )
        raise InputError(f"this folder has {len(series)} CT series, so keep only one: {listed}")
    sets = [data for data in found.values() if data.Modality == "RTSTRUCT"]
    if not sets:
        raise InputError("this folder has a CT, but no RTSTRUCT with its contours")
    if len(sets) > 1:
        listed = ", ".join(str(Path(data.filename).relative_to(folder)) for data in sets)
        raise InputError(f"this folder has {len(sets)} RTSTRUCT files, so keep only one: {listed}")
    return next(iter(series.values())), sets[0]


def _signs(header: Any, notes: list[str]) -> tuple[int, int, int]:
    position = header.get("PatientPosition")
    if not position:
        notes.append("The CT does not say how the patient lies, so head first and supine is taken.")
    elif position not in _SIGNS:
        raise InputError(f"the patient lies {shown(position)}; only {', '.join(_SIGNS)} are read")
    elif position != "HFS":
        notes.append(f"The patient lies {position}. Angles and positions are the machine's.")
    return _SIGNS[position or "HFS"]


def _ct(
    slices: list[Any], signs: Sequence[int], notes: list[str]
) -> tuple[NDArray[np.float32], Lattice, Floats]:
    """The cube and its grid in the couch's axes, and the true height of each plane's slice."""
    layouts = np.array(
        [[*s.ImageOrientationPatient, *s.PixelSpacing, s.Columns, s.Rows] for s in slices], float
    )
    corners = np.array([s.ImagePositionPatient for s in slices], dtype=float) * signs
    if np.ptp(layouts, axis=0).max() > 1e-3 or np.ptp(corners[:, :2], axis=0).max() > _SAME_PLACE:
        raise InputError("the CT's slices differ in size, or do not lie straight above each other")
    directions = layouts[0, :6].reshape(2, 3) * signs
    if not np.allclose(np.abs(directions), np.eye(2, 3), atol=1e-3):
        raise InputError("the CT's slices are tilted or turned; only axial slices are read")
    steps, counts = layouts[0, [7, 6]], layouts[0, 8:].astype(int)
    if not (np.isfinite(corners).all() and np.isfinite(steps).all() and steps.min() > 0):
        raise InputError("the CT's positions must be finite, and its PixelSpacing above 0")
    order = corners[:, 2].argsort()
    heights = corners[order, 2]
    planes = _even_planes(heights, notes)
    backward = directions.diagonal() < 0
    origin = np.append(corners[0, :2] - backward * steps * (counts - 1), planes[0])
    shape = len(planes), int(counts[1]), int(counts[0])
    lattice = Lattice(origin, np.append(steps, planes[1] - planes[0]), shape)
    nearest = np.searchsorted((heights[:-1] + heights[1:]) / 2, planes)
    cube = np.stack([_hounsfield(slices[index]) for index in order])[nearest]
    return np.flip(cube, tuple(2 - np.flatnonzero(backward))), lattice, heights[nearest]


def _even_planes(heights: Floats, notes: list[str]) -> Floats:
    gaps = np.diff(heights)
    if not len(gaps):
        raise InputError("the CT has only one slice")
    if gaps.min() < _SAME_PLACE:
        raise InputError(f"two slices of the CT lie at z = {heights[gaps.argmin()]:g} mm")
    if np.ptp(gaps) < max(_SAME_PLACE, 0.05 * gaps.min()):
        return np.linspace(heights[0], heights[-1], len(heights))
    notes.append(
        f"The CT's slices lie {gaps.min():g} to {gaps.max():g} mm apart, so some may be missing "
        f"after z = {heights[gaps.argmax()]:g} mm. The nearest slice fills each gap."
    )
    return np.linspace(heights[0], heights[-1], 1 + round(np.ptp(heights) / gaps.min()))


def _hounsfield(header: Any) -> NDArray[np.float32]:
    with parsing(path := Path(header.filename)):
        syntax = header.file_meta.get("TransferSyntaxUID")
        if syntax and syntax.is_compressed:  # pydicom needs further packages for JPEG; ITK has them
            image = SimpleITK.ReadImage(str(path), imageIO="GDCMImageIO")
            values = SimpleITK.GetArrayFromImage(image)
        else:
            data = pydicom.dcmread(path, force=True)
            data.file_meta.TransferSyntaxUID = syntax or pydicom.uid.ImplicitVRLittleEndian
            values = data.pixel_array * float(data.RescaleSlope) + float(data.RescaleIntercept)
        return np.asarray(values, dtype=np.float32).reshape(header.Rows, header.Columns)


class _Rois:
    """A structure set's regions of interest, as voxels of the CT."""

    def __init__(
        self, lattice: Lattice, heights: Floats, signs: Sequence[int], notes: list[str]
    ) -> None:
        self._lattice, self._heights, self._signs, self._notes = lattice, heights, signs, notes
        self._types: dict[str, str | None] = {}
        self.voxels: dict[str, Ints] = {}

    def of_type(self, kind: str) -> list[str]:
        return [name for name, own in self._types.items() if own == kind]

    def read(self, data: Any, frame: str | None) -> None:
        contours = defaultdict[int, list[Any]](list)
        for entry in data.get("ROIContourSequence") or ():
            contours[entry.ReferencedROINumber] += entry.get("ContourSequence") or ()
        types = {
            entry.ReferencedROINumber: entry.get("RTROIInterpretedType")
            for entry in data.get("RTROIObservationsSequence") or ()
        }
        for roi in data.StructureSetROISequence:
            name = free_name(str(roi.get("ROIName") or "").strip() or "Unnamed", self.voxels)
            if frame and (roi.get("ReferencedFrameOfReferenceUID") or frame) != frame:
                raise InputError(f"{shown(name)} was drawn on another image than this CT")
            areas = [c for c in contours[roi.ROINumber] if c.ContourGeometricType in _AREAS]
            if not areas:
                self._notes.append(f"{name} has no closed contour.")
            with naming(f"structure {shown(name)}"):
                self.voxels[name] = self._enclosed(name, areas)
            self._types[name] = types.get(roi.ROINumber)

    def _enclosed(self, name: str, contours: list[Any]) -> Ints:
        lattice, half = self._lattice, self._lattice.spacing / 2 + _SAME_PLACE
        low, high = lattice.positions(np.array([0, lattice.size - 1]))
        by_height, reaches_out = defaultdict(list), False
        for contour in contours:
            points = np.array(contour.ContourData, dtype=float).reshape(-1, 3) * self._signs
            if not np.isfinite(points).all() or np.ptp(points[:, 2]) > half[2]:
                raise InputError("a contour does not lie in one slice of the CT")
            reaches_out |= ((points < low - half) | (points > high + half)).any()
            by_height[round(points[:, 2].mean(), 1)].append((points - low) / lattice.spacing)
        if reaches_out:
            self._notes.append(f"{name} reaches beyond the CT, and that part of it is left out.")
        drawn, found, planes = np.array(list(by_height)), [np.empty(0, np.intp)], []
        for plane, height in enumerate(self._heights if by_height else ()):
            if abs((nearest := drawn[np.abs(drawn - height).argmin()]) - height) <= half[2]:
                inside = _fill(by_height[nearest], lattice.shape[1:])
                found.append(plane * inside.size + np.flatnonzero(inside))
                planes.append(plane)
        if planes and (skipped := planes[-1] + 1 - planes[0] - len(planes)):
            self._notes.append(
                f"{name} has no contour on {skipped} of the slices between its ends. "
                "Nothing is filled in."
            )
        return np.concatenate(found)


def _fill(polygons: list[Floats], shape: tuple[int, ...]) -> Mask:
    """The pixels within an odd number of polygons, so one within another is a hole.

    A polygon has rows (x, y, ...) in pixels. Each edge flips all pixels to the right of it.
    """
    flips = np.zeros((shape[0], shape[1] + 1), dtype=np.intp)
    rows = np.arange(shape[0])[:, None]
    for start in polygons:
        end = np.roll(start, -1, axis=0)
        row, edge = np.nonzero((start[:, 1] > rows) != (end[:, 1] > rows))
        step = end[edge] - start[edge]
        x = start[edge, 0] + (row - start[edge, 1]) * step[:, 0] / step[:, 1]
        np.add.at(flips, (row, np.ceil(x).clip(0, shape[1]).astype(np.intp)), 1)
    return np.asarray(flips.cumsum(axis=1)[:, :-1] % 2 == 1)
