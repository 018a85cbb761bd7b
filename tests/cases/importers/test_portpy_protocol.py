"""With six weights of 1, row r of `lung` gets 0.06 r Gy a fraction, and 0.6 r Gy in the course."""

import json

import numpy as np
import pytest
from pytest import approx

from beamtree.cases.dvh import Dvh
from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from beamtree.cases.importers.intensities import write_intensities
from beamtree.cases.importers.portpy_structures import derive
from tests.cases.importers.judging import broken, holds, judged
from tests.cases.importers.sources import criterion, lung, protocol, voxel_counts

PLAN = [3, 0, 0, 1, 1, 1] + [0] * 6
RIND = np.array([30, 31, 32, 39, 41, 48, 49, 50])


@pytest.fixture
def load(tmp_path):
    def load(outline=None, criteria=None, objectives=None, constraints=(), **choices):
        folder, files = lung(tmp_path / "patient", outline), protocol()
        if criteria is not None:
            files["criteria.json"]["criteria"] = criteria
            files["parameters.json"]["constraints"] = list(constraints)
        files["parameters.json"]["objective_functions"] += objectives or []
        for name, content in files.items():
            (folder / name).write_text(json.dumps(content))
        return import_case(folder, protocol=[folder / name for name in reversed(files)], **choices)

    return load


def test_a_protocol_gives_portpys_value_and_limits(load):
    imported = load()
    result = judged(imported, PLAN)
    assert list(result.costs.values()) == approx(
        [
            50 * (3 - 2.4) ** 2,
            7 * (2.4 - 2) ** 2,
            3 * np.mean((0.06 * RIND) ** 2),
            10 * 0.6 / 6 * 3**2,
            10 * 0.4 / 4 * (2**2 + 1 + 1),
        ]
    )
    assert broken(result) == approx(
        {"RIND max_dose": 30 - 25, "LUNG max_mean_dose": 0.6 * 40.5 / 2 - 10}
        | {"LUNG V20Gy <= 20%": 0.6 * 45 - 20}
    )
    assert not result.departures
    assert [imported.goals[name].goals for name in ("LUNG", "GTV")] == [
        ("Dmean <= 1 Gy",),
        ("Dmax <= 1 Gy",),
    ]
    notes = " ".join(imported.notes)
    assert all(word in notes for word in ("linear-overdose (1 Gy, weight 9)", "HEART", "GTV: max"))


def test_smoothing_counts_only_the_beams_that_are_loaded(load):
    assert list(judged(load(beams=[0]), PLAN[:6]).costs.values())[3:] == approx([18, 12])


def test_squared_terms_count_rows_and_not_volumes(load):
    term = {"type": "quadratic", "structure_name": "BODY", "weight": 1}
    imported = load(objectives=[term], merge_voxels=(3, 9, 1))
    # The blocks' mean rows are 37, 40 and 43. The first is row 0 now, and the last is ⅔ body.
    assert imported.case.structures["BODY"].fractions == approx(np.array([0.6, 0.4]) / 2)
    cost = judged(imported, PLAN).costs["BODY: squared_overdose"]
    assert cost == approx(0.06**2 * (40**2 + 43**2) / 2)


def test_row_0_is_in_no_structure_and_the_volume_outside_is_in_the_dvh(load):
    case = load().case
    assert voxel_counts(case)["LUNG"] == 8
    dvh = Dvh.of(case.structures["LUNG"], case.dose @ PLAN)
    assert (dvh.volume_at(1), dvh.mean) == approx((50, 0.6 * 40.5 / 2))


@pytest.mark.parametrize(
    ("outline", "used"),
    [
        ([[-1, 2], [2.5, 2], [2.5, 4], [-1, 4]], [0, 1, 1, 0, 0, 0]),
        ([[-20, -20], [20, -20], [20, 20], [-20, 20]], [1] * 6),
        ([[-5, -3], [-5, -30], [5, -30], [5, -3], [4, -29], [-4, -29]], [0, 0, 0, 1, 1, 1]),
    ],
    ids=["within 3 mm", "inside", "between"],
)
def test_only_beamlets_at_the_target_are_used(load, tmp_path, outline, used):
    case = load(outline).case
    write_intensities(case, np.ones(2 * sum(used)), tmp_path / "w.npy")
    assert np.load(tmp_path / "w.npy").tolist() == [1] * sum(used) * 2  # as in PortPy's matrix
    places = [[x, y] for y in (2.5, -2.5) for x in (-5, 0, 5)]
    assert case.beamlet_position.tolist() == np.compress(used, places, axis=0).tolist() * 2


