"""The mathematics of a plan: its rows and columns, and the ways to bound a node."""
