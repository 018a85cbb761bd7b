"""What decides a computed dose matrix: its beams' angles, and the settings that a case keeps."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Literal, get_args

import numpy as np

from beamtree.cases import checks
from beamtree.cases.arrays import Floats
from beamtree.cases.errors import InputError, naming, unknown
from beamtree.cases.files import check_format
from beamtree.cases.limits import MAX_BEAMS, check_size
from beamtree.cases.pencil_beam import beam_angles

FORMAT = 1
Particle = Literal["photons", "protons"]


@dataclass(frozen=True)
class Calculation:
    """With the patient and a beam's angles, these give that beam's columns again."""

    modality: Particle = "photons"
    targets: tuple[str, ...] = ()  # the beams cover these; if none, the PTVs
    body: str | None = None
    grid: float = 5.0  # mm between dose voxels
    beamlet_size: float = 10.0  # mm; for protons, between spots
    rbe: float = 1.0
    density: float = 1.0  # a factor on every density: a range error
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)  # mm that the isocentre moves: a set-up error

    def __post_init__(self) -> None:
        if self.modality not in get_args(Particle):
            raise unknown("modality", str(self.modality), get_args(Particle))
        for key, low, high in ("grid", 1, 20), ("beamlet_size", 1, 50), ("rbe", 0.5, 5):
            _check_range(getattr(self, key), f"--{key.replace('_', '-')}", low, high)
        _check_range(self.density, "density", 0.5, 1.5)
        shift = checks.points([self.shift], "shift", (1, 3))[0]
        checks.settle(self, targets=tuple(self.targets), shift=tuple(shift.tolist()))

    @classmethod
    def from_json(cls, text: str) -> "Calculation":
        with naming("the case's calculation"):
            try:
                fields = json.loads(text)
                check_format(fields.pop("format"), FORMAT)
                return cls(**fields)
            except (json.JSONDecodeError, AttributeError, KeyError, TypeError, RecursionError):
                raise InputError("it is damaged") from None

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT, **asdict(self)})

    def scenarios(self, range_error: float, setup_error: float) -> dict[str, "Calculation"]:
        """Densities up and down by a percentage, then the isocentre moved each way on each axis."""
        _check_range(range_error, "--range-error", 0, 50)
        _check_range(setup_error, "--setup-error", 0, 50)
        found = {}
        for percent in (range_error, -range_error) if range_error else ():
            found[f"densities {percent:+g}%"] = replace(self, density=1 + percent / 100)
        for axis in "xyz" if setup_error else ():
            for move in setup_error, -setup_error:
                shift = tuple(move if each == axis else 0.0 for each in "xyz")
                found[f"isocentre {move:+g} mm along {axis}"] = replace(self, shift=shift)
        return found


def ring(count: int) -> tuple[Floats, Floats]:
    """The gantry and couch angles of beams that lie evenly in the axial plane."""
    _check_count(count, "--ring")
    return np.arange(count) * 360 / count, np.zeros(count)


def sphere(count: int, max_tilt: float) -> tuple[Floats, Floats]:
    """The same, on a Fibonacci lattice within `max_tilt` degrees of that plane. To 0.1°."""
    _check_count(count, "--sphere")
    _check_range(max_tilt, "--max-tilt", 1, 90)
    z = np.sin(np.radians(max_tilt)) * ((2 * np.arange(count) + 1) / count - 1)
    turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
    x, y = np.sqrt(1 - z**2) * np.array([np.sin(turn), -np.cos(turn)])
    gantry, couch = beam_angles(np.column_stack([x, y, z]))
    gantry, couch = gantry.round(1) % 360, couch.round(1) + 0.0
    order = np.lexsort([couch, gantry])
    return gantry[order], couch[order]


def _check_count(count: int, flag: str) -> None:
    check_size("beams", checks.whole(count, flag), MAX_BEAMS)


def _check_range(value: float, what: str, low: float, high: float) -> None:
    if not low <= checks.real(value, what, lowest=-np.inf) <= high:
        raise InputError(f"{what} must be from {low:g} to {high:g}, not {value:g}")