def test_beamlets_merge_from_the_top_left_corner(load):
    imported = load(merge_beamlets=10)
    case = imported.case
    assert case.dose.toarray()[case.structures["PTV"].voxels] == approx(np.array([[16, 8] * 2]))
    assert case.beamlet_position.tolist() == [[-2.5, 0], [7.5, 0]] * 2
    assert list(judged(imported, [3, 1, 0, 0]).costs.values())[3:] == approx([10 * 0.6 / 4 * 2**2])


def test_smoothing_of_merged_beamlets_that_the_edge_cuts_is_a_departure(load):
    imported = load([[-5, -2.5], [5, -2.5], [0, 0]], merge_beamlets=10)
    assert "the field's edge cuts" in imported.departures[-1].term


@pytest.mark.parametrize(
    ("entry", "excess"),
    [
        (
            criterion("dose_volume_V", "LUNG", {"limit_volume_perc": 12.5}, dose_perc=100),
            {"LUNG hot_tails (12.5%)": 0.6 * 67.5 - 20},
        ),
        (
            criterion("dose_volume_D", "LUNG", {"limit_dose_gy": 40}, volume_cc=0.018),
            {"LUNG hot_tails (6.25%)": 0.6 * 72 - 40},
        ),
        (
            criterion(
                "dose_volume_D", "PTV", {"limit_dose_gy": 30, "bound_type": "lower"}, volume_perc=95
            ),
            {"PTV cold_tails (5%)": 6},
        ),
    ],
)
def test_a_limit_by_cvar_is_a_tail(load, entry, excess):
    entry["parameters"]["dvh_method"] = "cvar"
    result = judged(load(criteria=[entry]), PLAN)
    assert (broken(result), result.departures) == (approx(excess), ())


def test_a_misspelled_structure_is_skipped_as_in_portpy_but_not_in_silence(load):
    imported = load(criteria=[criterion("max_dose", "Lung ", {"limit_dose_gy": 1})])
    assert (
        "LUNG" not in imported.goals and "'Lung ', which is not LUNG" in imported.departures[0].term
    )


def test_a_derived_structure_is_clipped_to_the_body_or_skipped(load):
    terms = [
        {"type": "quadratic", "structure_name": name, "structure_def": definition, "weight": 1}
        for name, definition in (("FAR", "PTV + inf - RIND"), ("NONE", "PTV | HEART"))
    ]
    imported = load(objectives=[*terms, {"type": "aperture_regularity_quadratic", "weight": 5}])
    assert voxel_counts(imported.case)["FAR"] == 72 - 8 - 1
    assert any("NONE" in note and "without HEART" in note for note in imported.notes)
    assert "aperture_regularity_quadratic (weight 5) was left out" in imported.notes[-2]


@pytest.mark.parametrize(
    ("definition", "count"),
    [
        ("DOT + 1", 19),  # the faces and edges of a cube
        ("DOT+4", 9 * 9 + 2 * (9 * 9 - 4)),  # one step in space, and three in the slice
        ("ALL - 1", 3 * 9 * 9),
        ("ALL - DOT & A-B", 5 * 11 - 1),
        ("A-B - (DOT + 0) | DOT", 5 * 11),
    ],
)
def test_definitions_apply_from_left_to_right(definition, count):
    masks = {name: np.zeros((5, 11, 11), bool) for name in ("DOT", "ALL", "A-B")}
    masks["DOT"][2, 5, 5] = masks["ALL"][:] = masks["A-B"][:, 5] = True
    assert derive(definition, masks.get, np.array([1.0, 1, 4])).sum() == count


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dose_gy": "open('x')"}, "such as"),
        ({"dose_gy": "prescription_gy / 0"}, "such as"),
        ({"weight": -1}, "weight must not be negative"),
        ({"structure_def": "(PTV + 5"}, "cannot be read"),
        ({"structure_def": "PTV * 2"}, "cannot be read"),
    ],
)
def test_a_wrong_entry_is_named(load, change, message):
    term = {"type": "quadratic-overdose", "structure_name": "X", "weight": 1, "dose_gy": 1}
    with pytest.raises(InputError, match=message):
        load(objectives=[term | {"structure_def": "PTV"} | change])


