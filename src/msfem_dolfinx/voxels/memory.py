"""What the voxel method will add to the memory of all ranks together. Nothing is collective."""

from __future__ import annotations

from math import prod

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.blocks import block_counts
from msfem_dolfinx.media.voxels import GRAIN, VoxelMedium
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.sharpen.stage import first_choice
from msfem_dolfinx.sharpen.windows import window_count
from msfem_dolfinx.voxels.solution import Lattices, expected_bytes

_SAMPLE, _LARGEST_SAMPLE = 2.5e5, 4e6
"""Conducting voxels that are counted, and the most voxels that may hold them."""
_VOXEL = 5
_NETWORK = 110
"""Per conducting voxel, while the network is solved."""
_SITE = 450
"""For a site's conductances, its tables and its links."""
_RANK = 60e6
"""A rank's tables, and what the allocator holds back."""


def typical_parts(medium: VoxelMedium, conducting: float) -> list[VoxelMedium]:
    """Near cubes along the diagonal, in which about so many voxels conduct.

    Those come first that conduct as much as the whole.
    """
    wanted = min(conducting / medium.conducting_fraction, _LARGEST_SAMPLE, prod(medium.shape))
    edge = 1
    while prod(sizes := np.minimum(medium.shape, edge)) < wanted:
        edge += 1
    firsts = dict.fromkeys(tuple((medium.shape - sizes) * n // 6) for n in (3, 2, 4, 1, 5))
    parts = [medium.part(tuple(map(slice, at, at + sizes))) for at in firsts]
    parts.sort(key=lambda part: abs(part.conducting_fraction - medium.conducting_fraction))
    return [part for part in parts if part.conducting_fraction]


def counted_bytes(medium: VoxelMedium, cases: int, ranks: int) -> float:
    """From the unknowns in a part of it. With contacts it counts on the network's directions."""
    if not (parts := typical_parts(medium, _SAMPLE)):
        return expected_bytes(medium, cases)
    lattice, contacts = Lattices().of(MPI.COMM_SELF, parts[0], 1, False)
    voxels, dim = prod(medium.shape) * medium.conducting_fraction, medium.dim
    counts = block_counts(
        ranks, [-(-n // GRAIN[dim]) for n in medium.shape], medium.storage_order[0]
    )
    windows = window_count(voxels / ranks, medium.shape[0] // counts[0]) * (contacts is None)

    sides = Sides(lattice, np.zeros((dim, 2)))
    spaces = [
        Space(sides, side, first_choice(dim, side, voxels, contacts is not None), contacts)
        for side in ("potential", "flux")
    ]
    slots = int(np.count_nonzero(lattice.around))
    kept = lattice.places.nbytes + 2 * lattice.conductance.weights.nbytes
    kept += slots * (8 * (dim + 1) * cases + 3 + 10 * (1 + len(spaces)))
    unknowns = [cases * space.size * space.dtype.itemsize for space in spaces]
    steps = max(
        s.working_bytes(cases, windows) - own for s, own in zip(spaces, unknowns, strict=True)
    )
    network = _NETWORK * lattice.count
    if contacts is None:
        peak = kept + max(sum(unknowns) + steps, network)
    else:
        peak = kept + sum(unknowns) + steps + network + _SITE * len(contacts.vertices)
    fixed = _RANK * min(ranks, voxels / _SAMPLE)
    return float(_VOXEL * prod(medium.shape) + peak / lattice.count * voxels + fixed)
