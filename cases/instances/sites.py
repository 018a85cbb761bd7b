"""The six sites: how each draws an anatomy, its candidate beams and its two prescriptions.

Named instances rest on every number here, and on the order of the draws. Change none of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from random import Random

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.instances.patient import Patient
from beamtree.cases.instances.shapes import LONG, Ellipsoid, slab
from beamtree.cases.pencil_beam import Beam, beam_angles
from beamtree.cases.prescription import Goal, Penalty, Prescription

_BONE, _AIR = 1.5, 0.0
_LOWEST_ELEVATION = -20.0  # degrees; a beam from further down would pass through the shoulders
_TARGET_WEIGHT = 1000.0


class Draws:
    """Uniform numbers from `Random.random`, whose sequence Python keeps in all versions."""

    def __init__(self, site: str, seed: int) -> None:
        self._next = Random(int.from_bytes(f"{site} {seed}".encode(), "big")).random

    def number(self, low: float, high: float) -> float:
        return low + (high - low) * self._next()

    def vector(self, low: tuple[float, ...], high: tuple[float, ...]) -> Floats:
        return np.array([self.number(*ends) for ends in zip(low, high, strict=True)])

    def side(self) -> int:
        """1 for the patient's left, or -1."""
        return 1 if self._next() < 0.5 else -1


def _cylinder(x: float, y: float, across: float, deep: float | None = None) -> Ellipsoid:
    return Ellipsoid((x, y, 0), (across, deep or across, LONG))


def _liver(draw: Draws) -> Patient:
    width, depth = draw.vector((155, 110), (200, 145))
    liver = Ellipsoid((-0.35 * width, -0.12 * depth, 0), (0.52 * width, 0.6 * depth, 75), -20)
    centre = liver.centre + liver.radii * draw.vector((-0.5, -0.45, -0.3), (0.6, 0.45, 0.3))
    tumour = Ellipsoid(centre, draw.vector((22, 20, 20), (46, 36, 34)), draw.number(0, 180))
    level = slab(centre[2] - 50, centre[2] + 50)
    stomach = Ellipsoid((0.42 * width, -0.25 * depth, 0), draw.vector((28, 25, 45), (45, 40, 65)))
    kidney = Ellipsoid((-0.4 * width, 0.58 * depth, draw.number(-50, -15)), (28, 24, 50))
    organs = {
        "Liver": liver - tumour - kidney,
        "Kidney": kidney - tumour,
        "Stomach": stomach - tumour,
        "Cord": _cylinder(0, 0.65 * depth, 7) & level,
    }
    spine = _cylinder(0, 0.65 * depth - 12, 22)
    return Patient([_cylinder(0, 0, width, depth)], {"PTV": tumour}, organs, [(spine, _BONE)])


def _prostate(draw: Draws) -> Patient:
    width, depth = draw.vector((160, 100), (215, 140))
    gland = Ellipsoid(
        draw.vector((-6, -10, 0), (6, 20, 0)), draw.vector((18, 15, 16), (30, 24, 26))
    )
    (x, y, _), (_, deep, tall) = gland.centre, gland.radii
    vesicles = Ellipsoid((x, y + 0.7 * deep, 0.8 * tall), draw.vector((15, 6, 6), (34, 10, 14)))
    target = (gland | vesicles).grown(draw.number(5, 10))
    bore = draw.number(12, 21)
    rectum = _cylinder(x + draw.number(-8, 8), y + deep + bore, bore) & slab(-45, 50)
    filling = draw.vector((28, 24, 22), (48, 42, 42))
    bladder = Ellipsoid((x, y - 0.5 * deep - 0.55 * filling[1], 0.4 * tall + filling[2]), filling)
    apart, back = draw.number(80, 102), draw.number(-12, 12)
    left, right = (Ellipsoid((side * apart, y + back, 5), 24) for side in (1, -1))
    organs = {
        "Rectum": rectum - vesicles,
        "Bladder": bladder - gland,
        "Femoral heads": left | right,
    }
    bones = [(left, _BONE), (right, _BONE)]
    return Patient([_cylinder(0, 0, width, depth)], {"PTV": target}, organs, bones)


