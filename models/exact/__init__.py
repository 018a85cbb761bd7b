"""Exact relaxations: by HiGHS's simplex for linear models, and else by an interior point."""