@pytest.mark.parametrize("blank", [-1, "N/A", "", None])
def test_a_blank_limit_is_no_limit(load, blank):
    criteria = [
        criterion("max_dose", "LUNG", {"limit_dose_gy": blank}),
        criterion("mean_dose", "LUNG", {"limit_dose_perc": blank}),
        criterion(
            "dose_volume_V", "LUNG", {"limit_volume_cc": blank}, dose_gy=5, dvh_method="cvar"
        ),
        criterion("dose_volume_D", "LUNG", {"limit_dose_gy": blank}, volume_perc=5),
    ]
    imported = load(criteria=criteria)
    assert "LUNG" not in imported.goals and not imported.departures
    assert sum("stands for no limit" in note for note in imported.notes) == 4


@pytest.mark.parametrize(
    ("kind", "limits", "given", "line"),
    [
        ("V", {"volume_cc": 0.1}, {"dose_perc": 50}, "V10Gy <= 0.1 cc"),
        ("V", {"volume_perc": 30, "bound_type": "lower"}, {"dose_gy": 5}, "V5Gy >= 30%"),
        ("V", {"volume_cc": 0.2}, {"dose_gy": 5, "coldest": True}, "V5Gy <= 0.088 cc"),
        ("D", {"dose_perc": 110}, {"volume_cc": 0.03}, "D0.03cc <= 22 Gy"),
        ("D", {"dose_gy": 9}, {"volume_cc": 700}, "V9Gy <= 700 cc"),
        ("D", {"dose_gy": 9}, {"volume_perc": 0}, "D0% <= 9 Gy"),
    ],
)
def test_a_dose_volume_criterion_is_a_limit_or_a_goal_as_written(load, kind, limits, given, line):
    key, *_ = limits
    both = limits | {f"{role}_{key}": limits[key] for role in ("limit", "goal")}
    del both[key]
    imported = load(criteria=[criterion(f"dose_volume_{kind}", "LUNG", both, **given)])
    goal = imported.goals["LUNG"]
    assert (goal.limits, goal.goals, imported.departures) == ((line,), (line,), ())


def test_a_limit_that_needs_dose_outside_the_box_is_a_departure(load):
    limits = {"limit_dose_gy": 30, "bound_type": "lower"}
    result = judged(
        load(criteria=[criterion("dose_volume_D", "LUNG", limits, volume_perc=60)]), PLAN
    )
    assert (broken(result), holds(result)) == ({}, [False])


def test_a_goal_outlives_the_limit_beside_it(load):
    first = criterion("max_dose", "LUNG", {"limit_dose_gy": 9, "goal_dose_gy": 5})
    imported = load(criteria=[first], constraints=[first | {"constraints": {"limit_dose_gy": 8}}])
    assert (imported.goals["LUNG"].max_dose, imported.goals["LUNG"].goals) == (8, ("Dmax <= 5 Gy",))


@pytest.mark.parametrize(("percent", "side"), [(0, "upper"), (100, "lower")])
def test_a_cvar_limit_that_portpy_skips_is_only_a_goal_and_says_so(load, percent, side):
    limits = {"limit_dose_gy": 9, "bound_type": side}
    entry = criterion("dose_volume_D", "LUNG", limits, volume_perc=percent, dvh_method="cvar")
    imported = load(criteria=[entry])
    goal = imported.goals["LUNG"]
    assert not (goal.limits or goal.hot_tails or goal.cold_tails) and len(goal.goals) == 1
    assert any("only a goal" in note for note in imported.notes)
