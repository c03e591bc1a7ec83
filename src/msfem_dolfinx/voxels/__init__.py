"""The voxel method: a potential and a balanced flux from a two-point network."""
