"""The public names. A program written with these keeps working; all else may change."""

from beamtree.problem import Problem, load_problem, phantom_problem
from beamtree.result import Plan, Result
from beamtree.solver import solve
from beamtree.strategy import Strategy
from bnb.branch import Branch, Child
from bnb.limits import Limits, Status
from bnb.plugins import Fix, Prune
from bnb.rows import Cut, Row
from bnb.trace.reader import read_trace
from cases.case import Case
from cases.errors import InputError
from cases.plan_settings import NeighborSet
from cases.prescription import Goal, LinearRow, Penalty, Prescription, TailLimit
from models.view import BeamView, ProblemView

__all__ = [
    "BeamView",
    "Branch",
    "Case",
    "Child",
    "Cut",
    "Fix",
    "Goal",
    "InputError",
    "Limits",
    "LinearRow",
    "NeighborSet",
    "Penalty",
    "Plan",
    "Prescription",
    "Problem",
    "ProblemView",
    "Prune",
    "Result",
    "Row",
    "Status",
    "Strategy",
    "TailLimit",
    "load_problem",
    "phantom_problem",
    "read_trace",
    "solve",
]
