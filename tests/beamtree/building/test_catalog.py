import json

import pytest

from beamtree import Branch, InputError, Strategy, solve
from beamtree.building.catalog import Catalog
from beamtree.cli import main
from tests.beamtree.tiny import FLAGS, best, lp_value, one_worker, tiny

RULES = """
from beamtree import Fix
def ban(node, beams=()):
    return [Fix(beam - 1, 0) for beam in beams]
ban.valid = False
"""


def test_a_name_may_carry_parameters(tmp_path, capfd):
    (tmp_path / "rules.py").write_text(RULES)
    first, second = solve(tiny(), one_worker()).beams[:2]
    names = [f"ban(beams=[{first}, {second}])", "ban(beams=(12,))"]
    flags = ["--plugin", str(tmp_path / "rules.py"), "--propagators", ",".join(names), "--json"]
    main(["solve", *FLAGS, "--max-beams", "3", "--branching", "strong(width=2)", *flags])
    result = json.loads(capfd.readouterr().out)
    assert result["objective"] == pytest.approx(best({first, second, 12}.isdisjoint), rel=2e-4)
    assert result["restrictions"] == sorted(names)
    assert Catalog(Strategy(branching="strong(width=2)")).all("branching")[0].width == 2


@pytest.mark.parametrize(
    "name, cause",
    [
        ("strong(depth=2)", "unexpected keyword argument 'depth'"),
        ("strong(2)", "KEY=VALUE"),
        ("strong(width=2", "KEY=VALUE"),
        ("strong(width=len('ab'))", "KEY=VALUE"),
        ("strng(width=2)", "strong"),
    ],
)
def test_bad_parameters_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        Catalog(Strategy(branching=name)).check()


def test_a_class_is_made_once_for_a_run():
    class Counted:
        made = 0

        def __init__(self):
            Counted.made += 1

        def __call__(self, node):
            return Branch.on(node.free[0])

    solve(tiny(keep_top=8, elimination_mode="seed"), one_worker(branching=Counted))
    assert Counted.made == 1


def test_plugins_with_one_name_keep_their_own_statistics():
    strategy = one_worker(separators=[lambda node: []], heuristics=[lambda n: [], lambda n: []])
    rows = solve(tiny(), strategy).statistics.plugins
    kinds = {name: row.kind for name, row in rows.items() if "lambda" in name and row.calls}
    assert sorted(kinds.values()) == ["heuristic", "heuristic", "separator"]


def test_the_flag_for_max_intensity_overrides_the_prescription(capfd):
    for text, most in ("60", 60), ("none", None):
        main(["solve", *FLAGS, "--max-beams", "12", "--max-intensity", text, "--json"])
        found = json.loads(capfd.readouterr().out)["objective"]
        assert found == pytest.approx(lp_value(range(1, 13), most), rel=2e-4)
    assert main(["solve", *FLAGS, "--max-intensity", "0"]) == 2
    assert "--max-intensity takes a number above 0" in capfd.readouterr().err
