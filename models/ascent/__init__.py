"""Dual ascent: multipliers for many nodes at once, from matrix products in float32."""
