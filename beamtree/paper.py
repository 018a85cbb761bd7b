"""The experiment of Yarmand and Craft: its two tables and two figures, and rows against pruning."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from beamtree.bnb.limits import Clock, Limits
from beamtree.cases.case import Case
from beamtree.cases.files import atomic_write
from beamtree.problem import Problem, with_files
from beamtree.result import Result
from beamtree.sbrt import choose_pool
from beamtree.store.result_file import load_result
from beamtree.strategy import Strategy
from beamtree.studies.columns import run_table
from beamtree.studies.comparison import ComparedRun
from beamtree.studies.jobs import Request, StudyRun, checked_jobs
from beamtree.studies.records import run_folder
from beamtree.studies.study import Study
from beamtree.studies.table import Table, fixed

NAME = "The experiment of Yarmand and Craft"
TITLES = {"imrt": "IMRT", "sbrt": "SBRT", "pruning": "Neighbor cuts as rows, and by pruning"}
# On a screen.
NOT_SHOWN = ("beams", "run", "LPs", "time s", "less time %", "best plan at s", "primal integral")
# A page has room for these columns of the IMRT and SBRT tables. CSV and Markdown have all.
_ON_A_PAGE = (
    *("Nmax", "ε", "S", "T", "objective", "gap %", "final gap %"),
    *("nodes", "CPU s", "CPU ratio", "beams used", "status"),
)

_FEW = ((2, 1), (3, 1), (3, 2))
_NEIGHBORS = {9: _FEW, 7: (*_FEW, (4, 1), (4, 2)), 5: (*_FEW, (4, 1), (4, 2))}  # by Nmax
_FIGURE_FORMS = ("png", "svg", "pdf")


def paper_jobs(given: Problem, name: str, limits: Limits) -> list[StudyRun]:
    """Of the problem's settings only λ̄ counts. As in the paper, its sweep is on no run's clock."""
    imrt = with_files(Problem(given.case, given.prescription), given.case_path, given.plan_path)
    imrt_jobs = checked_jobs(_requests(name, imrt, limits, [2.0, 5.0]))
    sbrt = replace(imrt, sbrt="auto" if given.sbrt is None else given.sbrt)
    sbrt = replace(sbrt, sbrt=choose_pool(sbrt, Clock()).penalty)
    return imrt_jobs + checked_jobs(_requests(name, sbrt, limits, ["unused"]))


def paper_rows(study: Study, kind: str, mode: str = "rows") -> list[ComparedRun]:
    """Those of "imrt" or "sbrt", with neighbor cuts in this mode or with none."""
    return [
        row
        for row in study.runs
        if bool(row.entry.settings["sbrt"]) == (kind == "sbrt")
        and row.entry.settings.get("neighbor_mode", "rows") == mode
    ]


def mode_pairs(study: Study, kind: str) -> list[tuple[ComparedRun, ComparedRun]]:
    """Each run with neighbor cuts as rows, beside the same by pruning."""
    as_rows = [row for row in paper_rows(study, kind) if row.entry.settings["neighbor"]]
    return list(zip(as_rows, paper_rows(study, kind, "prune"), strict=True))


def paper_tables(study: Study) -> dict[str, Table]:
    """By the keys of TITLES."""
    kinds = ("imrt", "sbrt")
    tables = {kind: run_table(paper_rows(study, kind)).without("case") for kind in kinds}
    pairs = [_pair_cells(kind, *pair) for kind in kinds for pair in mode_pairs(study, kind)]
    return tables | {"pruning": Table.of(pairs)}


def for_a_page(name: str, table: Table) -> Table:
    """The part of one of `paper_tables` that goes into its LaTeX file."""
    if name == "pruning":
        table = table.without(*(each for each in table.headers if "time" in each or "root" in each))
    else:
        table = table.only(*_ON_A_PAGE)
    return table.without_empty()


def save_figures(study: Study, case: Case) -> list[str]:
    """Draw those whose runs have plans, and name the others."""
    from beamtree import figures  # Matplotlib is slow to import

    missing = []
    for kind in "imrt", "sbrt":
        rows = paper_rows(study, kind)
        best, spread = (_at_seven(study, rows, neighbor, case) for neighbor in ("", "3,1"))
        drawn = {f"dvh-{kind}": figures.dvh(best, dotted=spread) if best and spread else None}
        if kind == "imrt":
            drawn["beams"] = figures.beams(best) if best else None
        for name, figure in drawn.items():
            _save(figure, study.folder / name)
            missing += [] if figure else [name]
    return missing


def _requests(name: str, base: Problem, limits: Limits, thresholds: list[Any]) -> Iterator[Request]:
    yield Request(name, base, Strategy(), limits, ideal=True)
    for max_beams, pairs in _NEIGHBORS.items():
        rules: list[dict[str, Any]] = [{}]
        rules += [{"neighbor": p, "neighbor_mode": m} for p in pairs for m in ("rows", "prune")]
        rules += [{"eliminate": threshold} for threshold in thresholds]
        for rule in rules:
            yield Request(name, replace(base, max_beams=max_beams, **rule), Strategy(), limits)


def _pair_cells(kind: str, as_rows: ComparedRun, pruned: ComparedRun) -> dict[str, str]:
    table = run_table([as_rows, pruned])
    both = [dict(zip(table.headers, cells, strict=True)) for cells in table.rows]
    cells = {"plan": TITLES[kind], **{key: both[0][key] for key in ("Nmax", "S", "T")}}
    for header in "objective", "root bound", "nodes", "time s", "CPU s":
        cells |= {f"{header}, rows": both[0][header], f"{header}, prune": both[1][header]}
    cells["less time by pruning %"] = fixed(
        ComparedRun(pruned.entry, as_rows.entry).time_reduction, 1
    )
    cells["CPU ratio of pruning"] = fixed(
        ComparedRun(pruned.entry, as_rows.entry).ratio("cpu_seconds"), 2
    )
    return cells | {"status": " / ".join(dict.fromkeys(each["status"] for each in both))}


def _at_seven(
    study: Study, rows: Sequence[ComparedRun], neighbor: str, case: Case
) -> Result | None:
    """The proved plan at Nmax 7 under this neighbor rule."""
    wanted = {"max_beams": "7", "neighbor": neighbor, "eliminate": ""}
    entry = next(row.entry for row in rows if wanted.items() <= row.entry.settings.items())
    if not (entry.outcome and entry.solved and entry.outcome.beams):
        return None
    return load_result(run_folder(study.folder, entry.key), case)


def _save(figure: Any, stem: Path) -> None:
    """With no figure, an earlier study's must not pass for this one's."""
    for form in _FIGURE_FORMS:
        path = stem.with_suffix(f".{form}")
        if figure is None:
            path.unlink(missing_ok=True)
        else:
            with atomic_write(path) as file:
                figure.savefig(file, format=form, dpi=200)
