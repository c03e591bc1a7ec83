"""Sharpening: narrow the gap between a potential and a flux on voxels, by matrix-free steps."""
