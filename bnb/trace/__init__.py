"""Whole search trees: written as they grow, read back, explained and exported."""
