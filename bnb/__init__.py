"""The search: branch-and-bound over any set of binaries."""
