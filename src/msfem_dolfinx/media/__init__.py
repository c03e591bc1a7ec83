"""Coefficients: formulas, formulas per region, and voxels from arrays and files."""

from msfem_dolfinx.media.factory import create_medium
from msfem_dolfinx.media.medium import Medium
from msfem_dolfinx.media.voxels import VoxelMedium

__all__ = ["Medium", "VoxelMedium", "create_medium"]
