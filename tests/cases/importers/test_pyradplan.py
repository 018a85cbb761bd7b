from types import SimpleNamespace as Object

import numpy as np
import pytest
from scipy import sparse

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import from_pyradplan, import_case
from beamtree.cases.prescription import Goal, Penalty, Prescription
from tests.cases.importers.judging import judged, values
from tests.cases.importers.sources import (
    HOT_POSITION,
    cell,
    export,
    positions,
    save_mat,
    voxel_counts,
)
from tests.shared import shared

HOT_ROW = 2 + 3 * (1 + 4 * 3)  # x runs fastest
ORIGIN = (-1.0, 10.0, -20.0)


def objects(origin=ORIGIN, terms=(), mode="protons"):
    """Stand-ins with the attributes of pyRadPlan 0.5.0. Contours have rows only once resampled."""
    matrices = np.empty((1, 1, 1), dtype=object)
    matrices.flat[0] = sparse.csc_array(([1, 2], ([HOT_ROW] * 2, [0, 1])), (60, 2), np.float32)
    grid = Object(
        dimensions=(3, 4, 5),
        resolution={"x": 2, "y": 3, "z": 5},
        origin=np.array(origin),
        direction=np.eye(3),
    )
    dij = Object(
        physical_dose=matrices,
        dose_grid=grid,
        num_of_beams=2,
        beam_num=np.array([1.0, 0.0]),
        ray_num=np.zeros(2),
    )
    deviation = Object(name="Squared Deviation", d_ref=60.0, priority=1.0)

    def resampled(body):
        vois = [
            Object(
                name="PTV",
                voi_type="TARGET",
                indices_numpy=[HOT_ROW],
                objectives=terms or [deviation],
            ),
            Object(name="Body", voi_type="OAR", indices_numpy=body, objectives=[None]),
        ]
        return lambda ct: Object(vois=vois)

    cst = Object(
        ct_image=Object(cube_hu=Object(GetOrigin=lambda: ORIGIN), resample_to_grid=lambda g: g),
        apply_overlap_priorities=lambda: Object(resample_on_new_ct=resampled([0])),
        resample_on_new_ct=resampled([0, HOT_ROW]),
    )
    beams = [
        Object(
            gantry_angle=g,
            couch_angle=0,
            radiation_mode=mode,
            rays=[Object(ray_pos_bev=[g, 0, 1])],
        )
        for g in (0, 90)
    ]
    return dij, cst, Object(beams=beams)


def test_rows_beams_and_goals():
    imported = from_pyradplan(*objects(), fractions=10)
    case = imported.case
    assert positions(case, "PTV").tolist() == [HOT_POSITION]
    assert imported.goals["PTV"].squared_deviation == Penalty(60, 1)
    assert from_pyradplan(*objects(), linear=True).goals["PTV"].min_dose == 60
    assert case.beamlet_position.tolist() == [[90, 1], [0, 1]]
    assert voxel_counts(case)["Body"] == 1
    assert voxel_counts(from_pyradplan(*objects(), fractions=1, overlap="keep").case)["Body"] == 2


def test_a_lost_origin_is_refused():
    with pytest.raises(InputError, match="origin"):
        from_pyradplan(*objects(origin=(0, 0, 0)), fractions=1)


def test_objects_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="in that order"):
        from_pyradplan(*reversed(objects()), fractions=1)


def test_mean_dose_keeps_its_reference_and_form_and_nothing_is_divided_by_fractions():
    terms = [
        Object(name="Mean Dose", d_ref=5.0, f_diff="quadratic", priority=2.0),
        Object(name="Mean Dose", d_ref=50.0, f_diff="linear", priority=3.0),
    ]
    imported = from_pyradplan(*objects(terms=terms), fractions=30)
    assert judged(imported, [10, 10]).objective == pytest.approx(2 * 25**2 + 3 * 20)  # at 30 Gy
    assert "30 fractions play no part" in imported.notes[0]
    assert "30 times as high" in imported.notes[0]


def test_a_goal_that_is_edited_in_place_stays_edited():
    imported = from_pyradplan(*objects())
    imported.goals["Body"] = Goal(max_dose=70)
    assert Prescription(imported.goals).structures["Body"].max_dose == 70
    assert imported.prescription.structures["Body"].max_dose == 70


def test_a_mimicked_dose_is_exact_and_uniformity_is_left_out():
    mimicking = Object(
        name="Squared Mimicking",
        priority=2.0,
        preprocess_image_reference_parameters=lambda target_grid, index_list: None,
        compute_gradient=lambda dose: 2 * (dose - 7) / len(dose),
    )
    terms = [mimicking, Object(name="Dose Uniformity", priority=4.0)]
    imported = from_pyradplan(*objects(terms=terms))
    assert judged(imported, [1, 1]).objective == pytest.approx(2 * 4**2)
    assert imported.notes[-1] == "PTV: Dose Uniformity (penalty 4) was left out."


