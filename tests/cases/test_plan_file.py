import re

import numpy as np
import pytest

from beamtree.cases.case import Structure
from beamtree.cases.case_file import write_case
from beamtree.cases.errors import InputError
from beamtree.cases.plan_file import read_plan
from beamtree.cases.plan_settings import NeighborSet, PlanSettings
from beamtree.cases.prescription_data import prescription_to_dict
from tests.cases.small import damaged, small_case

PLAN = """\
format = 1
case = "data/tiny.npz"  # it's beside this file
max_intensity = [35, 20]
max_beams = 2
neighbor = [3, 1]
neighbor_degrees = [17, 1]
neighbor_sets = [{ beams = [1, 2], limit = 1 }]
neighbor_mode = "prune"
close_cycle = true
eliminate = 2.5
keep_top = 4
elimination_mode = "seed"
sbrt = "auto"

[structures]
PTV = { min_dose = 50, max_dose = 60, underdose = { dose = 55, weight = 2 } }
"Rückenmark" = { weight = 0.5, hot_tails = [{ percent = 5, dose = 40 }] }
"""
SETTINGS = PlanSettings(
    2, (3, 1), (17, 1), (NeighborSet((1, 2), 1),), "prune", True, 2.5, 4, "seed", "auto"
)
PRESCRIPTION = {
    "format": 1,
    "max_intensity": [35, 20],
    "structures": {
        "PTV": {"min_dose": 50, "max_dose": 60, "underdose": {"dose": 55, "weight": 2}},
        "Rückenmark": {"weight": 0.5, "hot_tails": [{"percent": 5, "dose": 40}]},
    },
}


@pytest.fixture
def read(tmp_path):
    write_case(small_case(), tmp_path / "data" / "tiny.npz")

    def read(content):
        path = tmp_path / "plan.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_plan(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(PLAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        PLAN.replace("\n", "\r\n"),
        PLAN.replace("\n", "\r"),
        PLAN.replace(" ", "\u00a0"),
        PLAN.replace("data/", "data\\"),
        PLAN.replace("data/", "data\\\\"),
        PLAN.replace("data/", ".\\data\\"),
        PLAN.replace('"data/tiny.npz"', "'data\\tiny.npz'"),
        PLAN.replace("PTV", '" ptv\u00a0"').replace("Rü", "RU\u0308"),
        PLAN.replace("50", '"50 Gy"').replace("60", '"6000cGy"').replace("2.5", '"2.5 %"'),
        PLAN.replace('"prune"', '"Prune "').replace("max_beams = 2", 'max_beams = "2"'),
    ],
    ids=lambda _: "",
)
def test_files_as_people_save_them(read, content):
    plan = read(content)
    assert prescription_to_dict(plan.prescription) == PRESCRIPTION
    assert plan.settings == SETTINGS
    assert plan.case_path.name == "tiny.npz"


def test_the_least_plan(read):
    plan = read('case = "data/tiny.npz"\nstructures.PTV.min_dose = 1')
    assert (plan.prescription.max_intensity, plan.settings) == (None, PlanSettings())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nnovel = 1", "newer"),
        ("max_beams", "maxbeams", "did you mean 'max_beams'"),
        ("min_dose", "min_dos", "structure 'PTV': unknown key 'min_dos'; did you mean 'min_dose'"),
        ("PTV", "PTV1", "did you mean 'PTV'"),
        ('"Rückenmark"', "ptv", "listed twice"),
        ("50", '"50,5"', "ambiguous"),
        ("50", '"95 %"', "must be a number"),
        ("50", "50 Gy", "line 16"),
        ("50", "true", "must be a number"),
        ("50", "9" * 400, "too large"),
        ("50", "70", "above max_dose"),
        ("dose = 55, ", "", "underdose: the key 'dose' is missing"),
        ("max_beams = 2", "max_beams = 0", "at least 1"),
        ("[1, 2]", "[0, 1]", "at least 1"),
        ("[1, 2]", "[1, 3]", "beams are 1 to 2"),
        ("[3, 1]", "3", "[S, T]"),
        ("2.5", "101", "at most 100"),
        ("2.5", '"unusd"', "did you mean 'unused'"),
        ("[35, 20]", "[35]", "for 2 beams"),
        ("[structures]", "[structures]\nmax_beams = 3", "above the line [structures]"),
        ("tiny", "none", "none.npz: no such file"),
        ("data/", "C:\\Users\\", "Windows drive"),
        ('"prune"', "“prune”", "straight quotes"),
        ("2.5", "[" * 10_000, "nesting"),
        ("keep_top", "a." * 10_000 + "a", "nesting"),
        ("2.5", " " * 2**22, "too many bytes"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_plan_names_itself_and_the_cause(read, old, new, message):
    with pytest.raises(InputError, match=f"plan.toml: .*{re.escape(message)}"):
        read(PLAN.replace(old, new))


@pytest.mark.parametrize(
    ("structures", "message"),
    [({"ptv": [0], "Ptv": [1]}, "ambiguous"), ({"PTV": [], "Body": [0]}, "is empty")],
)
def test_names_that_do_not_fit_the_case(read, tmp_path, structures, message):
    case = small_case(structures={name: Structure(rows) for name, rows in structures.items()})
    write_case(case, tmp_path / "other.npz")
    with pytest.raises(InputError, match=message):
        read('case = "other.npz"\nstructures.PTV.min_dose = 1')


@pytest.mark.slow
def test_fuzzed_plans_give_only_input_errors(read):
    rng = np.random.default_rng(0)
    contents = [damaged(PLAN.encode(code), rng) for code in ("utf-8", "utf-16") * 250]
    wrong = ["nan", "-inf", "-1", '""', "[]", "[[1], 2]", "{}", "{a = 1}", "2020-01-01", "true"]
    for value in re.finditer(r'(?<== )(?=("[^"]*"|\[[^]]*]|{[^}]*}|[\w.]+))', PLAN):
        contents += [PLAN[: value.start(1)] + item + PLAN[value.end(1) :] for item in wrong]
    messages = []
    for content in contents:
        try:
            read(content)
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > len(contents) / 2
    assert all("plan.toml: " in message for message in messages)
