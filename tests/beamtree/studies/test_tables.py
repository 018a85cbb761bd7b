import csv
import io
import math
from dataclasses import replace
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from rich.console import Console

from beamtree import Status
from beamtree.studies.columns import beams_text, shown_methods, summary_table
from beamtree.studies.comparison import compared, profiles, summaries
from beamtree.studies.records import HEURISTIC_KEYS, PROBLEM_KEYS, Entry, RunRecord
from beamtree.studies.table import Table
from tests.beamtree.studies.files import column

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
        beams_text(RunRecord(Status.OPTIMAL, beams=(2, 5, 9), apertures=(1, 3, 2))) == "2 5(3) 9(2)"
    )


def entry(case, neighbor, seconds, status=Status.OPTIMAL, objective=10.0):
    settings = dict.fromkeys(PROBLEM_KEYS + HEURISTIC_KEYS, "") | {
        "case": case,
        "neighbor": neighbor,
    }
    return Entry("r0", settings, RunRecord(status, bool(neighbor), objective, None, seconds, 300))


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
        ((1,), (1,)),
        ((17 / 8,), (0.25,)),  # on "a" it was quicker, but with a worse plan
    ]


def changed(made, settings=None, **figures):
    return Entry(made.key, made.settings | (settings or {}), replace(made.outcome, **figures))


def test_a_method_wins_no_profile_by_skipping_problems_or_by_noise():
    rows = compared([entry("a", "", 4), entry("b", "", 4), entry("a", "3,1", 1)])
    assert [each.shares for each in profiles(rows)] == [(0.5, 1), (0.5,)]
    rows = compared([entry("a", "", 0.05), entry("a", "3,1", 0.04)])
    assert [each.ratios for each in profiles(rows)] == [(1,), (1,)]


def test_imrt_and_sbrt_share_no_mean_and_each_has_its_baseline_marked():
    imrt = [entry("a", "", 1), changed(entry("a", "2,1", 1), nodes=600)]
    sbrt = [changed(each, {"sbrt": "1"}, nodes=n) for each, n in zip(imrt, (40, 10), strict=True)]
    found = summaries(compared(imrt + sbrt))
    assert [each.node_ratio for each in found] == pytest.approx([1, 2, 1, 0.25])
    assert column(shown_methods(found), "method") == [
        "IMRT: plain (baseline)",
        "IMRT: neighbor 2,1",
        "SBRT: plain (baseline)",
        "SBRT: neighbor 2,1",
    ]
    assert column(summary_table(found), "baseline") == ["yes", "", "yes", ""]


def test_the_primal_integral_runs_to_the_end_of_the_longest_run():
    full = changed(entry("a", "", 8), incumbents=((1, 20), (3, 10)))
    early = changed(entry("a", "3,1", 2, objective=12.5), incumbents=((0.5, 12.5),))
    no_plan = changed(entry("a", "4,1", 1, Status.INFEASIBLE, None), incumbents=())
    rows = compared([full, early, no_plan, entry("a", "2,1", 1)])
    assert [row.primal_integral for row in rows] == pytest.approx([2, 0.5 + 7.5 * 0.2, 8, None])
    assert [each.seconds_to_best for each in summaries(rows)] == [3, 0.5, None, None]


def test_nothing_is_compared_with_a_baseline_that_hit_a_limit():
    row = compared([entry("a", "", 9, Status.TIME_LIMIT), entry("a", "3,1", 1)])[1]
    assert (row.gap, row.time_reduction) == (None, None)


def test_a_run_at_a_limit_never_looks_best():
    stopped = entry("a", "3,1", 0.1, Status.TIME_LIMIT)
    stopped = replace(stopped, outcome=replace(stopped.outcome, nodes=4, gap=0.227))
    rows = compared([entry("a", "", 3), stopped])
    table = summary_table(summaries(rows))
    for header in "mean time s", "mean nodes", "worst gap %":
        assert list(map(bool, column(table, header))) == [True, False]
    assert column(table, "worst final gap %") == ["", "22.70"]
    assert profiles(rows, "nodes")[1].ratios == ()

    slow = replace(stopped, outcome=replace(stopped.outcome, seconds=60.0))
    table = summary_table(summaries(compared([entry("a", "", 3), slow])))
    assert column(table, "mean time s") == ["3.000", "≥60.000"]


