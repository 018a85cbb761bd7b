from types import SimpleNamespace as Object

import numpy as np
import pytest
from scipy import sparse

from cases.errors import InputError
from cases.importers.importing import from_pyradplan
from tests.cases.importers.sources import HOT_POSITION, mean_dose, positions, voxel_counts

HOT_ROW = 2 + 3 * (1 + 4 * 3)  # x runs fastest
ORIGIN = (-1.0, 10.0, -20.0)


def objects(origin=ORIGIN):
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
            Object(name="PTV", voi_type="TARGET", indices_numpy=[HOT_ROW], objectives=[deviation]),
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
            radiation_mode="protons",
            rays=[Object(ray_pos_bev=[g, 0, 1])],
        )
        for g in (0, 90)
    ]
    return dij, cst, Object(beams=beams)


def test_rows_beams_and_goals():
    imported = from_pyradplan(*objects(), fractions=10)
    case = imported.case
    assert positions(case, "PTV").tolist() == [HOT_POSITION]
    assert (mean_dose(case, "PTV"), imported.goals["PTV"].min_dose) == (30, 60)
    assert case.beamlet_position.tolist() == [[90, 1], [0, 1]]
    assert voxel_counts(case)["Body"] == 1
    assert voxel_counts(from_pyradplan(*objects(), fractions=1, overlap="keep").case)["Body"] == 2


def test_a_lost_origin_is_refused():
    with pytest.raises(InputError, match="origin"):
        from_pyradplan(*objects(origin=(0, 0, 0)), fractions=1)


def test_objects_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="in that order"):
        from_pyradplan(*reversed(objects()), fractions=1)
