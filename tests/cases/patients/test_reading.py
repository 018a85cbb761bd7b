import numpy as np
import pytest
from pytest import approx

from beamtree.cases.errors import InputError
from beamtree.cases.patients.openkbp import read_openkbp
from tests.cases.patients import made_up
from tests.cases.patients.made_up import OUTLINES, PTV, Z


@pytest.fixture
def read():
    pytest.importorskip("pydicom")
    pytest.importorskip("SimpleITK")
    from beamtree.cases.patients.dicom import read_dicom

    return read_dicom


def centre(patient, name):
    return patient.lattice.positions(patient.structures[name]).mean(axis=0)


@pytest.mark.parametrize(
    ("position", "signs"),
    [("HFS", (1, 1, 1)), ("HFP", (-1, -1, 1)), ("FFS", (-1, 1, -1)), ("FFP", (1, -1, -1))],
)
def test_each_voxel_has_its_value_and_its_structures(read, tmp_path, position, signs):
    patient = read(made_up.dicom(tmp_path, position))
    place = (patient.lattice.positions(np.arange(patient.lattice.size)) * signs).T
    assert np.array_equal(patient.hounsfield.ravel(), made_up.hounsfield(*place))
    for name, voxels in patient.structures.items():
        exact = np.flatnonzero(made_up.inside(name, *place))
        assert len(np.setxor1d(voxels, exact)) <= 0.02 * len(exact)  # contours are polygons
    assert (patient.targets, patient.body) == (["PTV 60"], "Skin")


def test_compressed_slices_and_a_missing_one(read, tmp_path):
    import pydicom

    whole = read(made_up.dicom(tmp_path))
    for path in tmp_path.glob("CT1*"):
        data = pydicom.dcmread(path)
        data.compress(pydicom.uid.RLELossless)
        data.save_as(path, implicit_vr=False, little_endian=True)
    (tmp_path / "CT7").unlink()  # the second, which is like its neighbors
    patient = read(tmp_path)
    assert np.array_equal(patient.hounsfield, whole.hounsfield)
    assert "some may be missing after z = -60 mm" in patient.notes[0]


def test_missing_and_odd_contours_are_named(read, tmp_path):
    outlines = OUTLINES | {
        "Undrawn": [],
        "Gaps": [(20, 150, 5, 5, -60, -57), (20, 150, 5, 5, -48, -48)],
        "Away": [(20, 150, 5, 5, 30, 33)],
        "Lens": [(20, 150, 1, 1, -30, -30)],
    }
    patient = read(made_up.dicom(tmp_path, outlines=outlines))
    notes = " ".join(patient.with_roles((), None).on_grid(10).notes)
    for part in "Undrawn has no closed", "Gaps has no contour on 2 of", "Away reaches beyond":
        assert part in notes
    assert notes.endswith("Lens.")
    with pytest.raises(InputError, match="the target 'Undrawn' is empty"):
        patient.with_roles(["undrawn"], None)
    with pytest.raises(InputError, match="did you mean 'PTV 60'"):
        patient.with_roles(["PTV60"], None)


def on_another_image(folder):
    path = folder / "RS.dcm"
    path.write_bytes(path.read_bytes().replace(b"1.2.3.4\0", b"1.2.3.5\0"))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: made_up.dicom(f, heights=Z[:3], prefix="b"), "2 CT series.* 20 slices.* 3 sl"),
        (lambda f: made_up.dicom(f, heights=[], prefix="b"), "2 RTSTRUCT.*RS.dcm, bRS.dcm"),
        (lambda f: (f / "RS.dcm").unlink(), "no RTSTRUCT"),
        (lambda f: [path.unlink() for path in f.glob("CT*")], "no CT slices"),
        (lambda f: (f / "CT7").write_bytes((f / "CT7").read_bytes()[:-99]), "CT7: it is damaged"),
        (on_another_image, "'Skin' was drawn on another image"),
    ],
)
def test_a_folder_that_is_not_one_patient_is_refused(read, tmp_path, spoil, message):
    spoil(made_up.dicom(tmp_path, outlines={"Skin": [(33, 149, 55, 42, -60, -60)]}))
    with pytest.raises(InputError, match=message):
        read(tmp_path)


@pytest.fixture(scope="module")
def openkbp(tmp_path_factory):
    return read_openkbp(made_up.openkbp(tmp_path_factory.mktemp("pt_1"))).with_roles((), None)


def test_openkbp_has_the_patients_axes_and_gets_a_body(openkbp):
    assert (list(openkbp.structures), openkbp.targets) == (
        ["PTV70", "SpinalCord", "Body"],
        ["PTV70"],
    )
    offset = centre(openkbp, "PTV70") - centre(openkbp, "SpinalCord")
    assert offset == approx(np.subtract(PTV, (20, 172, -31.5)), abs=1)
    assert np.unique(openkbp.hounsfield.flat[openkbp.structures["Body"]]).tolist() == [0, 1200]
    volume = len(openkbp.structures["Body"]) * openkbp.lattice.voxel_cc
    assert volume == approx(np.pi * 5.5 * 4.2 * 6, rel=0.02)


@pytest.mark.parametrize("spacing", [2.5, 7.0])
def test_the_dose_grid_keeps_mass_and_places(openkbp, spacing):
    def mass(patient):
        return (patient.hounsfield.clip(min=-1000) + 1000).sum() * patient.lattice.voxel_cc

    coarse = openkbp.on_grid(spacing)
    assert mass(coarse) == approx(mass(openkbp), rel=1e-4)
    assert centre(coarse, "PTV70") == approx(centre(openkbp, "PTV70"), abs=spacing / 2)


def test_a_voxel_outside_openkbps_cube_is_refused(tmp_path):
    (tmp_path / "voxel_dimensions.csv").write_text("4\n4\n3\n")
    (tmp_path / "ct.csv").write_text(",data\n2097152,1000\n")
    with pytest.raises(InputError, match=r"ct\.csv: its voxels: index 2097152"):
        read_openkbp(tmp_path)


def test_openkbp_loses_no_voxel_of_a_file_without_its_header(tmp_path):
    (tmp_path / "voxel_dimensions.csv").write_text("4\n4\n3\n")
    (tmp_path / "ct.csv").write_text(",data\n5,1000\n")
    (tmp_path / "PTV70.csv").write_bytes(b"\xef\xbb\xbf127,\r\n255,\r\n")
    assert read_openkbp(tmp_path).structures["PTV70"].tolist() == [0, 1]
