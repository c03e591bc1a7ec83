"""Coarse meshes and the fine grids of their elements. Dimension and cell shape end here."""
