"""Grids of runs, their tables and their summaries."""

from beamtree.studies.study import load_study

__all__ = ["load_study"]
