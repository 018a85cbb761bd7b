"""Grids of runs, their tables and their summaries."""