def test_carbon_is_not_planned_on_physical_dose_in_silence():
    (departure,) = from_pyradplan(*objects(mode="carbon")).departures
    assert "RBE-weighted" in departure.term and "physical dose" in departure.stand_in


@pytest.mark.parametrize(("nx", "ny"), [(3, 3), (3, 4), (5, 3)])
def test_an_export_keeps_pyradplans_rows_overlap_types_and_penalties(tmp_path, nx, ny):
    imported = import_case(save_mat(tmp_path / "e.mat", export(nx, ny)))
    assert voxel_counts(imported.case)["Ring"] == 2  # the marker takes one, with no objectives
    result = judged(imported, [1, 0, 0, 0])
    eud = (((11**2 + 21**2) / 2) ** 0.5 - 1) ** 2
    assert result.objective == pytest.approx(2 * 3**2 + 3 * (20 - 16) + eud)
    assert values(result) == pytest.approx([eud])
    assert imported.case.beamlet_beam.tolist() == [0, 1, 0, 1]
    assert imported.case.beamlet_position[:, 0].tolist() == [0, 0, 10, 10]


def test_an_export_without_stf_takes_the_plans_angles(tmp_path):
    workspace = export()
    del workspace["stf"]
    workspace["pln"]["propStf"] = {"gantry_angles": np.array([10.0, 20])}
    case = import_case(save_mat(tmp_path / "e.mat", workspace)).case
    assert (case.beam_gantry.tolist(), case.beamlet_position) == ([10, 20], None)


def test_real_exports_give_pyradplans_own_values():
    square, oblong = (
        judged(import_case(shared(f"samples/pyradplan/export_{size}.mat")), [20] * 69)
        for size in ("10x10", "10x14")
    )
    terms = [30178.389, 2767.418, 817.238, 477.537, 391.059, 2520.993, 2.756]
    assert [*square.costs.values(), *values(square)] == pytest.approx(terms, rel=1e-6, abs=1e-3)
    assert oblong.objective + sum(values(oblong)) == pytest.approx(36413.225, rel=1e-6)


@pytest.mark.parametrize(("flag", "ring"), [(0, 3), (1, 2)])
def test_an_export_heeds_apply_overlap(tmp_path, flag, ring):
    workspace = export()
    workspace["pln"]["propOpt"] = {"apply_overlap": np.uint8(flag)}
    imported = import_case(save_mat(tmp_path / "e.mat", workspace))
    assert voxel_counts(imported.case)["Ring"] == ring
    assert any("went by pyRadPlan's own priorities" in note for note in imported.notes) == flag


@pytest.mark.parametrize("mode", ["protons", "carbon"])
def test_an_objective_on_another_quantity_is_a_departure(mode):
    term = Object(name="Squared Deviation", d_ref=60.0, priority=1.0, quantity="let_dose")
    (departure,) = from_pyradplan(*objects(terms=[term], mode=mode)).departures
    assert departure.term.endswith("of let_dose")
    assert departure.stand_in == "the same term on physical dose"


def test_an_export_whose_objectives_keep_their_quantities_has_departures(tmp_path):
    workspace = export()
    workspace["pln"]["propOpt"] = {"convert_dose_objectives": np.uint8(0)}
    departures = import_case(save_mat(tmp_path / "e.mat", workspace)).departures
    assert [("does not name" in each.term) for each in departures] == [True] * 3


def test_further_scenarios_come_in_but_not_those_of_other_phases():
    dij, cst, stf = objects()
    matrix = dij.physical_dose.flat[0]
    dij.physical_dose = cell([matrix, None, 2 * matrix], [3 * matrix, None, None])
    imported = from_pyradplan(dij, cst, stf)
    assert ([dose.sum() for dose in imported.case.doses], imported.departures) == ([3, 9, 6], ())
    assert judged(imported, [10, 10]).objective == 30**2
    cst.ct_image.num_of_ct_scen = 2
    imported = from_pyradplan(dij, cst, stf)
    assert [dose.sum() for dose in imported.case.doses] == [3, 6]
    assert imported.notes[-1] == "dij: the dose in 1 scenario of further CT phases was left out."


def test_an_exports_scenarios_have_the_rows_of_its_nominal_dose(tmp_path):
    workspace = export(3, 4)
    matrix = workspace["dij"]["physicalDose"].flat[0]
    workspace["dij"]["physicalDose"] = cell([matrix, 0.0, 2 * matrix])
    nominal, other = import_case(save_mat(tmp_path / "e.mat", workspace)).case.doses
    assert nominal.nnz and (other.toarray() == 2 * nominal.toarray()).all()


def test_joined_matrices_go_by_stf():
    dij, cst, stf = objects()
    dij.beam_num = np.zeros(2)
    for beam in stf.beams:
        beam.total_number_of_bixels = 1
    assert from_pyradplan(dij, cst, stf).case.beamlet_beam.tolist() == [0, 1]
