"""An instance goes wherever a plan file does."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import beamtree
from beamtree.cli import main
from beamtree.studies.study_file import read_study

NAME = "c-shape-linear-2"


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def run(words, code=0):
        assert main(words.split()) == code
        said = capfd.readouterr()
        return said.err if code == 2 else said.out

    return run


def test_the_list(cli):
    listed = json.loads(cli("instances --json"))["instances"]
    assert listed == beamtree.instances()
    assert len(listed) >= 30
    assert {each["tier"] for each in listed} == {"easy", "hard", "open"}
    assert len({(each["site"], each["terms"]) for each in beamtree.instances("easy")}) == 12
    assert all((each["optimum"] is None) == (each["tier"] == "open") for each in listed)
    text = cli("instances")
    assert all(each["name"] in text for each in listed)
    assert cli(f"instances {NAME}").count("easy") == 1
    assert "did you mean 'easy'" in cli("instances eazy", 2)


@pytest.mark.slow
def test_a_run_on_an_instance_is_resumed_verified_and_reported(cli):
    [stated] = (each for each in beamtree.instances() if each["name"] == NAME)
    main(f"solve --instance {NAME} --workers 1 --node-limit 3 --proof --out run --quiet".split())
    Path("run/stored-case.npz").unlink()
    assert "missing" in cli("resume run", 2)
    cli(f"resume run --instance {NAME} --quiet")
    assert beamtree.load_result("run").objective == pytest.approx(stated["optimum"], rel=1e-4)
    assert "is optimal" in cli(f"verify run --instance {NAME} --strict")
    assert "another case" in cli("verify run --instance lung-linear-1", 2)
    cli(f"report run --instance {NAME}")
    cli(f"solve --instance {NAME} --max-beams 7 --workers 1 --proof --out more --quiet")
    assert "differs from c-shape-linear-2 in max_beams" in cli(f"verify more --instance {NAME}", 2)
    assert "not made on the instance" in cli("report more --instance lung-linear-1", 2)
    assert "max_beams" in cli(f"compare run more --instance {NAME}")
    assert "meets every limit" in cli(f"evaluate --instance {NAME} run")


def test_other_commands_take_one_and_refuse_a_second_case(cli):
    assert "Core" in cli(f"info --instance {NAME}")
    assert "Ideal plan" in cli(f"ideal --instance {NAME} --quiet")
    assert "not both" in cli(f"solve plan.toml --instance {NAME}", 2)
    assert "take no instance" in cli(f"export --instance {NAME} --phantom-seed 1 --out a.mps", 2)


@pytest.mark.slow
def test_a_study_takes_names_and_tiers(tmp_path):
    def cases(text):
        (tmp_path / "study.toml").write_text(text)
        return [run.entry.settings["case"] for run in read_study(tmp_path / "study.toml")[1]]

    assert cases(f'case = ["EASY", "{NAME}"]') == [e["name"] for e in beamtree.instances("easy")]
    assert cases(f'instance = "{NAME}@9"') == [f"{NAME}@9"]
    assert cases(f'case = {{ name = "own", instance = "{NAME}" }}') == ["own"]
    with pytest.raises(beamtree.InputError, match=f"did you mean '{NAME}'"):
        cases('case = "c-shape-linaer-2"')


@pytest.mark.slow
def test_figures_is_an_attribute_of_the_package():
    subprocess.run([sys.executable, "-c", "import beamtree; beamtree.figures.dvh"], check=True)