def _head_and_neck(draw: Draws) -> Patient:
    width, depth, side = draw.number(66, 82), draw.number(78, 98), draw.side()
    neck = _cylinder(0, 0, width, depth)
    centre = draw.vector((0, -38, -10), (24, -18, 20)) * (side, 1, 1)
    tumour = Ellipsoid(centre, draw.vector((14, 13, 15), (26, 21, 26)), draw.number(0, 180))
    near, far = (
        Ellipsoid(
            (own * 0.56 * width, draw.number(-6, 12), draw.number(-18, -4)),
            draw.vector((11, 18, 28), (16, 28, 42)),
            own * draw.number(0, 25),
        )
        for own in (side, -side)
    )
    inside, high_risk = neck.grown(-6), tumour.grown(7) | near
    targets = {
        "PTV70": tumour & inside,
        "PTV63": (high_risk & inside) - tumour,
        "PTV56": (far & inside) - high_risk,
    }
    spine = draw.number(0.28, 0.42) * depth
    glands = [Ellipsoid((own * (width - 15), 0, 28), (11, 17, 22)) for own in (1, -1)]
    organs = {
        "Cord": _cylinder(0, spine, 7) & slab(-65, 60),
        "Parotids": (glands[0] | glands[1]) - high_risk - far,
        "Oral cavity": Ellipsoid((0, 24 - depth, 22), (24, 18, 18)) - high_risk,
    }
    airway = _cylinder(-side * 4, -14, draw.number(6, 10), 6)
    tissues = [(_cylinder(0, spine - 6, 17), _BONE), (airway, _AIR), (tumour, 1.0)]
    return Patient([neck], targets, organs, tissues)


def _lung(draw: Draws) -> Patient:
    width, depth, side = draw.number(150, 195), draw.number(100, 135), draw.side()
    radii = (0.35 * width, 0.7 * depth, 115)
    own, other = (Ellipsoid((each * 0.49 * width, 0, 0), radii) for each in (side, -side))
    centre = own.centre + own.radii * draw.vector((-0.5, -0.55, -0.3), (0.4, 0.55, 0.4))
    tumour = Ellipsoid(centre, draw.vector((13, 13, 13), (32, 27, 28)), draw.number(0, 180))
    target, level = tumour.grown(draw.number(5, 9)), slab(centre[2] - 50, centre[2] + 50)
    heart = Ellipsoid((18, -0.33 * depth, -25), draw.vector((45, 38, 45), (60, 48, 60)), -30)
    organs = {
        "Lungs": (own | other) - tumour - heart,
        "Heart": heart - target,
        "Oesophagus": (_cylinder(draw.number(-8, 8), 0.22 * depth, 8) & level) - target,
        "Cord": _cylinder(0, 0.65 * depth, 7) & level,
    }
    density, spine = draw.number(0.18, 0.35), _cylinder(0, 0.65 * depth - 12, 21)
    tissues = [(own, density), (other, density), (heart, 1.0), (tumour, 1.0), (spine, _BONE)]
    return Patient([_cylinder(0, 0, width, depth)], {"PTV": target}, organs, tissues)


def _c_shape(draw: Draws) -> Patient:
    width, depth = draw.vector((120, 95), (170, 130))
    x, y = draw.vector((-40, -25), (40, 25))
    core, gap, thickness = draw.vector((7, 5, 14), (14, 10, 26))
    outer, half_length = core + gap + thickness, draw.number(18, 34)
    facing = draw.number(0, 360)
    toward = np.array([np.cos(np.radians(facing)), np.sin(np.radians(facing)), 0])
    mouth = (outer, draw.number(0.5, 1.0) * outer, LONG)
    opening = Ellipsoid(np.array([x, y, 0]) + outer * toward, mouth, facing)
    tube = (_cylinder(x, y, outer) & slab(-half_length, half_length)) - _cylinder(x, y, core + gap)
    organs = {"Core": _cylinder(x, y, core) & slab(-half_length - 10, half_length + 10)}
    return Patient([_cylinder(0, 0, width, depth)], {"PTV": tube - opening}, organs)


def _brain(draw: Draws) -> Patient:
    head = Ellipsoid((0, 0, 0), draw.vector((70, 88, 80), (82, 104, 92)))
    skull, brain = (Ellipsoid((0, 0, 0), head.radii - under) for under in (5, 12))
    centre = brain.radii * draw.vector((0.2, -0.45, -0.2), (0.5, 0.45, 0.35)) * (draw.side(), 1, 1)
    tumour = Ellipsoid(centre, draw.vector((15, 14, 14), (32, 25, 26)), draw.number(0, 180))
    stem = Ellipsoid((0, 12, -30), (13, 13, 36))
    chiasm = Ellipsoid((0, -24, -14), (14, 6, 5))
    eyes = [Ellipsoid((side * 30, 28 - head.radii[1], -22), 12) for side in (1, -1)]
    target = (tumour & brain) - (stem | chiasm).grown(3)
    organs = {"Brainstem": stem, "Chiasm": chiasm, "Eyes": (eyes[0] | eyes[1]) - target}
    neck = Ellipsoid((0, 15, -150), (55, 58, 130))
    return Patient([head, neck], {"PTV": target}, organs, [(skull, _BONE), (brain, 1.0)], body=head)


