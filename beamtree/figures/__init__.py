"""Figures of a run. Each function gives a matplotlib Figure, and leaves pyplot alone."""

from beamtree.figures.beam_map import beams
from beamtree.figures.curve import beam_curve
from beamtree.figures.dose_map import dose_slice
from beamtree.figures.fluence_maps import fluence
from beamtree.figures.histograms import dvh
from beamtree.figures.profiles import performance_profile
from beamtree.figures.search import nodes_by_depth, progress, time_by_part
from beamtree.figures.tree_plot import tree

__all__ = [
    "beam_curve",
    "beams",
    "dose_slice",
    "dvh",
    "fluence",
    "nodes_by_depth",
    "performance_profile",
    "progress",
    "time_by_part",
    "tree",
]
