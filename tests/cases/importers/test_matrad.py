import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from tests.cases.importers.sources import (
    HOT_POSITION,
    cell,
    grid,
    matrad,
    mean_dose,
    objective,
    positions,
    save_mat,
    structure,
    voxel_counts,
)
from tests.shared import shared


@pytest.fixture(params=["6", "7", "7.3"])
def load(request, tmp_path):
    """Every test that uses this sees the same workspace in each version of the container."""

    def load(workspace, **choices):
        return import_case(save_mat(tmp_path / "w.mat", workspace, request.param), **choices)

    return load


def test_hot_voxel_beams_and_beamlets_are_where_they_belong(load):
    case = load(matrad()).case
    assert positions(case, "Hot").tolist() == [HOT_POSITION]
    assert case.dose.toarray()[case.structures["Hot"].voxels].tolist() == [[3, 6, 9, 12]]
    assert case.beamlet_beam.tolist() == [0, 1, 0, 1]
    assert case.beam_gantry.tolist() == [350, 90]
    assert case.beamlet_position.tolist() == [[0, 0], [0, 5], [10, 0], [10, 5]]
    assert (case.modality, case.fractions) == ("photons", 3)


def test_empty_last_rows_stay_in_their_structure(load):
    case = load(matrad()).case
    assert case.dose.shape == (60, 4)
    assert mean_dose(case, "Body") == pytest.approx(3 * 0.5 / 59)


@pytest.mark.parametrize("beam_of", [(0, 0, 0), (0,)], ids=["one beam", "one beamlet"])
def test_single_elements_do_not_change_the_nesting(load, beam_of):
    case = load(matrad(beam_of=beam_of, gantry=[5], structures=[structure("A", [0])])).case
    assert case.dose.toarray().tolist() == [[0.375] * len(beam_of)]
    assert case.beam_gantry.tolist() == [5]


def test_an_all_zero_matrix_keeps_its_shape(load):
    assert load(matrad(dose=np.zeros((60, 4)))).case.dose.shape == (60, 4)


def test_structures_move_from_the_ct_to_the_dose_grid(load):
    ct = grid(np.arange(8.0), 2 * np.arange(8.0), 3 * np.arange(4.0))
    coarse = grid(ct["x"][::2], ct["y"][::2], ct["z"][::2])
    box = [iy + 8 * (ix + 8 * iz) for iy in (1, 2, 3) for ix in (4, 5, 6) for iz in (2, 3)]
    structures = [structure("Box", box), structure("Speck", [1])]
    imported = load(matrad(np.ones((32, 4)), structures=structures, grids=(coarse, ct)))
    assert positions(imported.case, "Box").tolist() == [[4, 4, 6], [6, 4, 6]]
    assert any("Left out" in note and "Speck" in note for note in imported.notes)


def test_an_old_workspace_without_a_dose_grid_uses_the_ct(load):
    workspace = matrad()
    workspace["ct"] = workspace["dij"].pop("ctGrid")
    del workspace["dij"]["doseGrid"]
    assert positions(load(workspace).case, "Hot").tolist() == [HOT_POSITION]


def test_ties_go_up_and_voxels_beyond_the_ct_belong_to_nothing(load):
    one = np.zeros(1)
    grids = grid(one, np.array([0.0, 3, 6, 9]), one), grid(one, np.array([0.0, 2, 4, 6]), one)
    structures = [structure(str(row), [row]) for row in range(4)]
    case = load(matrad(np.ones((4, 4)), structures=structures, grids=grids)).case
    found = {name: positions(case, name)[:, 1].tolist() for name in case.structures}
    assert found == {"0": [0], "2": [3], "3": [6]}


@pytest.mark.parametrize(
    ("overlap", "counts"), [("source", [2, 2, 2, 2]), ("keep", [2, 2, 2, 5]), (["d", "B"], [5])]
)
def test_overlap_follows_the_choice(load, overlap, counts):
    mean = objective("MeanDose", 0.0)
    structures = [
        structure("A", [0, 1], priority=1),  # without objectives it takes nothing
        structure("B", [1, 2], mean, priority=2),
        structure("C", [2, 3], mean, priority=2),
        structure("D", range(5), mean, priority=3),
    ]
    imported = load(matrad(structures=structures), overlap=overlap)
    assert list(voxel_counts(imported.case).values()) == counts
    assert sum(note.startswith("Overlap") for note in imported.notes) == 1


