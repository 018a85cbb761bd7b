"""A project's folder, and what a folder holds."""

PLAN = """case = "case.npz"
max_intensity = 35
[structures]
PTV = { min_dose = 50, max_dose = 60 }
Body = { weight = 1 }
"""

RULE = """from beamtree import Branch
def first_free(node):
    return Branch.on(node.free[0])
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}
