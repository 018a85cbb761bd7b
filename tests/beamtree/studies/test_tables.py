import csv
import io
import math

import pytest
from markdown_it import MarkdownIt
from rich.console import Console

from beamtree import Status
from beamtree.studies.columns import beams_text
from beamtree.studies.comparison import compared, profiles, summaries
from beamtree.studies.records import HEURISTIC_KEYS, PROBLEM_KEYS, Entry, Outcome
from beamtree.studies.table import Table

NAMES = ["<b>x</b>", "=1+1", "a_b & 5%", "[red]*a*|_b_\\"]
TABLE = Table(("case", "gap"), tuple((name, "-1.5") for name in NAMES))


def test_names_stay_text_in_a_narrow_terminal():
    console = Console(file=io.StringIO(), width=10)
    Table(TABLE.headers, (*TABLE.rows, ("\x1b[2J", ""))).show(console)
    text = console.file.getvalue()
    assert all(name in text for name in NAMES)
    assert "\x1b" not in text


def test_names_stay_text_and_numbers_stay_numbers_in_csv():
    rows = list(csv.reader(io.StringIO(TABLE.csv())))[1:]
    assert rows == [["'=1+1" if name == "=1+1" else name, "-1.5"] for name in NAMES]


def test_names_stay_text_in_markdown():
    tokens = MarkdownIt().enable("table").parse(TABLE.markdown())
    cells = [[(c.type, c.content) for c in t.children] for t in tokens if t.type == "inline"]
    assert cells[2::2] == [[("text", name)] for name in NAMES]


def test_names_stay_text_in_latex():
    assert [line.removesuffix(r" & -1.5 \\") for line in TABLE.latex().splitlines()[3:-1]] == [
        r"\textless{}b\textgreater{}x\textless{}/b\textgreater{}",
        "=1+1",
        r"a\_b \& 5\%",
        r"{[}red{]}{*}a{*}\textbar{}\_b\_\textbackslash{}",
    ]


def test_beams_with_several_apertures_are_marked():
    assert (
        beams_text(Outcome(Status.OPTIMAL, beams=(2, 5, 9), apertures=(1, 3, 2))) == "2 5(3) 9(2)"
    )


def entry(case, neighbor, seconds, status=Status.OPTIMAL, objective=10.0):
    settings = dict.fromkeys(PROBLEM_KEYS + HEURISTIC_KEYS, "") | {
        "case": case,
        "neighbor": neighbor,
    }
    return Entry("r0", settings, Outcome(status, bool(neighbor), objective, None, seconds, 300))


def test_summaries_and_profiles_match_values_worked_by_hand():
    rows = compared(
        [
            entry("a", "", 3),
            entry("b", "", 8),
            entry("c", "", 5),
            entry("d", "", 5),
            entry("a", "3,1", 1, objective=11.0),
            entry("b", "3,1", 17),
            entry("c", "3,1", 0.5, Status.TIME_LIMIT),
            entry("d", "3,1", 0.1, Status.INFEASIBLE, None),
        ]
    )
    assert [row.time_reduction for row in rows[4:]] == pytest.approx([200 / 3, -112.5, None, None])
    plain, cut = summaries(rows)
    assert (plain.solved, cut.solved, cut.limited, cut.runs) == (4, 2, 1, 4)
    assert (plain.seconds, plain.nodes) == pytest.approx((5, 300))
    assert cut.seconds == pytest.approx(math.cbrt(2 * 18 * 1.5) - 1)
    assert (cut.time_ratio, cut.worst_gap) == pytest.approx((1, 10))
    assert [(each.ratios, each.shares) for each in profiles(rows)] == [
        ((1, 3), (0.75, 1)),
        ((1, 17 / 8), (0.25, 0.5)),
    ]


def test_nothing_is_compared_with_a_baseline_that_hit_a_limit():
    row = compared([entry("a", "", 9, Status.TIME_LIMIT), entry("a", "3,1", 1)])[1]
    assert (row.gap, row.time_reduction) == (None, None)
