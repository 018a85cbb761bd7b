"""What is measured."""

from dataclasses import dataclass, field

PRODUCT = ("default", "lp")
PEERS = ("highs", "scip")
START_UP = "start-up"
LIVER_VOXELS = 8744


@dataclass(frozen=True)
class Work:
    case: str | None  # None: the phantom
    settings: dict  # Problem's keywords; without max_beams, the ideal plan is meant
    solvers: tuple[str, ...] = ("default",)
    prescription: dict = field(default_factory=dict)  # changes to the plan file's


def _phantom(voxels):
    return Work(None, {"max_beams": 5, "voxels": voxels, "beamlet_size": 7})


HEADLINE = ("liver-small", "liver-medium", "tg119")
WORKS = {
    **{case: Work(case, {"max_beams": 5}, PRODUCT + PEERS) for case in HEADLINE},
    "liver-5": Work("liver", {"max_beams": 5}, ("default", *PEERS)),
    "liver-7": Work("liver", {"max_beams": 7}),
    "liver-9": Work("liver", {"max_beams": 9}),
    "prostate": Work("prostate", {"max_beams": 5}),
    "liver-ideal": Work("liver", {}),
    "liver-sbrt": Work("liver", {"max_beams": 5, "sbrt": 1}, ("default", *PEERS)),
    "loose-m": Work("liver-small", {"max_beams": 5}, prescription={"max_intensity": 1000}),
    "liver-72": Work("liver-72", {"max_beams": 7}),
    "phantom": _phantom(LIVER_VOXELS),
    "phantom-10x": _phantom(10 * LIVER_VOXELS),
}