def test_node_ratios_profiles_and_the_spread_over_seeds_match_values_worked_by_hand():
    def run(neighbor, seed, nodes):
        made = entry("a", neighbor, 1)
        outcome = replace(made.outcome, nodes=nodes)
        return Entry("r0", made.settings | {"seed": seed}, outcome)

    rows = compared(
        [run("", "0", 300), run("", "1", 800), run("2,1", "0", 100), run("2,1", "1", 100)]
    )
    plain, cut = summaries(rows)
    assert (plain.node_spread, cut.node_spread) == pytest.approx((8 / 3, 1))
    assert cut.node_ratio == pytest.approx(100 / 500)
    assert [each.ratios for each in profiles(rows, "nodes")] == [(3, 8), (1,)]


@pytest.mark.parametrize(
    ("outcome", "contradicted"),
    [
        (RunRecord(Status.OPTIMAL, objective=10.0009, bound=9.99999), False),
        (RunRecord(Status.OPTIMAL, objective=10.0009), False),
        (RunRecord(Status.OPTIMAL, objective=10.1), True),
        (RunRecord(Status.OPTIMAL, True, objective=11, bound=11), False),
        (RunRecord(Status.TIME_LIMIT, objective=12, bound=9), False),
        (RunRecord(Status.TIME_LIMIT, objective=12, bound=10.1), True),
        (RunRecord(Status.INFEASIBLE), True),
    ],
)
def test_a_proof_is_held_against_every_plan_for_its_problem(outcome, contradicted):
    witness = entry("a", "3,1", 1)
    tested = Entry("r1", entry("a", "", 1).settings | {"seed": "7"}, outcome)
    rows = compared([tested, witness, entry("b", "", 1, objective=1.0)])
    assert [row.contradicted_by for row in rows] == [witness if contradicted else None, None, None]


@pytest.mark.parametrize("width", [40, 80, 200])
def test_a_wide_table_fits_the_terminal_with_every_figure_whole(width):
    figures = [f"{1000.123456 + k:.6f}" for k in range(12)]
    row = ("a method with rather a long name; and more", *figures)
    table = Table(("method", *(f"a long header {k}" for k in range(12))), (row, row))
    console = Console(file=io.StringIO(), width=width)
    table.show(console)
    text = console.file.getvalue()
    assert max(map(len, text.splitlines())) <= width
    assert all(text.split().count(figure) == 2 for figure in figures)


def test_a_screen_drops_empty_columns_and_says_constant_ones_once():
    table = Table(("a", "b", "c"), (("1", "", "x"), ("2", "", "x"))).compact()
    assert table == Table(("a",), (("1",), ("2",)), "In every row: c x.")


def test_latex_spells_out_signs_and_warns_of_other_scripts():
    assert r"$\alpha$ $\leq$ $\Delta$ $\omega$ é" in Table(("α ≤ Δ ω é",), ()).latex()
    assert not Table(("α é",), ()).latex().startswith("%")
    assert Table(("肝臓",), ()).latex().startswith("% Some names need LuaLaTeX")


def test_a_table_that_is_open_elsewhere_costs_only_a_warning(tmp_path, monkeypatch, caplog):
    TABLE.save(tmp_path, "table")
    move = Path.replace

    def held(source, target):
        if target.suffix == ".csv":
            raise PermissionError(13, "Access is denied")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", held)
    Table(("new",), ()).save(tmp_path, "table")
    assert "table.csv is out of date" in caplog.text
    assert "new" in (tmp_path / "table.md").read_text()
