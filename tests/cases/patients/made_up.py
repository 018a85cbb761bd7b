"""A small patient with no symmetry, written as DICOM and as OpenKBP.

The body is an elliptic cylinder of water, with a plate of bone on the left of the PTV. All lengths
are in mm, in the patient's axes: x to the left, y to the back, z to the head.
"""

import numpy as np

X, Y, Z = -30 + 2.0 * np.arange(64), 100 + 2.5 * np.arange(40), -60 + 3.0 * np.arange(20)
PTV = (46.0, 141.0, -24.0)
# Each outline is an ellipse: its centre's x and y, its half axes, and its lowest and highest z.
OUTLINES = {
    "Skin": [(33, 149, 55, 42, -60, -3)],
    "PTV 60": [(*PTV[:2], 11, 11, -33, -15)],
    "Cord": [(20, 172, 6, 6, -60, -3)],
    "Wall": [(5, 140, 14, 14, -51, -42), (5, 140, 8, 8, -51, -42)],
}
TYPES = {"Skin": "EXTERNAL", "PTV 60": "PTV"}
DIRECTIONS = {"HFS": (1, 1), "HFP": (-1, -1), "FFS": (-1, 1), "FFP": (1, -1)}


def inside(name, x, y, z):
    found = False
    for cx, cy, a, b, low, high in OUTLINES[name]:
        found = found ^ ((np.hypot((x - cx) / a, (y - cy) / b) < 1) & (low <= z) & (z <= high))
    return found


def hounsfield(x, y, z):
    bone = (x >= 64) & (x < 76) & (np.abs(y - PTV[1]) < 20) & (z > -45)
    return np.where(inside("Skin", x, y, z), 1200 * bone, -1000)


def dicom(folder, position="HFS", outlines=OUTLINES, heights=Z, prefix=""):
    """The slices' names are not in their order."""
    from pydicom.dataset import Dataset
    from pydicom.uid import CTImageStorage, RTStructureSetStorage, generate_uid

    folder.mkdir(exist_ok=True)
    across, down = DIRECTIONS[position]
    x, y, series = X[::across], Y[::down], generate_uid()
    for index, z in enumerate(heights):
        data = _data_set("CT", CTImageStorage, series)
        data.PatientPosition, data.FrameOfReferenceUID = position, "1.2.3.4"
        data.ImageOrientationPatient = [across, 0, 0, 0, down, 0]
        data.ImagePositionPatient, data.PixelSpacing = [x[0], y[0], z], [2.5, 2.0]
        pixels = (hounsfield(x, y[:, None], z) + 1000) // 2
        data.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 16)
        data.RescaleSlope, data.RescaleIntercept = 2, -1000
        data.save_as(folder / f"{prefix}CT{index * 7 % 23}", enforce_file_format=True)
    data = _data_set("RTSTRUCT", RTStructureSetStorage, generate_uid())
    data.StructureSetROISequence, data.ROIContourSequence = [], []
    data.RTROIObservationsSequence = []
    turn = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    for number, (name, ellipses) in enumerate(outlines.items(), 1):
        roi, drawn, observed = Dataset(), Dataset(), Dataset()
        roi.ROINumber = drawn.ReferencedROINumber = observed.ReferencedROINumber = number
        roi.ROIName, roi.ReferencedFrameOfReferenceUID = name, "1.2.3.4"
        observed.RTROIInterpretedType, drawn.ContourSequence = TYPES.get(name, "ORGAN"), []
        for cx, cy, a, b, low, high in ellipses:
            for z in np.arange(low, high + 1, 3.0):
                points = np.column_stack(
                    [cx + a * np.cos(turn), cy + b * np.sin(turn), z + 0 * turn]
                )
                drawn.ContourSequence.append(contour := Dataset())
                contour.ContourGeometricType = "CLOSED_PLANAR"
                contour.ContourData = points.round(2).ravel().tolist()
        data.StructureSetROISequence.append(roi)
        data.ROIContourSequence.append(drawn)
        data.RTROIObservationsSequence.append(observed)
    data.save_as(folder / f"{prefix}RS.dcm", enforce_file_format=True)
    return folder


def _data_set(modality, storage, series):
    from pydicom.dataset import Dataset, FileMetaDataset
    from pydicom.uid import ImplicitVRLittleEndian, generate_uid

    data = Dataset()
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    data.SpecificCharacterSet, data.PatientName, data.PatientID = "ISO_IR 192", "Phantom^Žd", "P1"
    data.Modality, data.SOPClassUID, data.SOPInstanceUID = modality, storage, generate_uid()
    data.StudyInstanceUID, data.SeriesInstanceUID = "1.2.3", series
    return data


def openkbp(folder):
    """Voxels of 4 × 4 × 3 mm. The first axis runs to the back, and the last to the feet."""
    folder.mkdir(exist_ok=True)
    y, x, down = np.ogrid[:128, :128, :128]
    place = 4.0 * x - 200, 4.0 * y, 3.0 * (40 - down)
    values = (hounsfield(*place) + 1024).ravel()
    rows = [f"{voxel},{values[voxel]:.1f}" for voxel in np.flatnonzero(values > 24)]
    (folder / "ct.csv").write_text("\n".join([",data", *rows, ""]))
    for stem, name in ("PTV70", "PTV 60"), ("SpinalCord", "Cord"), ("possible_dose_mask", "Skin"):
        rows = [f"{voxel}," for voxel in np.flatnonzero(inside(name, *place))]
        (folder / f"{stem}.csv").write_text("\n".join([",data", *rows, ""]))
    np.savetxt(folder / "voxel_dimensions.csv", [4, 4, 3])
    return folder