def test_fractions_are_never_guessed(load):
    assert mean_dose(load(matrad(), fractions=5).case, "Hot") == 50
    assert "source itself says 3" in load(matrad(), fractions=5).notes[0]
    with pytest.raises(InputError, match="--fractions"):
        load(matrad() | {"pln": {"machine": "Generic"}})


def test_repeated_angles_stay_and_are_reported(load):
    imported = load(matrad(gantry=(-10, 350)))
    assert imported.case.beam_count == 2
    assert "2 beams have gantry 350°" in imported.notes[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w: w.pop("dij"), "has no dij"),
        (lambda w: w.pop("stf"), "has no stf"),
        (lambda w: w["stf"].pop(), "number of beams"),
        (lambda w: w["dij"].update(physicalDose=cell([np.ones((60, 2))])), "forward dose"),
        (lambda w: w["dij"].update(physicalDose=cell([np.ones((59, 4))])), "59 rows"),
        (lambda w: w["dij"].update(physicalDose=cell([-np.ones((60, 4))])), "negative"),
        (lambda w: w["dij"].update(beamNum=np.array([3.0, 1, 2, 1])), "dij.beamNum holds 3"),
        (lambda w: w["dij"]["doseGrid"].update(dimensions=np.array([3.0, 4, 5])), "disagrees"),
        (lambda w: w.update(cst=cell(structure("A", [60]))), "holds 61"),
    ],
)
def test_a_wrong_workspace_is_named_with_its_cause(load, change, message):
    workspace = matrad()
    change(workspace)
    with pytest.raises(InputError, match=f"w.mat: .*{message}"):
        load(workspace)


def test_fifty_million_rows_cost_no_memory(load):
    rows = np.arange(1000) * 49_999
    dose = sparse.csc_array((np.ones(1000), (rows, np.arange(1000) % 4)), shape=(50_000_000, 4))
    huge = grid(np.arange(500.0), np.arange(500.0), np.arange(200.0))
    workspace = matrad(dose, structures=[structure("A", rows)], grids=(huge, huge))
    tracemalloc.start()
    try:
        case = load(workspace).case
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (case.dose.shape, case.dose.nnz) == ((1000, 4), 1000)
    assert peak < 20e6  # under one byte for each declared row


@pytest.mark.parametrize(
    ("mode", "entries", "total", "rays", "means"),
    [
        ("photons", 8206, 145.480473, [1, 2, 3, 4, 5], (0.718420, 0.122144)),
        ("protons", 1968, 0.232049103, [1, 2, 3, 3, 3, 4, 5], (3.292489e-3, 1.798157e-4)),
    ],
)
def test_real_samples_give_the_known_figures(mode, entries, total, rays, means):
    path = shared(f"samples/matrad/{mode}_testData.mat")
    case = import_case(path).case
    assert (case.modality, case.fractions, case.dose.nnz) == (mode, 30, entries)
    assert case.dose.sum() / 30 == pytest.approx(total)
    assert (case.beam_gantry.tolist(), case.beam_couch.tolist()) == ([0, 180], [0, 0])
    assert case.beamlet_beam.tolist() == [0] * len(rays) + [1] * len(rays)
    places = [[-10, -10], [-10, 10], [0, 0], [10, -10], [10, 10]]
    assert case.beamlet_position.tolist() == [places[ray - 1] for ray in rays] * 2
    assert voxel_counts(case) == {"Target": 8, "Body": 1144}
    assert voxel_counts(import_case(path, overlap="keep").case)["Body"] == 1152
    assert [mean_dose(case, name) / 30 for name in case.structures] == pytest.approx(means, 1e-5)
    assert positions(case, "Target").mean(axis=0).tolist() == [-5, -5, -5]

    ix, iy, iz = ((case.voxel_position - [-50, -100, -50]) / 10).astype(int).T
    target_rows = (iy + 20 * (ix + 10 * iz))[case.structures["Target"].voxels]
    assert target_rows.tolist() == [889, 890, 909, 910, 1089, 1090, 1109, 1110]
    stored = loadmat(path, simplify_cells=True)["resultGUI"]
    assert case.dose @ stored["w"] / 30 == pytest.approx(stored["physicalDose"][iy, ix, iz], 1e-12)
