"""`beamtree dose`, with the real pyRadPlan where that is installed."""

import sys

import numpy as np
import pytest
from pytest import approx

import beamtree
from beamtree.cases.case_file import read_case
from beamtree.cases.plan_file import read_plan
from beamtree.cli import main
from tests.cases.patients import made_up
from tests.cases.patients.made_up import OUTLINES, PTV

PLAN = """
"PTV 60" = { min_dose = 60, max_dose = 75 }
Skin = { weight = 1, max_dose = 90 }
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def engine(here):
    pytest.importorskip("pyRadPlan")


def dose(arguments):
    return main(["dose", *arguments.split()])


def refusal(capsys, arguments):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


def beam_dose(case, beam):
    return case.dose @ (case.beamlet_beam == beam)


def centre_of(weights, positions):
    return np.average(positions, axis=0, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize(("position", "signs"), [("HFS", (1, 1, 1)), ("FFP", (1, -1, -1))])
def test_from_dicom_to_a_plan_and_back(engine, here, capsys, position, signs):
    import pydicom

    made_up.dicom(here / "ct", position, OUTLINES | {"Undrawn": []})
    assert dose("ct --out case.npz --ring 4 --sample 400") == 0
    said = capsys.readouterr()
    assert "4 of 4" in said.out and "Undrawn has no closed contour" in said.out and not said.err
    case = read_case("case.npz")
    target = case.structures["PTV 60"]
    assert target.volume_cc == approx(np.pi * 1.1**2 * 2.1, rel=0.05)
    middle = centre_of(target.fractions, case.voxel_position[target.voxels])
    assert middle * signs == approx(PTV, abs=2.5)
    for beam, toward_source in enumerate(case.beam_directions):  # photons fade with depth
        offsets = case.voxel_position - middle
        depth = -offsets @ toward_source
        on_axis = np.linalg.norm(np.cross(offsets, toward_source), axis=1) < 12
        near, far = (on_axis & (abs(depth - at) < 8) for at in (-10, 25))
        assert beam_dose(case, beam)[near].mean() > 1.05 * beam_dose(case, beam)[far].mean() > 0

    with (here / "case.toml").open("a") as file:
        file.write(PLAN)
    problem = beamtree.load_problem("case.toml", 3)
    plan = beamtree.solve(problem, beamtree.Strategy(workers=1), out="run").plan
    assert dose("ct --result run --out dose.dcm") == 0
    data = pydicom.dcmread("dose.dcm")
    assert (data.FrameOfReferenceUID, data.PatientName) == ("1.2.3.4", "Phantom^Žd")
    assert data.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    cube = data.pixel_array * float(data.DoseGridScaling)
    x, y, z = np.rint((case.voxel_position * signs - data.ImagePositionPatient) / 5).astype(int).T
    assert cube[z, y, x] == approx(plan.dose, abs=1e-3)
    assert np.count_nonzero(cube) > 2 * len(plan.dose)  # also where the sample has no voxel
    places = np.argwhere(cube >= 0)[:, ::-1] * 5 + np.array(data.ImagePositionPatient)
    assert cube.ravel()[np.linalg.norm(places - PTV, axis=1) < 9].min() > 59.99

    made_up.dicom(here / "other", position, OUTLINES | {"PTV 60": [(44, 141, 11, 11, -33, -15)]})
    assert "is it the right one" in refusal(capsys, "dose other --result run --out other.dcm")


@pytest.mark.slow
def test_proton_scenarios_share_voxels_and_columns_and_move_the_dose(engine, here):
    made_up.dicom(here / "ct")
    flags = "--modality protons --gantry 270 --grid 6 --beamlet-size 15"
    assert dose(f"ct --out p.npz {flags} --range-error 10 --setup-error 4") == 0
    nominal, *scenarios = (
        read_case(f"p{end}.npz") for end in ["", *(f"-s{n + 1}" for n in range(8))]
    )
    assert "Scenario p-s8.npz: isocentre -4 mm along z" in (here / "p.toml").read_text("utf-8")
    text = (here / "p.toml").read_text("utf-8")  # as a planner fills it in
    text = text.replace(
        '# "PTV 60" = { weight = 1, limits = []', '"PTV 60" = { limits = ["Dmin >= 9 Gy"]'
    )
    (here / "p.toml").write_text(text, "utf-8")
    plan = read_plan("p.toml")
    assert plan.prescription.structures["PTV 60"].robust == "worst"
    assert [each.sum() for each in plan.case.scenarios] == [case.dose.sum() for case in scenarios]
    moves = []
    for case in scenarios:
        for field in "voxel_position", "beamlet_position", "beamlet_beam":
            assert np.array_equal(getattr(case, field), getattr(nominal, field))
        centres = [centre_of(beam_dose(c, 0), c.voxel_position) for c in (case, nominal)]
        moves.append(centres[0] - centres[1])
    # The beam runs from the right to the left, so denser tissue stops it at a lower x.
    assert moves[0][0] < -2 and moves[1][0] > 1
    across = np.array([[4, 0], [-4, 0], [0, 2.5], [0, -2.5]])  # along z, some dose leaves the body
    assert np.array(moves)[4:, 1:] == approx(across, abs=1)
    x, own = nominal.voxel_position[:, 0], beam_dose(nominal, 0)
    in_target = own[nominal.structures["PTV 60"].voxels].min()
    assert own[x < -10].max() > 0.5 * in_target > 2 * own[x > 80].max()


@pytest.mark.slow
def test_openkbp_on_a_sphere(engine, here):
    made_up.openkbp(here / "pt_1")
    assert dose("pt_1 --out k.npz --sphere 2 --max-tilt 60 --grid 8 --priority ptv70") == 0
    case = read_case("k.npz")
    target, body = case.structures["PTV70"], case.structures["Body"]
    assert not np.isin(target.voxels, body.voxels).any()
    middle = case.voxel_position[target.voxels].mean(axis=0)
    for beam, direction in enumerate(case.beam_directions):  # the dose lies along the stated axis
        own = beam_dose(case, beam)
        away = np.linalg.norm(np.cross(case.voxel_position - middle, direction), axis=1)
        assert own[away < 8].min() > own[away > 42].max()


@pytest.mark.slow
def test_tg119(engine):
    assert dose("tg119 --out t.npz --gantry 0 --grid 10 --beamlet-size 30") == 0
    case = read_case("t.npz")
    assert set(case.structures) == {"Core", "OuterTarget", "BODY"}
    assert beam_dose(case, 0)[case.structures["OuterTarget"].voxels].min() > 0.3


def test_without_the_extra_one_line_says_what_to_install(here, capsys, monkeypatch):
    for name in "computing", "engine":
        monkeypatch.delitem(sys.modules, f"beamtree.cases.patients.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "pyRadPlan", None)
    assert "pip install 'beamtree[dose]'" in refusal(capsys, "dose tg119 --out t.npz")


@pytest.mark.parametrize("source", ["dicom", "dicom/series/1", "kbp", "tg119"])
def test_import_sends_a_patient_here(here, capsys, source):
    (here / "dicom/series").mkdir(parents=True)
    (here / "dicom/series/1").write_bytes(bytes(128) + b"DICM")
    (here / "kbp").mkdir()
    (here / "kbp/ct.csv").touch()
    assert "`beamtree dose` computes one" in refusal(capsys, f"import {source} --out t.npz")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere --out t.npz", "nowhere: no such folder"),
        (". --out t.npz", "no DICOM or OpenKBP folder"),
        ("tg119 --out t.npz --ring 0", "--ring must be at least 1"),
        ("tg119 --out t.npz --grid 0.5", "--grid must be from 1 to 20"),
        ("tg119 --out t.npz --setup-error nan", "--setup-error must be a number"),
        ("tg119 --out t.npz --gantry 0 90 180 --couch 0 10", "--couch has 2 values"),
        ("tg119 --out t.npz --max-tilt 20", "--max-tilt is for --sphere"),
        ("tg119 --out t.npz --range-error 3", "t-s2.npz exists"),
        ("tg119 --out t.dcm", "give --result"),
        ("tg119 --out t.dcm --result run --grid 3", "--grid is for a new case"),
    ],
)
def test_bad_flags_are_refused_before_any_work(here, capsys, arguments, message):
    (here / "t-s2.npz").touch()
    assert message in refusal(capsys, f"dose {arguments}")
