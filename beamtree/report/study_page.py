"""The report of a study."""

from beamtree import figures
from beamtree.report.page import render
from beamtree.studies.comparison import NODES_SHIFT, SECONDS_SHIFT
from beamtree.studies.study import Study


def study_page(study: Study) -> str:
    return render(
        "study.html",
        study=study,
        solved=sum(row.entry.solved for row in study.runs),
        waiting=sum(row.entry.outcome is None for row in study.runs),
        profile=figures.performance_profile(study.profiles),
        seconds_shift=SECONDS_SHIFT,
        nodes_shift=NODES_SHIFT,
    )
