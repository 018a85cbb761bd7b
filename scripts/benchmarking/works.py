"""What is solved. A work is a problem with a way to search it; `targets.py` compares their runs."""

from dataclasses import dataclass, field, replace

from beamtree.cases.phantom import noncoplanar_angles


@dataclass(frozen=True)
class Instance:
    case: str | None  # the name of a plan file; None for the phantom
    settings: dict  # keywords of load_problem or phantom_problem; no max_beams for the ideal plan
    max_intensity: float | None = None  # in place of the plan file's
    squared: bool = False  # the phantom's squared prescription
    optimum: float | None = None  # if it is known, and in no table


@dataclass(frozen=True)
class Work:
    instance: Instance
    strategy: dict = field(default_factory=dict)  # Strategy's keywords; one worker by default
    seconds: float | None = None  # a time limit that is part of the work
    is_command: bool = False  # time the whole of `beamtree solve`, with its start-up


def _real(case, max_beams=5, **settings):
    return Work(Instance(case, {"max_beams": max_beams, **settings}))


def _phantom(max_beams=5, squared=False, optimum=None, **settings):
    settings = {"max_beams": max_beams, **settings}
    return Work(Instance(None, settings, squared=squared, optimum=optimum))


def _ring(beams):
    return [360 * beam / beams for beam in range(beams)]


def _with(work, **strategy):
    return replace(work, strategy=strategy)


_LOOSE_M = Work(Instance("liver-small", {"max_beams": 5}, max_intensity=1000))
_GANTRY, _COUCH = (angles.tolist() for angles in noncoplanar_angles(spacing=6, tilt=48))

WORKS = {
    "liver-small": _real("liver-small"),
    "liver-medium": _real("liver-medium"),
    "tg119": _real("tg119"),
    "prostate": _real("prostate"),
    "liver-72": _real("liver-72", 7),
    "loose-m": _LOOSE_M,
    "loose-m, beam-dose": _with(_LOOSE_M, separators=["beam-dose"]),
    "loose-m, target-cover": _with(_LOOSE_M, separators=["target-cover"]),
    "liver-small, lp": _with(_real("liver-small"), bounding="lp"),
    "liver-small, command": replace(_real("liver-small"), is_command=True),
    "liver-5": _real("liver", 5),
    "liver-7": _real("liver", 7),
    "liver-9": _real("liver", 9),
    "liver-ideal": Work(Instance("liver", {})),
    "liver-sbrt": _real("liver", sbrt=1),
    "tg119-squared": _real("tg119-squared"),
    "prostate-squared-4": _real("prostate-squared", 4),
    "prostate-squared-7": _real("prostate-squared", 7),
    "tg119-full": _real("tg119-full"),
    "tg119-full-overdose": _real("tg119-full-overdose"),
    "tg119-full-limits": _real("tg119-full-limits"),
    "phantom-large": _phantom(voxels=8744, beamlet_size=7),
    "phantom-large-10x": _phantom(voxels=87440, beamlet_size=7),
    "phantom-squared-3": _phantom(3, squared=True, voxels=1300),
    "phantom-squared-10x-3": _phantom(3, squared=True, voxels=13000),
    "phantom-squared-5": _phantom(5, squared=True, voxels=1300),
    "phantom-squared-10x-5": _phantom(5, squared=True, voxels=13000),
    "phantom-90": _phantom(gantry=_ring(90)),
    "phantom-180": _with(_phantom(gantry=_ring(180), optimum=3.956933), workers=2),
    "phantom-894": replace(_phantom(10, gantry=_GANTRY, couch=_COUCH), seconds=60),
}
ON_TWO_WORKERS = ("prostate", "liver-small", "tg119", "loose-m", "tg119-squared")
WORKS |= {f"{name}, two workers": _with(WORKS[name], workers=2) for name in ON_TWO_WORKERS}
