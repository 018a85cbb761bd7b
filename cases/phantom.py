"""The default case: a liver phantom with the structures, beams and prescription of the paper.

Yarmand and Craft, "Two Effective Heuristics for Beam Angle Optimization in Radiation Therapy".
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from beamtree.cases import checks
from beamtree.cases.anatomy import Anatomy
from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case, Structure
from beamtree.cases.errors import InputError
from beamtree.cases.limits import MAX_BEAMS, MAX_ENTRIES, check_size
from beamtree.cases.pencil_beam import Beam
from beamtree.cases.prescription import Goal, Penalty, Prescription

_PAPER_VOXELS = {"PTV": 5086, "Body": 990, "Chest wall": 1893, "Cord": 42, "Liver": 743}
_PAPER_GANTRY = np.r_[0:6, 15:43] * (360 / 43)  # 34 beams, with a wide gap after the sixth
_MARGIN = 2.0  # mm of field around the tumour
_FEWEST_VOXELS = 20
_FINEST_BEAMLET = 2.0  # mm


def liver_phantom(
    seed: int = 0,
    voxels: int = 1300,
    beamlet_size: float = 15.0,
    gantry: ArrayLike | None = None,
    couch: ArrayLike | None = None,
) -> Case:
    """A synthetic liver case. The seed sets the tumour's place and size, and the voxels.

    `beamlet_size` is in mm. The angles are in degrees, by default the paper's 34 coplanar beams.
    """
    rng = np.random.default_rng(checks.whole(seed, "seed", lowest=0))
    voxels = checks.whole(voxels, "voxels", lowest=_FEWEST_VOXELS)
    size = checks.real(beamlet_size, "beamlet_size", lowest=_FINEST_BEAMLET)
    gantry, couch = _angles(gantry, couch)
    anatomy = Anatomy.random(rng)
    beams = [Beam(*angles) for angles in zip(gantry, couch, strict=True)]
    outline = _outline(anatomy, size)
    fields = [beam.beamlets_through(outline, size) for beam in beams]
    widths = [len(field) for field in fields]
    check_size("voxels × beamlets in the phantom", voxels * sum(widths), MAX_ENTRIES)
    counts = _voxel_counts(voxels)
    points = np.concatenate([anatomy.sample(name, n, rng) for name, n in counts.items()])
    rows = np.split(np.arange(voxels), np.cumsum(list(counts.values()))[:-1])
    doses = (b.dose(f, size, points, anatomy.depth) for b, f in zip(beams, fields, strict=True))
    return Case(
        sparse.hstack(list(doses), format="csc").astype(np.float64, copy=False),
        np.repeat(np.arange(len(beams)), widths),
        gantry,
        couch,
        {
            name: Structure(own, volume_cc=anatomy.volume_cc(name))
            for name, own in zip(counts, rows, strict=True)
        },
        beamlet_position=np.concatenate(fields),
        voxel_position=points,
        name="liver-phantom",
        modality="photons",
    )


def liver_prescription(squared: bool = False) -> Prescription:
    """The paper's limits and weights, with M = 35; or squared penalties alone, with no M."""
    if squared:
        organs = {"Body": (30, 100), "Chest wall": (20, 300), "Cord": (25, 300), "Liver": (25, 100)}
        spared = {name: Goal(squared_overdose=Penalty(*term)) for name, term in organs.items()}
        return Prescription({"PTV": Goal(squared_deviation=Penalty(50, 1000)), **spared})
    goals = {
        "PTV": Goal(min_dose=50, max_dose=60),
        "Body": Goal(max_dose=60),
        "Chest wall": Goal(max_dose=60, weight=0.99),
        "Cord": Goal(max_dose=45),
        "Liver": Goal(max_dose=60, weight=0.01),
    }
    return Prescription(goals, max_intensity=35)


def _angles(gantry: ArrayLike | None, couch: ArrayLike | None) -> tuple[Floats, Floats]:
    gantry = checks.reals(_PAPER_GANTRY if gantry is None else gantry, "gantry", lowest=-math.inf)
    if not len(gantry):
        raise InputError("the phantom needs at least one gantry angle")
    check_size("beams", len(gantry), MAX_BEAMS)
    couch = np.zeros(len(gantry)) if couch is None else couch
    couch = checks.reals(couch, "couch", lowest=-math.inf)
    checks.check_length(couch, "couch", len(gantry), "beams")
    return gantry, couch


def _outline(anatomy: Anatomy, size: float) -> Floats:
    """Points round the tumour, close enough together to fall in every beamlet that crosses it."""
    return anatomy.target_surface(max(1000, round(100_000 / size**2)), _MARGIN)


def _voxel_counts(total: int) -> dict[str, int]:
    """The paper's proportions, with no structure empty. The target takes the rounding."""
    scale = total / sum(_PAPER_VOXELS.values())
    counts = {name: max(1, round(count * scale)) for name, count in _PAPER_VOXELS.items()}
    counts["PTV"] += total - sum(counts.values())
    return counts
