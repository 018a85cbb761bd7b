"""The public names. A program written with these keeps working; all else may change."""

from beamtree.analysis.cut_check import check_cuts
from beamtree.analysis.evaluation import evaluate
from beamtree.analysis.refinement import refine
from beamtree.analysis.set_evaluation import evaluate_sets
from beamtree.bnb.events import (
    BoundMoved,
    CutAdded,
    Event,
    Fate,
    Finished,
    NewIncumbent,
    NodeDone,
    Phase,
    Progress,
    Restarted,
)
from beamtree.bnb.groups import Count
from beamtree.bnb.limits import Limits, Status
from beamtree.bnb.plugins.api import Bound, Fix, Neighborhood, Prune
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.tree import Branch, Child, Node, OpenNodes
from beamtree.cases.audit import audit
from beamtree.cases.case import Case, Structure
from beamtree.cases.case_file import read_case, write_case
from beamtree.cases.dvh import Dvh
from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import from_pyradplan, import_case
from beamtree.cases.importers.intensities import write_intensities
from beamtree.cases.measures import EudLimit, EudPenalty, ExcessLimit, TailPenalty
from beamtree.cases.plan_settings import NeighborSet
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription, TailLimit
from beamtree.cases.sampling import keep_beams, keep_voxels, sample_voxels
from beamtree.cases.scorecard import Score
from beamtree.cases.smoothing import smoothing
from beamtree.checker.verification import Verification, verify
from beamtree.models.view import BeamView, ModelRows, ProblemView
from beamtree.problem import Problem, instance, instances, load_problem, phantom_problem
from beamtree.result import Plan, Result
from beamtree.running.ideal import ideal
from beamtree.running.resume import resume
from beamtree.running.solve import solve
from beamtree.store.result_file import load_result
from beamtree.strategy import Strategy
from beamtree.studies.root_gap import root_gaps
from beamtree.studies.runner import run_study
from beamtree.studies.study import Study, load_study

__all__ = [
    "BeamView",
    "Bound",
    "BoundMoved",
    "Branch",
    "Case",
    "Child",
    "Count",
    "Cut",
    "CutAdded",
    "Dvh",
    "EudLimit",
    "EudPenalty",
    "Event",
    "ExcessLimit",
    "Fate",
    "Finished",
    "Fix",
    "Goal",
    "InputError",
    "Limits",
    "LinearRow",
    "ModelRows",
    "NeighborSet",
    "Neighborhood",
    "NewIncumbent",
    "Node",
    "NodeDone",
    "OpenNodes",
    "Penalty",
    "Phase",
    "Plan",
    "Prescription",
    "Problem",
    "ProblemView",
    "Progress",
    "Prune",
    "Restarted",
    "Result",
    "Row",
    "Score",
    "Status",
    "Strategy",
    "Structure",
    "Study",
    "TailLimit",
    "TailPenalty",
    "Verification",
    "audit",
    "check_cuts",
    "evaluate",
    "evaluate_sets",
    "from_pyradplan",
    "ideal",
    "import_case",
    "instance",
    "instances",
    "keep_beams",
    "keep_voxels",
    "load_problem",
    "load_result",
    "load_study",
    "phantom_problem",
    "read_case",
    "read_trace",
    "refine",
    "resume",
    "root_gaps",
    "run_study",
    "sample_voxels",
    "smoothing",
    "solve",
    "verify",
    "write_case",
    "write_intensities",
]
