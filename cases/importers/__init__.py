"""Readers for the dose matrices of other planning tools."""
