import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from beamtree import (
    Cut,
    InputError,
    Limits,
    NeighborSet,
    load_problem,
    load_result,
    read_trace,
    solve,
    write_case,
)
from beamtree.store.result_file import json_text, result_to_json
from tests.beamtree.store.folders import contents
from tests.beamtree.tiny import one_worker, tiny

FEW = Limits(nodes=4)


@pytest.mark.parametrize("rules", [{"keep_top": 8, "require": [5]}, {"sbrt": "auto"}])
def test_a_run_on_the_phantom_loads_from_its_folder_alone(rules, tmp_path):
    problem = tiny(5, neighbor_sets=[NeighborSet((1, 2), 1)], **rules)
    result = solve(problem, one_worker(top=2), Limits(nodes=30), out=tmp_path / "run")
    loaded = load_result((tmp_path / "run").rename(tmp_path / "moved"))
    assert json_text(result_to_json(loaded)) == json_text(result_to_json(result))
    assert (loaded.strategy, loaded.limits) == (result.strategy, result.limits)
    assert (loaded.statistics, loaded.set_up) == (result.statistics, result.set_up)
    assert loaded.problem.neighbor_sets == problem.neighbor_sets
    assert loaded.problem.case.name == problem.case.name
    np.testing.assert_allclose(loaded.plans[1].dose, result.plans[1].dose)
    assert np.array_equal(np.load(tmp_path / "moved/plan.npz")["intensity"], result.plan.intensity)
    assert read_trace(tmp_path / "moved").by_fate == result.statistics.by_fate


def test_stored_settings_repeat_the_run_after_a_move(project, tmp_path):
    cut = Cut({0: 1, 6: 1}, upper=1, valid=False, name="opposed")
    strategy = one_worker(branching="first-free", plugin_files=[project / "rules.py"], cuts=[cut])
    first = solve(load_problem(project / "plan.toml", 3), strategy, FEW, out=project / "run")
    assert not (project / "run/stored-case.npz").exists()
    loaded = load_result(project.rename(tmp_path / "moved") / "run")
    again = solve(loaded.problem, loaded.strategy, loaded.limits)
    assert (again.bound, again.restrictions) == (first.bound, ("opposed",))
    assert again.statistics.plugins["first_free"].calls


def test_the_case_is_found_by_its_absolute_path_and_must_be_unchanged(project, tmp_path):
    problem = load_problem(project / "plan.toml", 3)
    assert replace(problem, max_beams=2).case_path == project / "case.npz"
    assert replace(problem, case=tiny().case).case_path is None
    solve(problem, one_worker(), FEW, out=project / "run")
    moved = shutil.move(project / "run", tmp_path)
    assert load_result(moved).problem.case_path == project / "case.npz"
    write_case(tiny(seed=1).case, project / "case.npz")
    with pytest.raises(InputError, match="has changed"):
        load_result(moved)
    (project / "case.npz").unlink()
    with pytest.raises(InputError, match="is missing"):
        load_result(moved)
    assert load_result(moved, problem.case).nodes == 4


def test_a_plugin_given_as_an_object_is_not_silently_dropped(tmp_path):
    solve(tiny(), one_worker(heuristics=[lambda node: None]), FEW, out=tmp_path)
    loaded = load_result(tmp_path)
    with pytest.raises(InputError, match="given as a Python object"):
        solve(loaded.problem, loaded.strategy)


def test_an_earlier_run_goes_only_with_force_and_good_input(tmp_path):
    solve(tiny(), one_worker(), out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--force"):
        solve(tiny(), out=tmp_path)
    with pytest.raises(InputError, match="keeps no beam"):
        solve(tiny(eliminate=99), out=tmp_path, force=True)
    assert solve(tiny(), one_worker(cuts=[lambda _: 1 / 0]), out=tmp_path, force=True).error
    assert contents(tmp_path) == before
    solve(tiny(1), one_worker(), out=tmp_path, force=True)
    assert load_result(tmp_path).status == "infeasible"
    assert not (tmp_path / "plan.npz").exists()


def test_a_folder_in_use_is_refused(tmp_path):
    def intrude(node):
        solve(tiny(), out=tmp_path, force=True)

    assert (
        "another run is using"
        in solve(tiny(), one_worker(heuristics=[intrude]), out=tmp_path).error
    )


def test_a_newer_or_damaged_result_is_refused(tmp_path):
    solve(tiny(), one_worker(), FEW, out=tmp_path)
    path = tmp_path / "result.json"
    data = json.loads(path.read_text())
    for text, cause in [
        (json.dumps(data | {"format": 2}), "newer"),
        (json.dumps(data | {"plans": 3}), "damaged"),
        (json.dumps(data)[:200], "damaged"),
        ("[]", "damaged"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=f"result.json: .*{cause}"):
            load_result(tmp_path)
