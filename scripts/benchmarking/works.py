"""What is measured. A work is a problem, a way to search it, and the solvers that are timed."""

from dataclasses import dataclass, field, replace

import beamtree

BEAMTREE, RELEASE, SCIP, HIGHS = "beamtree", "release", "scip", "highs"


@dataclass(frozen=True)
class Work:
    case: str  # an instance of the library, or the name of a plan file
    settings: dict = field(default_factory=dict)  # for load_problem; no max_beams: the ideal plan
    strategy: dict = field(default_factory=dict)  # Strategy's keywords; one worker by default
    limits: dict = field(default_factory=dict)  # that are part of the work
    solvers: tuple = (BEAMTREE,)
    is_first_solve: bool = False  # the whole of `beamtree solve`, with nothing compiled

    @property
    def name(self):
        more = (
            self.strategy
            | self.limits
            | {k: v for k, v in self.settings.items() if k != "max_beams"}
        )
        beams = self.settings.get("max_beams", "all")
        words = [f"{self.case}, {beams} beams", *(f"{key}={value}" for key, value in more.items())]
        return "the first solve" if self.is_first_solve else ", ".join(words)


def _of(case, max_beams=5, *others, **settings):
    return Work(case, {"max_beams": max_beams, **settings}, solvers=(BEAMTREE, *others))


def _tier(tier, *others):
    return [_of(each["name"], each["max_beams"], *others) for each in beamtree.instances(tier)]


def _with(work, **strategy):
    return replace(work, strategy=strategy)


YARDSTICK = _of("prostate", 5, RELEASE)

PHANTOM_180 = "phantom-180"  # the built-in phantom, with a candidate every two degrees

# Prescriptions for the case that this command computes. The first has pyRadPlan's own objectives.
DOSE_TG119 = ["dose", "tg119", "--ring", "18"]
ON_TG119 = {
    "dose-tg119-squared": {
        "OuterTarget": {"squared_deviation": {"dose": 50, "weight": 1000}},
        "Core": {"squared_overdose": {"dose": 25, "weight": 300}},
        "BODY": {"squared_overdose": {"dose": 30, "weight": 100}},
    },
    "dose-tg119-overdose": {
        "OuterTarget": {"min_dose": 50, "max_dose": 62.5},
        "Core": {"overdose": {"dose": 25, "weight": 300}},
        "BODY": {"overdose": {"dose": 30, "weight": 100}},
    },
    "dose-tg119-limits": {
        "OuterTarget": {"min_dose": 47.5, "max_dose": 56},
        "Core": {"max_dose": 56, "weight": 0.7},
        "BODY": {"max_dose": 56, "weight": 0.3},
    },
}

# These need no outside data.
GROUPS = {
    "first-solve": [Work("", solvers=(BEAMTREE, RELEASE), is_first_solve=True)],
    "easy": _tier("easy", RELEASE),
    "peers": [w for w in _tier("easy", SCIP, HIGHS) if w.case.endswith("-linear-1")],
    "hard": [*_tier("hard"), _of(PHANTOM_180), _of(PHANTOM_180, 7)],
    "workers": [_with(work, workers=2) for work in _tier("hard")],
    "tg119": [_of(name) for name in ON_TG119],
}
OWN_GROUPS = tuple(GROUPS)

# These need plan files of these names, in a folder that --data gives.
GROUPS |= {
    "small-trees": [
        *(
            _of(case, 5, RELEASE)
            for case in ("liver-small", "liver-medium", "tg119", "tg119-squared")
        ),
        *(_of("liver", max_beams, RELEASE) for max_beams in (5, 7, 9)),
        _of("liver-72", 7, RELEASE),
        _of("neck-proton", 2, RELEASE),
        YARDSTICK,
    ],
    "wide": [
        replace(_of("liver-squared"), limits={"nodes": 1}),
        Work("liver-squared"),
        replace(_of("liver-proton-squared", 3), limits={"nodes": 1}),
        Work("liver-proton-squared"),
        _of("liver-proton-squared", 3),
    ],
    "terms": [
        _of("tg119"),
        _of("tg119-eud"),
        _of("prostate-tail"),
        replace(_of("prostate-tails", 7), limits={"gap": 0.03}),
        _of("prostate-protocol", 7),
        *(_of(f"neck-proton{kind}", 2) for kind in ("", "-expected", "-worst")),
    ],
    "large-trees": [
        *(_of("liver-180", max_beams) for max_beams in (5, 7, 9)),
        _of("liver-sphere"),
        _of("prostate-72"),
        _with(_of("prostate-72"), workers=2),
        _of("prostate-squared", 7),
        _of("prostate-72-squared", 4),
    ],
}
