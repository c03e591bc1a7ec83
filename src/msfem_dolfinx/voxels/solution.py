"""The voxel method from end to end: the lattice, its start, and sharpening for the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.media.voxels import VoxelMedium
from msfem_dolfinx.results.summary import Answer
from msfem_dolfinx.sharpen.blocks import Blocks
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.stage import Effort, Sharpening, sharpen
from msfem_dolfinx.voxels.fields import ELEMENT_VOXELS, element_counts
from msfem_dolfinx.voxels.start import PiecesStart

_BYTES = {"voxel": 60, "conducting": 330, "case": 90}
"""Measured at the peak of sharpening in the first space; the last is per voxel and further case."""

type Conclude = Callable[[np.ndarray, np.ndarray, np.ndarray], GoalEstimate]
"""From bounds below and above the energy matrix, and the means of A and of A^-1."""


def expected_bytes(medium: VoxelMedium, cases: int) -> float:
    """On all ranks together."""
    conducting = medium.conducting_fraction * _BYTES["conducting"]
    return prod(medium.shape) * (_BYTES["voxel"] + conducting + (cases - 1) * _BYTES["case"])


@dataclass(frozen=True)
class VoxelSolution:
    """An experiment's pair, what sharpening made of it, and the `means` of A and of A^-1."""

    start: PiecesStart
    sharpening: Sharpening
    goal: GoalEstimate
    means: np.ndarray

    def answer(self, state: Sharpened | None = None) -> Answer:
        """Of the first load, whose u_H is the potential before sharpening.

        Its bounds are those of the last round of sharpening, or of an earlier `state`.
        """
        state, start = state or self.sharpening.last.pair, self.start
        given, residual = state.field(1), state.field(0)
        driving = given - residual if start.by_flux else given
        energy = float(state.products(driving, driving)[0, 0])
        work = float(state.products(given, driving)[0, 0]) if start.by_flux else 0.0
        lower, upper = (float(bounds[0]) for bounds in state.error_bounds())
        before = float(state.squares(residual)[0] ** 0.5)
        return Answer(
            energy_norm=max(energy, 0) ** 0.5,
            potential_energy=energy / 2 - work,
            error_bound=upper,
            error_lower_bound=lower,
            constitutive=upper,
            elements=int(element_counts(start.lattice.blocks.shape).prod()),
            coarse_dofs=start.coarse_dofs,
            fine_cells=start.lattice.count,
            sharpening={"steps": self.sharpening.steps, "error_bound_before": before},
            warnings=self.sharpening.warnings,
        )


def read_lattice(comm: MPI.Intracomm, medium: VoxelMedium, split: int, periodic: bool) -> Lattice:
    """With every voxel cut into `split` along each axis. Collective."""
    shape = np.array(medium.shape) * split
    blocks = Blocks(comm, shape.tolist(), periodic, ELEMENT_VOXELS[medium.dim])
    with together(comm):
        whole = [slice(own.start // split, max(-(-own.stop // split), 1)) for own in blocks.ranges]
        values = medium.block(tuple(whole))
        if split > 1 or not all(own.stop for own in blocks.ranges):
            pairs = zip(blocks.ranges, whole, strict=True)
            values = values[
                np.ix_(*(np.arange(a.start, a.stop) // split - b.start for a, b in pairs))
            ]
    faces = [
        np.interp(np.arange(n + 1) / split, np.arange(len(along)), along)
        for n, along in zip(shape, medium.faces, strict=True)
    ]
    return Lattice(blocks, faces, values)


def sharpen_start(start: PiecesStart, conclude: Conclude, effort: Effort) -> VoxelSolution:
    """Collective."""
    means = _means(start.lattice)
    found = sharpen(
        start.pair(),
        lambda state: conclude(*state.energy_matrix(start.by_flux), means).measure,
        effort,
        "width",
    )
    goal = conclude(*found.last.pair.energy_matrix(start.by_flux), means)
    return VoxelSolution(start, found, goal, means)


def _means(lattice: Lattice) -> np.ndarray:
    """(2, d, d) means of a diagonal A and of A^-1 over the box, voids left out. Collective."""
    sums = np.zeros((2, lattice.dim))
    for chunk in lattice.chunks():
        sizes, conductances = lattice.voxel_sizes(chunk), lattice.conductance.diagonal(chunk)
        areas = sizes.prod(axis=1, keepdims=True) / sizes
        sums += (conductances * sizes**2).sum(axis=0), (areas**2 / conductances).sum(axis=0)
    means = total(lattice.comm, sums) / prod(np.ptp(along) for along in lattice.faces)
    return means[:, :, None] * np.eye(lattice.dim)
