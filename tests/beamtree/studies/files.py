"""Plan and study files on the tiny phantom."""

from beamtree import run_study, write_case
from tests.beamtree.tiny import tiny

PLAN = """
case = "tiny.npz"
max_intensity = 35
max_beams = 3

[structures]
PTV = { min_dose = 50, max_dose = 60 }
Body = { max_dose = 60 }
"Chest wall" = { max_dose = 60, weight = 0.99 }
Cord = { max_dose = 45 }
Liver = { max_dose = 60, weight = 0.01 }
"""


def write_plan(folder, case=None):
    write_case(case or tiny().case, folder / "tiny.npz")
    (folder / "tiny.toml").write_text(PLAN)
    return folder / "tiny.toml"


def write_study(folder, text):
    if not (folder / "tiny.toml").exists():
        write_plan(folder)
    (folder / "study.toml").write_text(f'case = "tiny.toml"\n{text}')
    return folder / "study.toml"


def study_of(folder, text, **how):
    return run_study(write_study(folder, text), folder / "out", **how)


def column(study_or_table, header):
    table = getattr(study_or_table, "table", study_or_table)
    return [row[table.headers.index(header)] for row in table.rows]


def spread(beams):
    """No two of them are next to each other on the ring of 12."""
    return not any(beam % 12 + 1 in beams for beam in beams)
