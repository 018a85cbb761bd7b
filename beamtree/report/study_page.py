"""The report of a study."""

import os
from pathlib import Path
from urllib.parse import quote

from beamtree import figures
from beamtree.report.page import render
from beamtree.store.folder import REPORT_FILE
from beamtree.store.result_file import RESULT_FILE
from beamtree.studies.columns import shown_methods, shown_runs
from beamtree.studies.progress import how_to_read, warnings_of
from beamtree.studies.study import Study


def study_page(study: Study, home: Path) -> str:
    """`home` is the folder that the page goes to, from where it links to the runs."""
    has_cpu = any(profile.ratios for profile in study.profiles_of("cpu_seconds"))
    times = study.profiles_of("cpu_seconds" if has_cpu else "seconds")
    warnings = (text.replace(str(study.folder), study.folder.name) for text in warnings_of(study))
    return render(
        "study.html",
        study=study,
        solved=sum(row.solved for row in study.runs),
        waiting=sum(row.entry.outcome is None for row in study.runs),
        warnings=list(warnings),
        methods=shown_methods(study.summaries),
        runs=shown_runs(study.runs),
        links={folder.name: link for folder in study.folders if (link := _link(folder, home))},
        how_to_read=how_to_read(study),
        node_profile=figures.performance_profile(study.profiles_of("nodes")),
        time_profile=figures.performance_profile(times),
    )


def _link(run: Path, home: Path) -> str | None:
    """To the run's report if it has one, or else its result."""
    for path in run / REPORT_FILE, run / RESULT_FILE:
        if path.is_file() and path.resolve().drive == home.resolve().drive:
            return quote(Path(os.path.relpath(path.resolve(), home.resolve())).as_posix())
    return None
