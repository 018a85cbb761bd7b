"""Beam angle optimisation by branch-and-bound."""
