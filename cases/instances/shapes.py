"""Solids to build anatomy from, in mm: x to the patient's left, y to the back, z to the head."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases.arrays import Floats, Mask

LONG = 1e5  # as a radius, it makes an ellipsoid a cylinder

# Multiples of these, modulo 1, fill a cube evenly. They are 1/g, 1/g² and 1/g³, where g⁴ = g + 1.
_STEPS = np.array([0.8191725133961644, 0.6710436067037892, 0.5497004779019703])
_FEWEST_TRIED = 20_000  # enough to measure a volume to about 1%
_MOST_TRIED = 50_000_000


@dataclass(frozen=True, eq=False)
class Region:
    """A solid. `|`, `&` and `-` give unions, intersections and differences."""

    distance: Callable[[Floats], Floats]  # of points from the surface, roughly; negative inside
    low: Floats  # the corners of a box round it
    high: Floats

    def __or__(self, other: "Region") -> "Region":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Region(lambda p: np.minimum(self.distance(p), other.distance(p)), low, high)

    def __and__(self, other: "Region") -> "Region":
        low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
        return Region(lambda p: np.maximum(self.distance(p), other.distance(p)), low, high)

    def __sub__(self, other: "Region") -> "Region":
        return Region(
            lambda p: np.maximum(self.distance(p), -other.distance(p)), self.low, self.high
        )

    def grown(self, margin: float) -> "Region":
        return Region(lambda p: self.distance(p) - margin, self.low - margin, self.high + margin)

    def contains(self, points: Floats) -> Mask:
        return self.distance(points) < 0

    def sample(self, count: int) -> tuple[Floats, float]:
        """Points spread evenly over the region (count × 3), and its volume in mm³."""
        size, tried = self.high - self.low, _FEWEST_TRIED
        while tried < _MOST_TRIED:
            points = self.low + size * ((0.5 + np.arange(tried)[:, None] * _STEPS) % 1)
            inside = points[self.contains(points)]
            if len(inside) >= count:
                return inside[:count], float(size.prod()) * len(inside) / tried
            tried *= 2
        raise ValueError(f"the region is too thin to give {count:,} points")


class Ellipsoid(Region):
    """An ellipsoid, turned by some degrees about the patient's long axis."""

    def __init__(self, centre: ArrayLike, radii: ArrayLike, turn: float = 0.0) -> None:
        self.centre: Floats = np.asarray(centre, dtype=float)
        self.radii: Floats = np.broadcast_to(np.asarray(radii, dtype=float), 3)
        cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        axes = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        self._to_unit_ball: Floats = axes / self.radii
        reach = np.linalg.norm(axes * self.radii, axis=1)
        super().__init__(self._distance, self.centre - reach, self.centre + reach)

    def crossings(self, points: Floats, rays: Floats) -> Floats:
        """How far along each unit ray it enters and leaves (2 × n). A miss gives equal values."""
        start, step = (points - self.centre) @ self._to_unit_ball, rays @ self._to_unit_ball
        a, b, c = _dot(step, step), _dot(start, step), _dot(start, start) - 1
        half = np.sqrt(np.maximum(b**2 - a * c, 0))
        both: Floats = np.array([-b - half, -b + half]) / a
        return both

    def _distance(self, points: Floats) -> Floats:
        """The scaled radius less 1, over its gradient's length: exact for a ball."""
        unit = (points - self.centre) @ self._to_unit_ball + 1e-12  # the centre has no gradient
        radius, slope = np.sqrt(_dot(unit, unit)), unit / self.radii
        distance: Floats = radius * (radius - 1) / np.sqrt(_dot(slope, slope))
        return distance


def slab(low: float, high: float) -> Region:
    """All between two axial planes."""
    return Region(
        lambda points: np.maximum(low - points[:, 2], points[:, 2] - high),
        np.array([-LONG, -LONG, low]),
        np.array([LONG, LONG, high]),
    )


def union(regions: Sequence[Region]) -> Region:
    return reduce(or_, regions)


def water_depth(
    tissues: Sequence[tuple[Ellipsoid, float]], points: Floats, source: Floats
) -> Floats:
    """The integral of density from a source to each point.

    Each tissue is a shape with its density, and covers those before it.
    """
    lengths = np.linalg.norm(source - points, axis=1)
    rays = (source - points) / lengths[:, None]
    spans = np.clip([shape.crossings(points, rays) for shape, _ in tissues], 0, lengths)
    edges = np.sort(np.concatenate(list(spans)), axis=0)
    middles = (edges[1:] + edges[:-1]) / 2
    densities = np.zeros_like(middles)
    for (enters, leaves), (_, density) in zip(spans, tissues, strict=True):
        densities[(enters < middles) & (middles < leaves)] = density
    depths: Floats = (densities * np.diff(edges, axis=0)).sum(axis=0)
    return depths


def _dot(a: Floats, b: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->i", a, b)
    return products
