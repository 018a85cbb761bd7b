"""A damaged file gives a clear error or a verdict, and never passes for a proof of more."""

import copy
import json
import random

import pytest

import beamtree
from beamtree import InputError, Limits
from beamtree.checker.proof_file import PROOF_FILE
from tests.beamtree.checker.runs import doctored_proof, proved, read_records, write_records
from tests.oracles import random_problem, with_prescription
from tests.solver.mixed_problems import enumerated, mixed_problem

pytestmark = pytest.mark.filterwarnings("error")

ODD = None, True, -1, 0, 1, 2.5, 10**30, 10**400, 1e308, float("nan"), "", "inf", "-inf", "f8:AAAA"
ODD += "i4://///w==", "x\x1b[2J", [], [[]], [-1], [10**9], [None], {}, {"at": [0], "values": [1]}


def places(data):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield data, key
        if isinstance(value, dict | list):
            yield from places(value)


def mutated(data, rng):
    data = copy.deepcopy(data)
    holder, key = rng.choice(list(places(data)))
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = copy.deepcopy(rng.choice(ODD))
    return data


def outcome(folder):
    try:
        found = beamtree.verify(folder)
    except InputError as error:
        assert str(folder) in str(error) and len(str(error)) < 600
        return "damaged"
    return "verified" if found else "refused"


@pytest.fixture
def run(tmp_path):
    problem = with_prescription(random_problem(15), max_intensity=100)
    options = {"cuts": ["beam-dose"], "branching": "sector", "tighten": False}
    proved(problem, tmp_path, Limits(nodes=4), bounding="ascent", **options)
    return tmp_path


@pytest.mark.slow
def test_any_changed_byte_or_lost_end_is_damage(run):
    whole, rng = (run / PROOF_FILE).read_bytes(), random.Random(0)
    versions = [whole[:end] for end in (0, 1, 10, len(whole) // 2, len(whole) - 1)]
    versions += [b"not a proof", whole[: whole.rindex(b"\x1f\x8b\x08")]]
    for at in rng.sample(range(10, len(whole) - 100), 60):
        versions.append(whole[:at] + bytes([whole[at] ^ 1 << rng.randrange(8)]) + whole[at + 1 :])
    for version in versions:
        (run / PROOF_FILE).write_bytes(version)
        assert outcome(run) == "damaged"


@pytest.mark.slow
def test_odd_values_in_the_proof(run):
    records, rng, seen = read_records(run), random.Random(1), set()
    kinds = sorted({record["type"] for record in records})
    for kind in kinds * 25:
        at = rng.choice([at for at, record in enumerate(records) if record["type"] == kind])
        write_records(run, [*records[:at], mutated(records[at], rng), *records[at + 1 :]])
        seen.add(outcome(run))
    assert seen == {"damaged", "refused", "verified"}


@pytest.mark.slow
def test_odd_values_in_the_result(run):
    data, rng, seen = json.loads((run / "result.json").read_text()), random.Random(2), set()
    del data["statistics"], data["versions"]
    for _ in range(150):
        (run / "result.json").write_text(json.dumps(mutated(data, rng)))
        seen.add(outcome(run))
    assert seen == {"damaged", "refused", "verified"}


@pytest.mark.slow
def test_no_odd_value_proves_a_false_bound(tmp_path):
    """The run missed the optimum, as its best beam was forbidden. Its result now hides that."""
    best, beams = enumerated(0).ranking()[0]
    problem = beamtree.Problem(**vars(mixed_problem(0)) | {"forbid": [beams[0] + 1]})
    assert proved(problem, tmp_path).bound > best
    data = json.loads((tmp_path / "result.json").read_text())
    data["settings"]["problem"]["forbid"] = []
    (tmp_path / "result.json").write_text(json.dumps(data))
    records, rng = read_records(tmp_path), random.Random(3)
    for _ in range(150):
        write_records(tmp_path, mutated(records, rng))
        assert outcome(tmp_path) != "verified" or beamtree.verify(tmp_path).assumptions


def test_a_newer_format_is_refused(run):
    with doctored_proof(run) as records:
        records[0]["format"] = 3
    with pytest.raises(InputError, match="format 3, newer than"):
        beamtree.verify(run)
