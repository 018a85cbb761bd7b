"""Holds the checker against the one that was written from the manual."""

import beamtree
from tests.beamtree.checker import second_checker


def check_both_agree(folder):
    """The second judges each beam set alone, so its bound can be the higher one."""
    found, bound = beamtree.verify(folder), second_checker.check(folder)
    assert found.verified
    if found.proved_bound is not None:
        slack = 1e-6 * abs(found.proved_bound)
        assert found.proved_bound - slack <= bound <= (found.objective or bound) + slack
