"""Checks a run's proof, and trusts nothing of the solver. docs/proofs.md gives the argument.

Read it in this order: proof_file, terms, column_bounds, dual_bounds, tree, claims, verification.
"""
