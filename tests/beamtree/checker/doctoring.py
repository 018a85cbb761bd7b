"""Doctors a stored run, and checks that it is refused."""

import re

import numpy as np

import beamtree


def check_refused(folder, pattern):
    found = beamtree.verify(folder)
    assert not found.verified and found.proved_bound is None
    assert re.search(pattern, found.failure), found.failure


def nodes(records, *fates):
    return [r for r in records if r["type"] == "node" and (not fates or r["fate"] in fates)]


def save_plans(folder, intensities):
    np.savez(folder / "plan.npz", format=1, intensity=intensities[0], intensities=intensities)