def _ring(count: int) -> list[Beam]:
    return [Beam(360 * place / count, 0.0) for place in range(count)]


def _dome(count: int) -> list[Beam]:
    """Beams spread evenly, on a Fibonacci spiral, from just below the axial plane to the vertex."""
    lowest, places = np.sin(np.radians(_LOWEST_ELEVATION)), np.arange(count)
    z = lowest + (1 - lowest) * (places + 0.5) / count
    turn, radius = places * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - z**2)
    angles = beam_angles(np.column_stack([radius * np.sin(turn), -radius * np.cos(turn), z]))
    return [Beam(gantry, couch) for gantry, couch in np.round(angles, 2).T]


@dataclass(frozen=True)
class Spared:
    """An organ's terms."""

    max_dose: float  # these two in the linear prescription
    mean_weight: float
    threshold: float  # and these in the squared one
    overdose_weight: float


@dataclass(frozen=True)
class Site:
    patient: Callable[[Draws], Patient]
    targets: Mapping[str, tuple[float, float]]  # the prescribed dose, and the highest allowed
    organs: Mapping[str, Spared]
    max_intensity: float
    beams: Callable[[int], list[Beam]] = _ring

    def linear(self) -> Prescription:
        """Hard limits and weighted mean doses, as in the paper."""
        goals = {name: Goal(*limits) for name, limits in self.targets.items()}
        for name, organ in self.organs.items():
            goals[name] = Goal(max_dose=organ.max_dose, weight=organ.mean_weight)
        return Prescription(goals, self.max_intensity)

    def squared(self) -> Prescription:
        """Squared penalties alone, with no bound on the intensities, as in matRad."""
        goals = {
            name: Goal(squared_deviation=Penalty(dose, _TARGET_WEIGHT))
            for name, (dose, _) in self.targets.items()
        }
        for name, organ in self.organs.items():
            goals[name] = Goal(squared_overdose=Penalty(organ.threshold, organ.overdose_weight))
        return Prescription(goals)


SITES = {
    "liver": Site(
        _liver,
        {"PTV": (50, 60)},
        {
            "Liver": Spared(60, 0.5, 15, 200),
            "Kidney": Spared(60, 0.15, 12, 100),
            "Stomach": Spared(54, 0.15, 15, 100),
            "Cord": Spared(40, 0.05, 15, 200),
            "Ring": Spared(60, 0.05, 35, 100),
            "Body": Spared(55, 0.3, 20, 100),
        },
        max_intensity=35,
    ),
    "prostate": Site(
        _prostate,
        {"PTV": (74, 84)},
        {
            "Rectum": Spared(84, 0.4, 45, 300),
            "Bladder": Spared(84, 0.25, 45, 200),
            "Femoral heads": Spared(55, 0.1, 25, 100),
            "Ring": Spared(84, 0.05, 55, 100),
            "Body": Spared(76, 0.3, 30, 100),
        },
        max_intensity=42,
    ),
    "head-neck": Site(
        _head_and_neck,
        {"PTV70": (70, 82), "PTV63": (63, 80), "PTV56": (56, 70)},
        {
            "Cord": Spared(48, 0.1, 30, 400),
            "Parotids": Spared(80, 0.4, 22, 200),
            "Oral cavity": Spared(80, 0.2, 30, 100),
            "Ring": Spared(82, 0.05, 50, 100),
            "Body": Spared(76, 0.3, 35, 100),
        },
        max_intensity=34,
    ),
    "lung": Site(
        _lung,
        {"PTV": (60, 72)},
        {
            "Lungs": Spared(72, 0.6, 12, 300),
            "Heart": Spared(68, 0.2, 15, 150),
            "Oesophagus": Spared(68, 0.1, 20, 100),
            "Cord": Spared(45, 0.05, 20, 200),
            "Ring": Spared(72, 0.05, 42, 100),
            "Body": Spared(66, 0.2, 25, 100),
        },
        max_intensity=32,
    ),
    "c-shape": Site(
        _c_shape,
        {"PTV": (50, 62)},
        {
            "Core": Spared(48, 0.5, 15, 300),
            "Ring": Spared(62, 0.1, 38, 100),
            "Body": Spared(58, 0.4, 22, 100),
        },
        max_intensity=40,
    ),
    "brain": Site(
        _brain,
        {"PTV": (60, 70)},
        {
            "Brainstem": Spared(60, 0.25, 25, 300),
            "Chiasm": Spared(58, 0.15, 20, 200),
            "Eyes": Spared(45, 0.1, 8, 200),
            "Ring": Spared(70, 0.1, 40, 100),
            "Body": Spared(62, 0.6, 15, 200),
        },
        max_intensity=32,
        beams=_dome,
    ),
}
