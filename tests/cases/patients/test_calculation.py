import numpy as np
import pytest

from beamtree.cases.case import source_directions
from beamtree.cases.errors import InputError
from beamtree.cases.patients.calculation import Calculation, sphere


@pytest.mark.parametrize(("count", "tilt"), [(40, 30), (200, 90)])
def test_a_sphere_is_even_and_within_its_tilt(count, tilt):
    gantry, couch = sphere(count, tilt)
    directions = source_directions(gantry, couch)
    heights = np.sin(np.radians(tilt)) * np.linspace(-1, 1, 2 * count + 1)[1::2]
    assert np.sort(directions[:, 2]) == pytest.approx(heights, abs=3e-3)
    assert np.abs(couch).max() <= 90
    nearest = np.arccos(np.sort(directions @ directions.T)[:, -2])
    assert nearest.min() > 0.6 * np.sqrt(4 * np.pi * np.sin(np.radians(tilt)) / count)


def test_a_stored_calculation_is_read_whole_and_a_newer_one_is_refused():
    text = """{"format": 1, "modality": "protons", "targets": ["A"], "body": null, "grid": 4,
        "beamlet_size": 6, "rbe": 1.1, "density": 0.97, "shift": [0, 3, 0]}"""
    stored = Calculation.from_json(text)
    assert stored == Calculation("protons", ("A",), None, 4, 6, 1.1, 0.97, (0, 3, 0))
    assert Calculation.from_json(stored.to_json()) == stored
    for wrong, message in (text.replace(": 1,", ": 2,"), "upgrade"), (text[:40], "damaged"):
        with pytest.raises(InputError, match=message):
            Calculation.from_json(wrong)
