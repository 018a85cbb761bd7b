import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from beamtree.cases.anatomy import Anatomy
from beamtree.cases.audit import audit
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import case_fingerprint
from beamtree.cases.pencil_beam import SOURCE_DISTANCE, Beam, depth_dose
from beamtree.cases.phantom import liver_phantom, liver_prescription

TINY = {"voxels": 200, "beamlet_size": 25, "gantry": np.arange(12) * 30}


def has_plan(case, beams):
    target = case.dose[case.structures["PTV"].voxels]
    result = linprog(
        np.zeros(case.dose.shape[1]),
        sparse.vstack([-target, case.dose]),
        np.r_[np.full(target.shape[0], -50), np.full(case.dose.shape[0], 60)],
        bounds=[(0, 35 * (beam in beams)) for beam in case.beamlet_beam],
    )
    return result.success and audit(case, liver_prescription(), result.x).feasible


def test_the_layout_of_the_paper():
    case = liver_phantom(voxels=875)
    assert [len(s.voxels) for s in case.structures.values()] == [509, 99, 189, 4, 74]
    assert np.diff(case.beam_gantry).round(2).tolist() == [8.37] * 5 + [83.72] + [8.37] * 27
    assert not (case.beamlet_position % 15).any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_five_beams_are_enough_and_no_two_are(seed):
    case = liver_phantom(seed)
    assert has_plan(case, [0, 6, 13, 20, 27])
    fully_open = 35 * (case.beamlet_beam[:, None] == np.arange(34))
    most = (case.dose @ fully_open)[case.structures["PTV"].voxels]
    assert (most[:, :, None] + most[:, None, :]).min(axis=0).max() < 50


@pytest.mark.parametrize("couch", [None, [0, 30, 90, 300] * 3])
def test_a_tiny_phantom_has_a_plan(couch):
    assert has_plan(liver_phantom(**TINY, couch=couch), [0, 2, 5, 7, 9])


def test_the_seed_decides():
    first, again, other = (case_fingerprint(liver_phantom(seed, **TINY)) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "bad", [{"seed": -1}, {"voxels": 3}, {"voxels": 10**9}, {"beamlet_size": 0}, {"couch": [0]}]
)
def test_bad_sizes(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        liver_phantom(**bad)


def test_depth_in_the_trunk():
    anatomy = Anatomy(np.array([-60.0, 0, 0]), np.ones(3))
    beams = Beam(90, 0), Beam(270, 0), Beam(90, 90)
    depths = [anatomy.depth(np.zeros((1, 3)), 1000 * beam.direction)[0] for beam in beams]
    assert depths == pytest.approx([245, 125, 300])


def test_dose_builds_up_then_falls():
    assert 10 <= depth_dose(np.arange(300.0)).argmax() <= 20


@pytest.mark.parametrize("beam", [Beam(0, 0), Beam(130, 40), Beam(90, 90)])
def test_a_beamlet_diverges_from_the_source(beam):
    point = np.array([[12.0, -20.0, 9.0]])
    source = SOURCE_DISTANCE * beam.direction
    ray = source + np.array([[1.0], [1.1]]) * (point - source)
    seen, _ = beam.view(ray)
    assert seen[0] == pytest.approx(seen[1])
    near, far = beam.dose(seen[:1], 200.0, ray, lambda *_: np.full(2, 50.0)).toarray().ravel()
    assert near / far == pytest.approx(1.1**2)
