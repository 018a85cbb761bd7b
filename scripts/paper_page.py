"""Prints the Markdown tables of docs/paper.md from the folder of `beamtree study paper`.

The paper's figures are those of Hamed Yarmand and David Craft, "Two Effective Heuristics for Beam
Angle Optimization in Radiation Therapy".
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

from beamtree import paper
from beamtree.studies.columns import status_text
from beamtree.studies.comparison import Row
from beamtree.studies.records import Entry
from beamtree.studies.study import Study, load_study
from beamtree.studies.table import Table, fixed
from cases.errors import InputError

CREDIT = (
    "The paper's figures are from Hamed Yarmand and David Craft, \"Two Effective Heuristics for "
    'Beam Angle Optimization in Radiation Therapy": another patient, solved by CPLEX 12.5 on two '
    "Xeon X5650. A run bears a claim out if it was solved and, to the paper's one decimal, is no "
    "worse than the worst figure that the paper gives."
)
_HALF_A_DECIMAL = 0.05
_PROOF_GAP = 1e-4

# The ideal plan, the optima at Nmax 9, 7 and 5, and their times.
PLAIN = {
    "imrt": ("7.63, 33 beams", "8.42, 8.78, 9.29", "26.66, 32.07, 20.51 h"),
    "sbrt": ("14.21, 13 beams", "14.23, 14.26, 14.47", "93, 126, 329 s"),
}


class Claim(NamedTuple):
    kind: str
    name: str
    eliminate: str  # empty for the neighbor cuts
    gap: str
    worst_gap: float
    less_time: str
    least_less_time: float


CLAIMS = (
    Claim("imrt", "neighbor cuts", "", "0 to 7.0", 7.0, "23 to 93", 23),
    Claim("imrt", "elimination at ε = 2%", "2", "0", 0, "96 to 99", 96),
    Claim("imrt", "elimination at ε = 5%", "5", "1.2 to 6.3", 6.3, "99.7 or more", 99.7),
    Claim("sbrt", "neighbor cuts", "", "0 to 1.8", 1.8, "19 to 88", 19),
    Claim("sbrt", "elimination of unused beams", "unused", "0", 0, "46 to 70", 46),
)


def page(study: Study) -> str:
    if study.name != paper.NAME:
        raise InputError(f"{study.folder} was not made by `beamtree study paper`")
    parts = ["## The paper's claims", CREDIT, claims_table(study).markdown()]
    for name, table in paper.paper_tables(study).items():
        parts += [f"## {paper.TITLES[name]}", table.without("run").markdown()]
    return "\n\n".join(part.strip() for part in parts)


def claims_table(study: Study) -> Table:
    lines = []
    for kind in PLAIN:
        rows = paper.paper_rows(study, kind)
        own = list(_plain_lines(kind, rows))
        for claim in CLAIMS:
            own += _claim_lines(claim, rows) if claim.kind == kind else []
        own += _tightness_lines(rows)
        lines += [(paper.TITLES[kind], *line) for line in own]
    return Table(("plan", "claim", "the paper", "here", "borne out"), tuple(lines))


def _plain_lines(kind: str, rows: Sequence[Row]) -> Iterator[tuple[str, ...]]:
    ideal, *plain = (row.entry for row in rows if row.entry.is_plain)
    beams = f", {len(ideal.outcome.beams)} beams" if ideal.outcome and ideal.outcome.beams else ""
    ours = (
        _figure(ideal, "objective") + beams,
        ", ".join(_figure(entry, "objective") for entry in plain),
        ", ".join(_figure(entry, "seconds") for entry in plain) + " s",
    )
    names = "ideal plan", "optimum at Nmax 9, 7, 5", "its time"
    return zip(names, PLAIN[kind], ours, [""] * 3, strict=True)


def _claim_lines(claim: Claim, rows: Sequence[Row]) -> list[tuple[str, ...]]:
    own = [
        row
        for row in rows
        if not row.entry.is_plain and row.entry.settings["eliminate"] == claim.eliminate
    ]
    gaps = [row.gap for row in own if row.entry.solved and row.gap is not None]
    savings = [row.time_reduction for row in own if row.time_reduction is not None]
    close = sum(gap < claim.worst_gap + _HALF_A_DECIMAL for gap in gaps)
    fast = sum(saving >= claim.least_less_time - _HALF_A_DECIMAL for saving in savings)
    faster = sum(saving > 0 for saving in savings)
    name, count = claim.name, len(own)
    return [
        (f"{name}: gap %", claim.gap, _span(gaps, count), _verdict(close, count)),
        (f"{name}: less time %", claim.less_time, _span(savings, count), _verdict(fast, count)),
        (f"{name}: any time saved", "always", f"{faster} of {count}", _verdict(faster, count)),
    ]


def _tightness_lines(rows: Sequence[Row]) -> list[tuple[str, ...]]:
    """Over the pairs of solved runs, at one Nmax, that differ in S alone or in T alone."""
    cut = [row.entry for row in rows if row.entry.solved and row.entry.settings["neighbor"]]
    pairs = [Row(one, other) for one, other in permutations(cut, 2) if _is_tighter(one, other)]
    counts = {
        "is faster": sum((pair.time_reduction or 0) > 0 for pair in pairs),
        "costs more quality": sum((pair.gap or 0) > 100 * _PROOF_GAP for pair in pairs),
    }
    return [
        (
            f"a larger S or a smaller T {effect}",
            "as a rule",
            f"{count} of {len(pairs)} pairs",
            _verdict(count, len(pairs)),
        )
        for effect, count in counts.items()
    ]


def _is_tighter(one: Entry, other: Entry) -> bool:
    (s, t), (other_s, other_t) = (map(int, e.settings["neighbor"].split(",")) for e in (one, other))
    tighter = (s > other_s and t == other_t) or (s == other_s and t < other_t)
    return tighter and one.problem == other.problem


def _figure(entry: Entry, name: str) -> str:
    value = getattr(entry.outcome, name) if entry.solved else None
    return fixed(value, 2) or status_text(entry.outcome)


def _span(values: Sequence[float], count: int) -> str:
    ends = [fixed(end(values), 1) for end in (min, max)] if values else ["none"]
    lacking = f" ({count - len(values)} of {count} have no figure)" if len(values) < count else ""
    return " to ".join(dict.fromkeys(ends)) + lacking


def _verdict(met: int, count: int) -> str:
    if not count:
        return "not tested"
    return {count: "yes", 0: "no"}.get(met, f"in {met} of {count}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    try:
        print(page(load_study(parser.parse_args().folder)))
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
