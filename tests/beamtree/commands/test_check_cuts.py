import pytest

from beamtree.cli import main

CHECK = ["check-cuts", "--phantom-voxels=60", "--phantom-beamlet-size=25", "--phantom-beams=8"]


@pytest.mark.parametrize(
    "flags", ["--cuts linking", "--cuts linking --sbrt 1", "--separator target-cover --max-beams 3"]
)
def test_a_valid_family_is_proved(flags, capsys):
    assert main([*CHECK, *flags.split()]) == 0
    assert capsys.readouterr().out.startswith("No counterexample.\n")


def test_neighbor_cuts_are_refuted(capsys):
    assert main([*CHECK, "--cuts", "neighbor", "--neighbor", "2,1"]) == 1
    assert "violation  1\n" in capsys.readouterr().out


def test_a_users_family_is_found_by_name_and_its_text_stays_text(tmp_path, capsys):
    plugin = tmp_path / "mine.py"
    plugin.write_text(
        "from beamtree import Cut\n"
        "def never_first(node):\n"
        "    yield Cut({0: 1}, upper=0, valid=True, name='[red]\\x1b')\n"
    )
    assert main([*CHECK, "--plugin", str(plugin), "--separator", "never_first"]) == 1
    out = capsys.readouterr().out
    assert "'[red]\\x1b'" in out
    assert "beams      1, " in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cuts target-cover", "separators"),
        ("--cuts linking --time-limit 0", "above 0"),
        ("--separator beam-dose --nodes -1", "above 0"),
    ],
)
def test_bad_input_exits_with_2(flags, message, capsys):
    assert main([*CHECK, *flags.split()]) == 2
    assert message in capsys.readouterr().err
