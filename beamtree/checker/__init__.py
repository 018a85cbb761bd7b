"""Checks a run's proof, and trusts nothing of the solver. docs/proofs.md gives the argument.

Read it in this order: proof_file, rules, claims, plans (what is claimed); rounding, terms,
column_bounds, dual_bounds, families (bounds); beam_sets, tree (all beam sets); verification.
"""
