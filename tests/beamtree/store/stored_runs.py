"""The runs that release 3937fe4 stored."""

from pathlib import Path

STORED = Path(__file__).with_name("release_3937fe4")

RUNS = {
    "linear": (22.4022898, []),
    "squared": (130.530602, []),
    "tails": (44.2515153, []),
    "neighbor": (26.6591649, ["neighbor cut"]),
    "top": (270.028586, []),
    "sbrt": (17.1392927, ["aperture"]),
    "infeasible": (None, []),
    "beam-dose": (10.5459816, []),
    "families": (10.5459816, []),
}
