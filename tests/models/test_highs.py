"""HiGHS fixes its number of threads at its first run, so each case has a process of its own."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PROGRAM = """
import highspy, numpy as np
from beamtree.bnb.limits import Clock
from beamtree.models.exact.highs import LpStatus, Simplex

def runs_with(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run() == highspy.HighsStatus.kOk

if {earlier}:
    assert runs_with({earlier})
simplex = Simplex(Clock())
simplex.load(np.array([-1.0]), np.zeros(1), np.array([3.0]))
assert simplex.run() is LpStatus.OPTIMAL and simplex.point().columns[0] == 3
assert simplex._highs.getOptionValue("threads")[1] == (0 if {earlier} else 1)
assert runs_with({earlier} or 2)
"""


@pytest.mark.parametrize("earlier", [0, 3])
def test_it_takes_one_thread_unless_the_caller_has_chosen_and_leaves_the_choice_open(
    earlier, pytestconfig
):
    command = [sys.executable, "-c", PROGRAM.format(earlier=earlier)]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
