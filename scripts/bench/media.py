"""Seeded voxel media for the benchmarks."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter

LOG_DEVIATION = 2.0
SMOOTHING = 4.0
"""In voxels: the standard deviation of the Gaussian kernel that correlates the field."""


def log_normal(
    comm: MPI.Comm, folder: Path, size: int, dim: int, period: int | None = None
) -> Path:
    """Write a field of `size` voxels per axis, which repeats only if given a period."""
    path = folder / f"log-normal-{size}-{dim}d-{period}.npy"
    if comm.rank == 0 and not path.exists():
        noise = np.random.default_rng(size).normal(size=(period or size,) * dim)
        field = gaussian_filter(noise, SMOOTHING, mode="wrap")
        field = np.exp(LOG_DEVIATION * (field - field.mean()) / field.std())
        np.save(path, np.tile(field, (size // len(field),) * dim))
    comm.Barrier()
    return path


def two_phases(comm: MPI.Comm, field: Path) -> Path:
    """Cut a field into its highest 35%, at 100, and the rest, at 1."""
    path = field.with_stem(f"{field.stem}-phases")
    if comm.rank == 0:
        values = np.load(field)
        np.save(path, np.where(values > np.quantile(values, 0.65), 100.0, 1.0))
    comm.Barrier()
    return path


def flow_through(medium: Path, **settings: object) -> dict[str, object]:
    """The config that the rival solves: degree 1 on the voxels, driven along x."""
    return {
        "coefficient": {"file": str(medium)},
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        "fine": {"refine": 1, "degree": 1},
        **settings,
    }
