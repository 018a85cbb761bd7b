from dataclasses import replace

import numpy as np
import pytest

from beamtree.cases.case import Case, Structure
from beamtree.cases.dvh import Dvh
from beamtree.cases.errors import InputError
from beamtree.cases.sampling import keep_beams, keep_voxels, sample_voxels

CELLS = np.indices((20, 20, 20)).reshape(3, -1).T
FROM_CENTRE = np.abs(CELLS - 9.5).max(axis=1)
BOX = np.flatnonzero(FROM_CENTRE < 5)  # 10³ voxels, of which 488 are on the surface


@pytest.fixture(scope="module")
def case():
    """One column peaks at the centre, so a sample that favours surfaces is biased if unweighted."""
    peak = np.exp(-((CELLS - 9.5) ** 2).sum(axis=1) / 60)
    return Case.from_matrix(
        np.column_stack([peak, CELLS[:, 0] / 20, CELLS[:, 2] / 20]),
        [2, 0, 2],
        {"Body": np.arange(len(CELLS)), "Box": BOX, "Speck": [5]},
        gantry=[10, 20, 30],
        voxel_position=CELLS * [2.5, 3.0, 5.0],
        beamlet_position=[[0, 0], [1, 1], [2, 2]],
    )


def means(case, column):
    dose = case.dose.toarray()[:, column]
    return [Dvh.of(structure, dose).mean for structure in case.structures.values()]


def test_the_seed_decides_the_sample(case):
    assert np.array_equal(sample_voxels(case, 100, seed=1), sample_voxels(case, 100, seed=1))
    assert not np.array_equal(sample_voxels(case, 100, seed=1), sample_voxels(case, 100, seed=2))


def test_a_surface_that_fits_is_kept_whole(case):
    voxels = sample_voxels(replace(case, structures={"Box": Structure(BOX)}), 700)
    assert len(voxels) == 700
    assert np.isin(np.flatnonzero(FROM_CENTRE == 4.5), voxels).all()


def test_no_structure_is_emptied(case):
    small = keep_voxels(case, sample_voxels(case, 1))
    assert all(len(structure.voxels) for structure in small.structures.values())
    with pytest.raises(InputError, match="no voxel of 'Speck'"):
        keep_voxels(case, BOX)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_positions", [True, False])
def test_means_stay_fair_even_when_the_hottest_voxels_are_added(case, seed, has_positions):
    case = case if has_positions else replace(case, voxel_position=None)
    hottest = np.argsort(case.dose.toarray()[:, 0])[-300:]
    small = keep_voxels(case, [*sample_voxels(case, 600, seed), *hottest])
    assert small.dose.shape[0] < 1500
    assert small.structures["Body"].volumes.sum() == 8000
    for column in range(3):
        assert means(small, column) == pytest.approx(means(case, column), rel=0.04)


def test_an_organ_with_every_voxel_doubled_changes_nothing(case):
    rows = np.concatenate([BOX, BOX])
    doubled = Case.from_matrix(
        case.dose[rows],
        case.beamlet_beam,
        {"Box": np.arange(len(rows))},
        voxel_position=case.voxel_position[rows],
    )
    halved = keep_voxels(doubled, np.arange(len(BOX)))
    assert (halved.structures["Box"].volumes == 2).all()
    assert means(doubled, 0) == pytest.approx(means(halved, 0))
    assert means(doubled, 0) == pytest.approx([means(case, 0)[1]])


def test_kept_beams_keep_their_columns_angles_and_places(case):
    last = keep_beams(keep_beams(case, [2, 1]), [1])
    assert np.array_equal(last.dose.toarray(), case.dose.toarray()[:, [0, 2]])
    assert (last.beam_gantry.tolist(), last.beamlet_beam.tolist()) == ([30], [0, 0])
    assert last.beamlet_position.tolist() == [[0, 0], [2, 2]]
    assert (last.source_columns.tolist(), last.source_column_count) == ([0, 2], 3)


@pytest.mark.parametrize("beams", [[], [3], [-1], [0.5], "0"])
def test_wrong_beams_are_refused(case, beams):
    with pytest.raises(InputError):
        keep_beams(case, beams)
