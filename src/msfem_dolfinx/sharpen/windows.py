"""Slabs of a lattice, in which the steps are taken one after another, to bound their memory.

A correction that vanishes outside a window keeps the pair admissible. The steps are local, so one
pass through overlapping windows gains what steps on the whole would. The slabs repeat along the
first axis with the thickness of a block, so that each rank has its share of every window.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.sharpen.lattice import Lattice

WINDOW_VOXELS = 300_000
"""About the conducting voxels that a rank has in a window."""
THINNEST = 32
"""Voxels across a slab. The overlap would add too much work to thinner ones."""
_MARGIN = 1
"""Voxels by which a window reaches into those beside it."""


@dataclass(frozen=True)
class Planes:
    """Some of the planes of voxels across the first axis of the padded block."""

    lattice: Lattice
    chosen: np.ndarray

    @property
    def voxels(self) -> list[slice]:
        """The conducting ones."""
        places = _runs(self.chosen) * self.lattice.blocks.strides[0]
        ends = np.searchsorted(self.lattice.places, places.astype(np.int32))
        return [slice(*own) for own in ends.tolist()]

    def holds(self, voxels: np.ndarray) -> np.ndarray:
        return self.chosen[self.lattice.places[voxels] // self.lattice.blocks.strides[0]]

    @property
    def vertices(self) -> np.ndarray:
        """(n, 2) ranges of the slots of their corners."""
        return self._slots(self.chosen[1:] | self.chosen[:-1])

    @property
    def rim(self) -> np.ndarray:
        """Those of them that are corners of other planes too."""
        return self._slots(self.chosen[1:] ^ self.chosen[:-1])

    def _slots(self, vertex_planes: np.ndarray) -> np.ndarray:
        # A plane's first place lies in the halo, and so has a slot.
        firsts = self.lattice.slot_at.reshape(len(self.chosen), -1)[1:, 0]
        return np.append(firsts, self.lattice.slots)[_runs(vertex_planes)]


@dataclass(frozen=True)
class Window:
    """Its `planes`, their `core` without the overlap, and the `seam` that earlier windows had."""

    planes: Planes
    core: Planes
    seam: Planes


def window_count(voxels: float, thickness: int) -> int:
    """For blocks that have so many conducting voxels, and so many planes."""
    return min(ceil(voxels / WINDOW_VOXELS), thickness // THINNEST)


def windows(lattice: Lattice) -> list[Window]:
    """Empty if the lattice is small enough to be taken whole. Collective."""
    blocks, comm, length = lattice.blocks, lattice.comm, lattice.blocks.shape[0]
    own = blocks.ranges[0]
    period = comm.allreduce(own.stop - own.start or length, MPI.MIN)
    count = window_count(lattice.count / comm.size, period)
    if count < 2:
        return []

    def in_block(chosen: np.ndarray) -> Planes:
        padded = np.pad(chosen, 1, "wrap" if blocks.periodic else "edge")
        return Planes(lattice, padded[own.start : own.stop + 2])

    found, visited = [], np.zeros(length, dtype=bool)
    for number in range(count):
        core = np.arange(length) % period * count // period == number
        beside = np.pad(core, _MARGIN, "wrap" if blocks.periodic else "edge")
        planes = np.convolve(beside, np.ones(2 * _MARGIN + 1), "valid") > 0
        found.append(Window(*map(in_block, (planes, core, planes & visited))))
        visited |= planes
    return found


def _runs(marks: np.ndarray) -> np.ndarray:
    """(n, 2) where each run of marks starts and ends."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)
