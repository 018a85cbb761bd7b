"""`--bounding ascent`: ADMM on many nodes at once, whose multipliers give safe bounds."""
