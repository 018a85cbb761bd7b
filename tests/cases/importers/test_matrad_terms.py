"""Each value is worked by hand from matRad's definitions, on the dose of one of 3 fractions."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from beamtree.cases.prescription import Penalty
from tests.cases.importers.judging import broken, holds, judged, values
from tests.cases.importers.sources import (
    HOT_POSITION,
    cell,
    constraint,
    matrad,
    objective,
    positions,
    save_mat,
    structure,
    voxel_counts,
)
from tests.shared import shared

DOSE = np.zeros((60, 4))
DOSE[:6, 0] = 19, 22, 2, 4, 6, 12  # over the course: T 57 and 66 Gy; O 6, 12, 18 and 36 Gy
PLAN = [1, 0, 0, 0]
PRESCRIBED = objective("SquaredDeviation", 60.0, penalty=2.0)
ITS_COST = 2 * (1**2 + 2**2) / 2


@pytest.fixture
def load(tmp_path):
    def load(target=(PRESCRIBED,), organ=(), more=(), pln=(), dij=(), change=None, **choices):
        structures = [
            structure("T", [0, 1], *target, kind="TARGET"),
            structure("O", range(2, 6), *organ, priority=2),
            *more,
        ]
        workspace = matrad(DOSE, structures=structures)
        workspace["pln"].update(pln)
        workspace["dij"].update(dij)
        if change:
            change(workspace)
        return import_case(save_mat(tmp_path / "w.mat", workspace), **choices)

    return load


def old(kind, dose=np.nan, penalty=np.nan, k=np.nan, volume=np.nan):
    return {"type": kind, "dose": dose, "penalty": penalty, "EUD": k, "volume": volume}


def radiation(mode):
    return lambda workspace: [beam.update(radiationMode=mode) for beam in workspace["stf"]]


def test_a_lower_limit_leaves_the_prescription_in_force(load):
    imported = load([PRESCRIBED, constraint("MinMaxDose", 40.0, np.inf, 1.0)])
    result = judged(imported, PLAN)
    assert (result.objective, result.feasible, result.departures) == (approx(ITS_COST), True, ())
    assert broken(judged(imported, [0.5, 0, 0, 0])) == approx({"T min_dose": 40 - 28.5})


def test_a_soft_term_never_becomes_a_limit(load):
    imported = load(
        [PRESCRIBED, constraint("MinMaxDose", 0.0, 62.0)], [constraint("MinMaxDose", 0.0, 25.0)]
    )
    result = judged(imported, [0.5, 0, 0, 0])
    assert (result.feasible, result.objective) == (True, approx(10.5**2 + 9**2))
    assert broken(judged(imported, PLAN)) == approx({"T max_dose": 4, "O max_dose": 11})


@pytest.mark.parametrize("linear", [False, True])
def test_a_term_without_a_penalty_does_nothing(load, linear):
    idle = objective("SquaredUnderdosing", 70.0, penalty=0.0)
    with_it, without = (load(terms, linear=linear) for terms in ([idle, PRESCRIBED], [PRESCRIBED]))
    assert vars(with_it.goals["T"]) == vars(without.goals["T"])
    assert with_it.goals["T"].min_dose == (60 if linear else 0)


@pytest.mark.parametrize(
    ("term", "cost"),
    [
        (objective("SquaredOverdosing", 15.0, penalty=4.0), 1**2 + 7**2),
        (objective("SquaredUnderdosing", 15.0, penalty=4.0), 3**2 + 1**2),
        (objective("SquaredDeviation", 15.0, penalty=4.0), 60),  # on an organ too, both sides
        (objective("MeanDose", 0.0, 1.0, penalty=4.0), 4 * 6),
        (objective("MeanDose", 27.0, 1.0, penalty=4.0), 4 * 3),
        (objective("MeanDose", 9.0, penalty=4.0), 4 * 3),
        (objective("MeanDose", 27.0, "Quadratic", penalty=4.0), 4 * 3**2),
        (objective("EUD", 9.0, 1.0, penalty=4.0), 4 * 3**2),
        (objective("EUD", 0.0, 2.0, penalty=4.0), 4 + 16 + 36 + 144),
        (objective("MaxDVH", 15.0, 0.0, penalty=4.0), 1**2 + 7**2),
        (objective("MinDVH", 15.0, 100.0, penalty=4.0), 3**2 + 1**2),
        (old("square overdosing", 15.0, 4.0), 1**2 + 7**2),
        (old("mean", penalty=4.0), 4 * 6),
        (old("EUD", penalty=4.0, k=1.0), 4 * 6),
        (old("EUD", penalty=4.0, k=2.0), 4 * 50**0.5),
        (objective("EUD", 0.0, 3.0, penalty=4.0), 4 * 504 ** (2 / 3)),
    ],
)
def test_linear_and_squared_terms_add_up_to_matrads_value(load, term, cost):
    result = judged(load(organ=[term, term]), PLAN)
    assert (result.objective, result.departures) == (approx(ITS_COST + 2 * cost), ())


def test_a_mean_dose_on_a_target_asks_for_dose(load):
    imported = load([objective("MeanDose", 60.0, 2.0, penalty=800.0)])
    assert judged(imported, PLAN).objective == approx(800 * 0.5**2)
    assert judged(imported, [0] * 4).objective == approx(800 * 20**2)


def test_version_2_10_squares_a_mean_dose_without_a_form(load):
    pln = {"propOpt": {"bioOptimization": "none"}}
    imported = load(organ=[objective("MeanDose", 9.0, penalty=4.0)], pln=pln)
    assert judged(imported, PLAN).objective == approx(ITS_COST + 4 * 3**2)


@pytest.mark.parametrize(
    ("term", "cost"),
    [
        (objective("MaxDVH", 9.0, 50.0, penalty=4.0), 1**2 + 3**2),  # 3 Gy up to D50 = 6 Gy
        (objective("MinDVH", 21.0, 75.0, penalty=4.0), 3**2 + 1**2),  # D75 = 4 Gy up to 7 Gy
        (objective("EUD", 3.0, -1.0, penalty=4.0), 4 * (4 - 1) ** 2),
        (old("EUD", penalty=4.0, k=-1.0), 4 * 4),
    ],
)
def test_an_objective_that_is_left_out_still_has_its_value(load, term, cost):
    result = judged(load(organ=[term]), PLAN)
    assert (result.objective, values(result)) == (approx(ITS_COST), approx([cost]))
    assert "penalty 4) was left out" in str(result.departures[0])


@pytest.mark.parametrize("term", [objective("MinDVH", 60.0, 95.0), objective("EUD", 60.0, 3.5)])
def test_a_target_with_no_other_term_gets_a_stand_in(load, term):
    assert load([term]).departures[0].stand_in.startswith("squared_")
    assert len(load([term, PRESCRIBED]).goals["T"].voxel_hinges) == 1


@pytest.mark.parametrize(
    ("place", "dose", "k", "cost", "is_counted"),
    [
        ("organ", 3.0, 2.0, (50**0.5 - 1) ** 2, True),
        ("organ", 30.0, 2.0, (50**0.5 - 10) ** 2, False),
        ("target", 66.0, -1.0, (2 * 19 * 22 / 41 - 22) ** 2, True),
        ("target", 60.0, -1.0, (2 * 19 * 22 / 41 - 20) ** 2, False),
    ],
)
def test_an_eud_with_a_reference_keeps_its_convex_side(load, place, dose, k, cost, is_counted):
    terms = {"target": [PRESCRIBED], "organ": []}
    terms[place].append(objective("EUD", dose, k))
    result = judged(load(**terms), PLAN)
    assert (result.objective, *values(result)) == approx((ITS_COST + is_counted * cost, cost))


def held(inner, top):
    return constraint("DoseConstraintFromObjective", top - 1, 1.0) | {"objective": inner}


@pytest.mark.parametrize(
    ("term", "excess", "value", "is_met"),
    [
        (constraint("MinMaxEUD", 2.0, 20.0, np.inf), {"O min_mean_dose": 2}, 450**0.5, True),
        (
            constraint("MinMaxEUD", -1.0, 10.0, 15.0),
            {"O max_mean_dose": 3},
            12,
            True,
        ),
        (constraint("MinMaxDVH", 0.0, 0.0, 25.0), {}, 100, False),
        (held(objective("SquaredOverdosing", 15.0), 16.0), {"O max_dose": 9}, 9 * 12.5, True),
    ],
)
def test_a_constraint_gets_a_stand_in_and_a_verdict(load, term, excess, value, is_met):
    result = judged(load(organ=[term]), PLAN)
    assert broken(result) == approx(excess, abs=1e-3)
    assert (values(result), holds(result)) == (approx([value]), [is_met])


@pytest.mark.parametrize(
    ("term", "excess"),
    [
        (old("min max mean dose constraint", np.array([5.0, 15])), {"O max_mean_dose": 3}),
        (old("min dose constraint", 8.0), {"O min_dose": 2}),
        (constraint("MinMaxMeanDose", 20.0, np.inf), {"O min_mean_dose": 2}),
        (constraint("MinMaxEUD", 1.0, 0.0, 15.0), {"O max_mean_dose": 3}),
        (constraint("MinMaxEUD", 2.0, 0.0, 20.0), {"O EUD(2) <= 20 Gy": 450**0.5 - 20}),
        (constraint("MinMaxEUD", -1.0, 13.0, np.inf), {"O EUD(-1) >= 13 Gy": 1}),
        (held(objective("EUD", 0.0, 2.0), 25.0), {"O EUD(2) <= 15 Gy": 450**0.5 - 15}),
        (constraint("MinMaxDVH", 15.0, 0.0, 25.0), {"O V15Gy <= 25%": 3}),
        (constraint("MinMaxDVH", 14.0, 75.0, 90.0), {"O V14Gy >= 75%": 2}),
        (old("max DVH constraint", 20.0, volume=25.0), {}),
        (constraint("MinMaxDVH", 8.0, 100.0, 100.0), {"O min_dose": 2}),
        (held(objective("MeanDose", 6.0, 2.0), 4.0), {"O max_mean_dose": 18 - 3 * (2 + 2)}),
    ],
)
def test_a_convex_constraint_is_kept_as_it_is(load, term, excess):
    result = judged(load(organ=[term]), PLAN)
    assert (broken(result), result.departures) == (approx(excess, abs=1e-3), ())


def test_an_unknown_term_is_named_with_its_numbers(load):
    (verdict,) = judged(load(organ=[objective("Novel", 7.0, 8.5, penalty=3.0)]), PLAN).departures
    assert str(verdict).startswith("O: Novel (parameters 7 8.5, penalty 3) was left out. Its value")


@pytest.mark.parametrize(
    ("pln", "dij", "factor"),
    [
        ({"bioModel": "constRBE"}, {}, 1.1),
        ({"bioModel": {"model": "constRBE"}}, {"RBE": 1.2}, 1.2),
        ({"propOpt": {"bioOptimization": "const_RBExD"}}, {}, 1.1),
        ({}, {"RBE": 1.2}, 1),
        ({"bioModel": np.array([1j])}, {"RBE": 1.2}, 1.2),  # as unreadable as a class object
        ({"bioModel": "none"}, {"RBE": 1.2}, 1),
        ({"bioModel": "constRBE", "propOpt": {"quantityOpt": "physicalDose"}}, {"RBE": 1.2}, 1),
    ],
)
def test_a_constant_rbe_is_applied(load, pln, dij, factor):
    result = judged(load(pln=pln, dij=dij, change=radiation("protons")), PLAN)
    assert result.objective == approx((19 * factor - 20) ** 2 + (22 * factor - 20) ** 2)
    assert not result.departures


@pytest.mark.parametrize(
    ("pln", "word"), [({"bioModel": "LEM"}, "LEM"), ({"propOpt": {"quantityOpt": "BED"}}, "BED")]
)
def test_a_quantity_that_is_not_linear_is_a_departure(load, pln, word):
    (verdict,) = judged(load(pln=pln), PLAN).departures
    assert word in verdict.departure.term and verdict.value is None


@pytest.mark.parametrize(
    ("most", "excess"),
    [
        (5.0, {"None max_intensity": 50}),
        (np.array([5, np.inf, 1, 2]), {"None row highest weights": 50}),
    ],
)
def test_bounds_on_weights_are_kept(load, most, excess):
    dij = {"maxMU": most, "minMU": 0.25, "numParticlesPerMU": 2e6}
    result = judged(load(pln={"propOpt": {"boundMU": 1.0}}, dij=dij), [60, 0, 0.4, 0])
    assert (broken(result), values(result), holds(result)) == (approx(excess), [0.4], [False])
    assert judged(load(dij=dij), [60, 0, 0, 0]).feasible


@pytest.mark.parametrize(
    ("mode", "modality"), [("carbon", "carbon"), ("helium", "helium"), ("VHEE", "electrons")]
)
def test_every_particle_has_a_modality(load, mode, modality):
    assert load(change=radiation(mode)).case.modality == modality


def test_the_real_carbon_workspace_departs_in_its_rbe():
    imported = import_case(shared("samples/matrad/carbon_testData.mat"))
    assert imported.case.modality == "carbon"
    assert ["LEM" in each.term for each in imported.departures] == [True, True]


def test_an_ignored_structure_takes_voxels_but_its_terms_do_not_count(load):
    limit = constraint("MinMaxDose", 0.0, 1.0)
    ignored = structure("Old", [5], limit, kind="IGNORED", priority=1)
    imported = load(organ=[objective("MeanDose", 0.0, 1.0)], more=[ignored])
    result = judged(imported, PLAN)
    assert (result.feasible, result.objective) == (True, approx(ITS_COST + (2 + 4 + 6) / 3))
    assert any("IGNORED" in note and "at most 1 Gy" in note for note in imported.notes)


def test_terms_that_the_users_overlap_removes_are_departures(load):
    imported = load(
        more=[structure("S", [2], objective("MeanDose", 0.0), priority=3)], overlap=["O"]
    )
    assert list(map(str, imported.departures)) == [
        "S: MeanDose (0 Gy, linear, penalty 1) was left out."
    ]


def test_version_2_1_has_no_grids_and_its_own_overlap_rule(tmp_path):
    target = structure("Hot", [45], kind="TARGET", priority=2)
    target[5] = [old("square deviation", 60.0, 2.0)]
    workspace = matrad(
        structures=[structure("Bare", [0]), target, structure("All", range(60), priority=3)]
    )
    dij = workspace["dij"]
    del dij["doseGrid"], dij["ctGrid"]
    dij.update(dimensions=np.array([4.0, 3, 5]), resolution={"x": 2.0, "y": 3.0, "z": 5.0})
    imported = import_case(save_mat(tmp_path / "w.mat", workspace | {"ct": {"cube": 0.0}}))
    assert voxel_counts(imported.case)["All"] == 58
    assert (positions(imported.case, "Hot") - HOT_POSITION).tolist() == [[3, -7, 25]]
    assert judged(imported, [1] * 4).objective == approx(2 * (20 - 10) ** 2)


def test_a_conformal_workspace_has_one_weight_for_each_beam(tmp_path):
    workspace = matrad()
    workspace["dij"].update(
        physicalDose=cell([sparse.csc_array(np.full((60, 2), [4.0, 6]))]),
        beamNum=np.array([1.0, 2]),
        rayNum=np.ones(2),
    )
    for beam in workspace["stf"]:
        beam["numOfRays"] = 1.0
    imported = import_case(save_mat(tmp_path / "w.mat", workspace))
    assert judged(imported, [1, 1]).objective == approx((20 - 10) ** 2)
    assert imported.case.beamlet_position is None


def test_the_linear_translation_names_each_change(load):
    organ = [
        objective("SquaredOverdosing", 30.0, penalty=4.0),
        constraint("MinMaxMeanDose", 0.0, 26.0),
    ]
    imported = load(organ=organ, linear=True)
    target, spared = imported.goals["T"], imported.goals["O"]
    assert (target.min_dose, target.max_dose) == (60, 75)
    assert (spared.overdose, spared.max_mean_dose) == (Penalty(30, 4), 26)
    assert values(judged(imported, PLAN)) == approx([ITS_COST, 2**2, 66])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([objective("SquaredOverdosing", 5.0, penalty=-1.0)], "penalty that is negative"),
        ([objective("SquaredOverdosing", np.nan)], "not finite"),
        ([objective("MaxDVH", 5.0)], "too few parameters"),
        ([objective("MeanDose", 5.0, 3.0)], "must be 1 or 2"),
        ([constraint("MinMaxDose", 9.0, 8.0)], "terms of 'O': min_dose 9 is above max_dose 8"),
        ([constraint("MinMaxDVH", 9.0, 50.0, 100.0), old("max dose constraint", 8.0)], "both hold"),
    ],
)
def test_a_wrong_term_is_named(load, terms, message):
    with pytest.raises(InputError, match=message):
        load(organ=terms)
