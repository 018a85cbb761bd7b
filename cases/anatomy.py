"""The liver phantom's shapes, in mm: x to the patient's left, y to the back, z to the head."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beamtree.cases.arrays import Floats, Mask

_TRUNK = np.array([185.0, 135.0, 300.0])  # half sizes of an elliptic cylinder of water
_SLAB = 40.0  # body, wall and cord are contoured this far above and below the target
_WALL_DEPTHS = (15.0, 35.0)
_CORD_Y, _CORD_RADIUS = 85.0, 6.0
_LIVER_CENTRE, _LIVER_RADII = np.array([-55.0, -20.0, -25.0]), np.array([90.0, 75.0, 75.0])
_TARGET_CENTRE, _TARGET_RADII = np.array([-62.0, -15.0, 0.0]), np.array([36.0, 33.0, 28.0])

_LATTICE_POINTS = 20_000
_LATTICE_STEPS = 1.2207440846 ** -np.arange(1, 4)  # Roberts's sequence, which fills a cube evenly


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A trunk with a tumour in its liver. Points are given from the tumour's centre."""

    target_centre: Floats  # from the trunk's centre
    target_radii: Floats

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Anatomy":
        return cls(_TARGET_CENTRE + rng.uniform(-8, 8, 3), _TARGET_RADII + rng.uniform(-2, 2, 3))

    def sample(self, structure: str, count: int, rng: np.random.Generator) -> Floats:
        """Points spread uniformly over one structure. No two structures overlap."""
        inside, centre, half_size = self._regions()[structure]
        points = np.empty((0, 3))
        while len(points) < count:
            tried = centre + half_size * rng.uniform(-1, 1, (4 * count, 3))
            points = np.concatenate([points, tried[inside(tried)]])
        return points[:count] - self.target_centre

    def volume_cc(self, structure: str) -> float:
        """To three digits, from the part of a lattice in its box that lies inside it."""
        inside, centre, half_size = self._regions()[structure]
        lattice = np.arange(_LATTICE_POINTS)[:, None] * _LATTICE_STEPS % 1
        share = inside(centre + half_size * (2 * lattice - 1)).mean()
        return float(f"{share * np.prod(2 * half_size) / 1000:.3g}")

    def target_surface(self, count: int, margin: float) -> Floats:
        """Points spread over a surface `margin` outside the tumour, on a Fibonacci spiral."""
        z = np.linspace(-1, 1, count)
        turn, ring = np.arange(count) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - z**2)
        sphere = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z])
        return sphere * (self.target_radii + margin)

    def depth(self, points: Floats, source: Floats) -> Floats:
        """The path through the trunk from a source to each point inside it."""
        rays = source - points
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        start, step = (points + self.target_centre) / _TRUNK, rays / _TRUNK
        # In these units the side is the unit circle: solve |start + t·step|² = 1 for t.
        a = (step[:, :2] ** 2).sum(axis=1)
        b = (start[:, :2] * step[:, :2]).sum(axis=1)
        c = (start[:, :2] ** 2).sum(axis=1) - 1
        with np.errstate(divide="ignore"):
            to_side = -c / (b + np.sqrt(b**2 - a * c))
            to_end = (1 - start[:, 2] * np.sign(step[:, 2])) / np.abs(step[:, 2])
        depths: Floats = np.minimum(to_side, to_end)
        return depths

    def _regions(self) -> dict[str, tuple[Callable[[Floats], Mask], Floats, Floats]]:
        """Each structure's test, and the centre and half size of a box around it."""
        level = self.target_centre[2]
        slab = np.array([0, 0, level]), np.array([*_TRUNK[:2], _SLAB])
        cord = np.array([0, _CORD_Y, level]), np.array([_CORD_RADIUS, _CORD_RADIUS, _SLAB])
        return {
            "PTV": (self._in_target, self.target_centre, self.target_radii),
            "Body": (self._in_body, *slab),
            "Chest wall": (_in_wall, *slab),
            "Cord": (_in_cord, *cord),
            "Liver": (self._in_liver, _LIVER_CENTRE, _LIVER_RADII),
        }

    def _in_target(self, points: Floats) -> Mask:
        return _within(points - self.target_centre, self.target_radii)

    def _in_liver(self, points: Floats) -> Mask:
        organ = _within(points - _LIVER_CENTRE, _LIVER_RADII)
        return organ & ~self._in_target(points) & ~_in_wall(points)

    def _in_body(self, points: Floats) -> Mask:
        other = self._in_target(points) | self._in_liver(points) | _in_wall(points)
        return _under_skin(points, 0.0) & ~other & ~_in_cord(points)


def _within(offsets: Floats, radii: Floats | float) -> Mask:
    inside: Mask = ((offsets / radii) ** 2).sum(axis=1) < 1
    return inside


def _under_skin(points: Floats, depth: float) -> Mask:
    return _within(points[:, :2], _TRUNK[:2] - depth)


def _in_wall(points: Floats) -> Mask:
    outer, inner = _WALL_DEPTHS
    return _under_skin(points, outer) & ~_under_skin(points, inner) & (points[:, 0] < 0)


def _in_cord(points: Floats) -> Mask:
    return _within(points[:, :2] - [0, _CORD_Y], _CORD_RADIUS)
