"""Questions beyond one run: a plan on all voxels, a trade-off, and a cut's validity."""
