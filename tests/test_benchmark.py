"""The benchmark's one run, its kept figures and its check of the objectives."""

import subprocess
import sys
from pathlib import Path

import pytest

from beamtree import instances

SCRIPTS = Path(__file__).resolve().parents[1] / "scripts"
PROGRAM = """
import sys
from pathlib import Path
from benchmarking.report import disagreements, markdown
from benchmarking.runs import Runs
from benchmarking.works import GROUPS

(work,) = GROUPS["easy"] = [w for w in GROUPS["easy"] if w.case == "lung-linear-2"]
Runs(Path(sys.argv[1]), [], repeats=1).measure(work, "beamtree")
runs = Runs(Path(sys.argv[1]), [])
runs.measure(work, "beamtree")
print(markdown(["easy"], runs))
runs.kept_run(work, "beamtree")["objective"] *= 0.99
print(disagreements(["easy"], runs))
"""


@pytest.mark.slow
def test_a_run_is_measured_once_and_held_against_the_known_optimum(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path]
    done = subprocess.run(command, cwd=SCRIPTS, capture_output=True, text=True, check=True)
    assert done.stderr.count("optimal in") == 1
    (optimum,) = (each["optimum"] for each in instances() if each["name"] == "lung-linear-2")
    assert f"| {optimum:.6f} |" in done.stdout and "No result contradicts" in done.stdout
    assert done.stdout.endswith("['lung-linear-2, 4 beams']\n")
