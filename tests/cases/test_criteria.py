import numpy as np
import pytest

from beamtree import Case, Goal, InputError, Prescription, Structure, audit, phantom_problem
from beamtree.cases.anatomy import Anatomy
from beamtree.cases.criteria import read_criterion
from beamtree.cases.prescription_data import prescription_from_dict, prescription_to_dict
from beamtree.cases.protocol import convex_form, dose_volume_limits, relaxation, restriction
from beamtree.cases.scorecard import scorecard
from tests.cases.small import small_case

SPELLINGS = {
    "D95% >= 76 Gy": ["D95%≥76Gy", " d 95 % > 76 GY ", "D95 => 7600 cGy", "D_95 ⩾ 76.0 gy"],
    "D0.03cc <= 45 Gy": ["D(0.03 cc) < 45 Gy", "D.03cm³ ≤ 45 Gy", "D0.03 mL =< 45\u00a0Gy(RBE)"],
    "V50Gy <= 25%": ["V50 < 25%", "v 50 gy ≤ 25 %", "V5000cGy<25 percent"],
    "V20Gy <= 500 cc": ["V20 < 500cc"],
    "V95% >= 98%": ["V95 % > 98%"],
    "Dmean <= 26 Gy": ["mean dose < 26 Gy", "D_mean ≤ 26Gy", "Mean<26gy"],
    "Dmax <= 107%": ["Maximum < 107 % of prescription"],
    "D50% >= 60 Gy": ["Dmedian > 60 Gy"],
    "EUD(8) <= 23 Gy": ["gEUD(a = 8) < 23 Gy", "eud8≤23Gy"],
    "EUD(-10) >= 60 Gy": ["EUD(\u221210) > 60 Gy"],
}


