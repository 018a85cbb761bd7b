import numpy as np
import pytest

from beamtree.cases.case import Structure
from beamtree.cases.dvh import Dvh

DOSE = np.array([20.0, 99.0, 40.0, 10.0, 30.0])


@pytest.mark.parametrize(
    "structure",
    [Structure([0, 2, 3, 4], [2, 4, 1, 3]), Structure([0, 2, 3, 4, 5, 7, 8, 9], [2, 4, 1, 3] * 2)],
    ids=["plain", "every voxel doubled"],
)
def test_figures_worked_by_hand(structure):
    # 10, 20, 30 and 40 Gy in 10, 20, 30 and 40% of the volume
    dvh = Dvh.of(structure, np.tile(DOSE, 2))
    assert (dvh.min, dvh.mean, dvh.max) == pytest.approx((10, 30, 40))
    assert [dvh.dose_at(x) for x in (0, 5, 40, 41, 90, 95, 100)] == [40, 40, 40, 30, 20, 10, 10]
    assert dvh.volume_at([0, 10, 11, 30, 40, 41]) == pytest.approx([100, 100, 90, 70, 40, 0])
    assert [dvh.hot_tail_mean(x) for x in (0, 10, 50, 100)] == pytest.approx([40, 40, 38, 30])
    assert [dvh.cold_tail_mean(x) for x in (5, 20, 100)] == pytest.approx([10, 15, 30])
    assert dvh.curve(4)[1] == pytest.approx([100, 90, 70, 0])


def test_one_voxel():
    dvh = Dvh.of(Structure([1]), DOSE)
    assert [dvh.min, dvh.mean, dvh.dose_at(95), dvh.dose_at(5), dvh.hot_tail_mean(5)] == [99] * 5


@pytest.mark.parametrize("count", [20, 60, 140, 1000])
def test_rounding_does_not_move_d95_by_a_voxel(count):
    dvh = Dvh.of(Structure(np.arange(count)), np.arange(count, dtype=float))
    assert dvh.dose_at(95) == count // 20
