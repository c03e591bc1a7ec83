"""What holds the sides of a lattice."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import Side


def side_names(axes: tuple[str, ...]) -> list[list[str]]:
    return [[axis + "min", axis + "max"] for axis in axes]


@dataclass(frozen=True)
class Faces:
    """This rank's conducting faces on one side: (n,) voxels, and their areas."""

    axis: int
    end: int
    voxels: np.ndarray
    areas: np.ndarray

    @classmethod
    def of(cls, lattice: Lattice, axis: int, end: int) -> Faces:
        blocks = lattice.blocks
        along = lattice.places // int(blocks.strides[axis]) % blocks.padded[axis]
        outermost = blocks.padded[axis] - 2 if end else 1
        voxels = np.flatnonzero((along == outermost) & blocks.on_boundary(axis, end))
        sizes = np.delete(lattice.voxel_sizes()[voxels], axis, axis=1)
        return cls(axis, end, voxels, sizes.prod(axis=1))

    def slots(self, lattice: Lattice) -> np.ndarray:
        above = self.end * lattice.blocks.strides[self.axis]
        return lattice.slots_of(lattice.places[self.voxels] + above)


@dataclass(frozen=True)
class Sides:
    """A Robin side is a layer with the conductance h times the area behind each face.

    Its fields flow inward: h (ambient - v) of a potential, and s . n of a flux.

    Attributes:
        transfers: (d, 2) h, which is infinite on a Dirichlet side, and zero on any other.
    """

    lattice: Lattice
    transfers: np.ndarray

    @classmethod
    def of(cls, lattice: Lattice, axes: tuple[str, ...], boundary: BoundaryKinds) -> Sides:
        """Each Robin coefficient must be a constant."""
        given = {part: own.coefficient.constant for part, own in boundary.robin.items()}
        given |= dict.fromkeys(boundary.dirichlet, np.inf)
        return cls(
            lattice, np.array([[given.get(n, 0) for n in two] for two in side_names(axes)], float)
        )

    def held(self, side: Side) -> np.ndarray:
        """(d, 2) where a correction of the potential, or of the normal flux, must vanish."""
        return self.transfers == (np.inf if side == "potential" else 0)

    @cached_property
    def layers(self) -> list[tuple[Faces, np.ndarray]]:
        """The same sides on all ranks, each with its faces' conductances."""
        robin = np.argwhere(~(self.held("potential") | self.held("flux"))).tolist()
        sides = (Faces.of(self.lattice, axis, end) for axis, end in robin)
        return [(own, self.transfers[own.axis, own.end] * own.areas) for own in sides]