@pytest.mark.parametrize(("line", "others"), SPELLINGS.items())
def test_lines_are_read_as_people_type_them(line, others):
    assert {str(read_criterion(text)) for text in (line, *others)} == {line}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("V50 < 25", "ambiguous: give the volume 25 a unit"),
        ("D95 >= 95", "ambiguous: give the dose 95 a unit"),
        ("V95 >= 98%", "ambiguous: give the dose 95 a unit"),
        ("D0.03 <= 45 Gy", "ambiguous: give the volume 0.03 a unit"),
        ("D0,03cc <= 45 Gy", "decimal point"),
        ("D95% = 76 Gy", "ambiguous: write <="),
        ("70 Gy < Dmean < 80 Gy", "more than one comparison"),
        ("D120% >= 76 Gy", "at most 100%"),
        ("Dmax <= -5 Gy", "impossible"),
        ("V0Gy <= 50%", "impossible"),
        ("V50Gy <= 25 Gy", "a dose stands where a volume belongs"),
        ("D95% >= 7 6 Gy", "is no unit"),
        ("EUD <= 23 Gy", "needs its exponent"),
        ("EUD(0) <= 23 Gy", "exponent must be"),
        ("EUD(8) >= 23 Gy", "can be a goal, but no limit"),
        ("Dmin <= 5 Gy", "can be a goal, but no limit"),
        ("spare it", "not a criterion"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(line, cause):
    with pytest.raises(InputError, match=cause) as error:
        Goal(limits=[line])
    assert repr(line) in str(error.value)


def ladder(**fields):
    """Ten voxels of 2 cc, which one column gives 10, 20, ..., 100 Gy."""
    part = Structure(np.arange(10), **{"volume_cc": 20} | fields)
    return Case.from_matrix(np.arange(10.0, 101, 10)[:, None], [0], {"T": part})


@pytest.mark.parametrize(
    ("goal", "case", "cause"),
    [
        (Goal(1, goals=["D2cc <= 5 Gy"]), {"volume_cc": None}, "does not know"),
        (Goal(1, goals=["D21cc <= 5 Gy"]), {}, "has only 20 cc"),
        (Goal(1, goals=["Dmax <= 107%"]), {}, "give prescribed_dose"),
        (Goal(max_dose=70, limits=["D95% >= 76 Gy"]), {}, "max_dose = 70 cannot both hold"),
        (Goal(limits=["D95% >= 76 Gy", "V70Gy <= 90%"]), {}, "cannot both hold"),
        (Goal(limits=["D95% >= 76 Gy"]), {"outside": 0.1}, "outside the dose matrix"),
    ],
)
def test_a_line_that_does_not_fit_its_structure_is_refused(goal, case, cause):
    with pytest.raises(InputError, match=f"structure 'T'.*{cause}"):
        Prescription({"T": goal}).check(ladder(**case))


@pytest.mark.parametrize(
    ("line", "value", "met"),
    [
        ("D90% >= 20 Gy", 20, True),
        ("D91% >= 20 Gy", 10, False),
        ("D20% <= 80 Gy", 90, False),
        ("D21% <= 80 Gy", 80, True),
        ("D4cc <= 180%", 180, True),
        ("V75Gy <= 30%", 30, True),
        ("V75Gy <= 5 cc", 6, False),
        ("V80Gy <= 20%", 20, True),  # the voxel at 80 Gy is within the tolerance
        ("V100% >= 60%", 60, True),
        ("Dmean <= 54 Gy", 55, False),
        ("Dmin >= 10 Gy", 10, True),
        ("EUD(2) <= 63 Gy", 3850**0.5, True),
    ],
)
def test_the_scorecard_and_the_audit_agree_with_a_count_by_hand(line, value, met):
    case, x = ladder(), np.ones(1)
    prescription = Prescription({"T": Goal(min_mean_dose=1, limits=line)}, prescribed_dose=50)
    (score,) = scorecard(case, prescription, x)
    assert (score.value, score.met) == (pytest.approx(value), met)
    assert audit(case, prescription, x).feasible == met


def test_a_line_is_judged_in_every_scenario_and_must_hold_there_if_robust():
    case = small_case(scenarios=[small_case().dose * 0.9, small_case().dose * 1.2])
    for robust in None, "worst":
        goal = Goal(1, goals=["Dmin >= 48 Gy", "Dmax <= 61 Gy"], robust=robust)
        low, high = scorecard(case, Prescription({"PTV": goal}), np.array([50.0, 0, 0]))
        assert (low.value, low.worst_value, high.worst_value) == pytest.approx((50, 45, 60))
        assert (low.met, low.met_in_all_scenarios, high.met) == (not robust, False, True)


def test_lines_without_a_choice_of_voxels_are_convex():
    lines = ["D1cc <= 90 Gy", "D100% >= 5 Gy", "Dmean <= 60 Gy", "EUD(8) <= 80 Gy", "V95Gy <= 100%"]
    goal = convex_form(ladder(), Prescription({"T": Goal(limits=lines)})).structures["T"]
    assert (goal.min_dose, goal.max_dose, goal.max_mean_dose, goal.limits) == (5, 90, 60, ())
    assert [(each.exponent, each.dose) for each in goal.max_eud] == [(8, 80)]


def test_a_dose_volume_limit_is_restricted_relaxed_or_refused():
    case = ladder()
    given = Prescription({"T": Goal(5, 100, limits=["V60Gy <= 20%", "D70% >= 25 Gy"])})
    hot, cold = map(str, dose_volume_limits(case, given))
    with pytest.raises(InputError, match="T: V60Gy <= 20% is a dose-volume limit"):
        convex_form(case, given)
    goal = restriction(case, given, {hot: [8, 9], cold: [0, 1, 2]}).structures["T"]
    assert goal.max_dose == pytest.approx([60] * 8 + [100] * 2) and goal.max_dose[0] < 60
    assert goal.min_dose == pytest.approx([5] * 3 + [25] * 7)
    with pytest.raises(InputError, match="more of the structure is exempt"):
        restriction(case, given, {hot: [7, 8, 9], cold: []})
    goal = relaxation(case, given).structures["T"]
    assert (goal.max_excess[0].mean, goal.max_shortfall[0].mean) == pytest.approx((8, 6))


def test_lines_survive_storage():
    given = Prescription({"T": Goal(limits=["d95>100%"], goals="V50<25%")}, prescribed_dose=70)
    read = prescription_from_dict(prescription_to_dict(given))
    goal = read.structures["T"]
    assert (goal.limits, goal.goals) == (("D95% >= 100%",), ("V50Gy <= 25%",))
    assert read.lines(ladder())[0].dose == 70


def test_the_phantom_knows_its_volumes():
    case = phantom_problem(voxels=20, gantry=[0]).case
    radii = Anatomy.random(np.random.default_rng(0)).target_radii
    ellipsoid = 4 / 3 * np.pi * radii.prod() / 1000
    assert case.structures["PTV"].volume_cc == pytest.approx(ellipsoid, rel=0.01)
    assert all(part.volume_cc for part in case.structures.values())
