"""Exact relaxations from HiGHS's simplex."""
