"""A cube of dose as a DICOM RTDOSE file."""

import warnings
from datetime import datetime

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag
from pydicom.valuerep import format_number_as_ds

from beamtree.cases.arrays import Floats
from beamtree.cases.files import PathLike, atomic_write
from beamtree.cases.patients.patient import Patient

_HIGHEST_PIXEL = 2**31  # half of what 32 bits hold, as some readers take them for signed
_SHARED_UIDS = ("StudyInstanceUID", "FrameOfReferenceUID")
_SHARED = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime",
    "StudyID", "AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator",
)  # fmt: skip


def write_rtdose(dose: Floats, patient: Patient, path: PathLike, *, effective: bool) -> None:
    """`dose` is in Gy on the patient's grid. The file joins the study of the patient's CT."""
    lattice, signs = patient.lattice, np.array(patient.signs)
    corners = lattice.positions(np.array([0, lattice.size - 1])) * signs
    cube = np.flip(dose.clip(min=0), tuple(2 - np.flatnonzero(signs < 0)))
    scaling = f"{cube.max() / (_HIGHEST_PIXEL - 1000) or 1:.8e}"
    with warnings.catch_warnings(action="ignore"):  # of values that the CT brings
        data = _in_study(patient.header or Dataset())
        data.ImagePositionPatient = _decimals(corners.min(axis=0))
        data.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        data.PixelSpacing = _decimals(lattice.spacing[[1, 0]])
        (data.SliceThickness,) = _decimals(lattice.spacing[2:])
        data.NumberOfFrames, data.Rows, data.Columns = cube.shape
        data.FrameIncrementPointer = Tag("GridFrameOffsetVector")
        data.GridFrameOffsetVector = _decimals(lattice.spacing[2] * np.arange(len(cube)))
        data.SamplesPerPixel, data.PhotometricInterpretation = 1, "MONOCHROME2"
        data.BitsAllocated, data.BitsStored, data.HighBit, data.PixelRepresentation = 32, 32, 31, 0
        data.DoseUnits, data.DoseType = "GY", "EFFECTIVE" if effective else "PHYSICAL"
        data.DoseGridScaling = scaling
        data.PixelData = np.rint(cube / float(scaling)).astype("<u4").tobytes()
        with atomic_write(path) as file:
            data.save_as(file, enforce_file_format=True)


def _in_study(ct: Dataset) -> Dataset:
    data, now = Dataset(), datetime.now()
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    data.SpecificCharacterSet = ct.get("SpecificCharacterSet") or "ISO_IR 100"
    for key in _SHARED:
        setattr(data, key, ct.get(key))
    for key in _SHARED_UIDS:
        setattr(data, key, ct.get(key) or uid.generate_uid())
    data.SOPClassUID, data.SOPInstanceUID = uid.RTDoseStorage, uid.generate_uid()
    data.InstanceCreationDate, data.InstanceCreationTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    data.Modality, data.Manufacturer, data.OperatorsName = "RTDOSE", "beamtree", None
    data.SeriesInstanceUID, data.SeriesNumber, data.InstanceNumber = uid.generate_uid(), 1, 1
    data.SeriesDescription = data.DoseComment = "beamtree: not for treatment"
    plan = Dataset()  # the standard wants a plan's dose to name one, though none is written
    plan.ReferencedSOPClassUID = uid.RTPlanStorage
    plan.ReferencedSOPInstanceUID = uid.generate_uid()
    data.DoseSummationType, data.ReferencedRTPlanSequence = "PLAN", [plan]
    return data


def _decimals(values: Floats) -> list[str]:
    return [format_number_as_ds(round(value, 6)) for value in values.tolist()]
