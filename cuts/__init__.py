"""Neighbor cuts, valid inequalities and the cut checker."""
