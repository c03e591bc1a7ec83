"""The medium on the fine mesh of one element or patch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.fem.coefficient import Coefficient, cellwise_coefficient
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.conducting import ConductingCells
from msfem_dolfinx.mesh.fine import Cells, FineMesh
from msfem_dolfinx.mesh.grid import BoxGrid, box_topology
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.modes.surroundings import Surroundings


@dataclass(frozen=True, eq=False)
class LocalMedium:
    """With a `stride`, the cells are that many times larger than those that resolve the medium.

    A patch's outer cells may stand for all that is `around` it.
    """

    whole: Medium
    mesh: FineMesh
    stride: int = 1
    around: Surroundings | None = None

    @cached_property
    def conducting(self) -> ConductingCells:
        if not self.whole.has_voids:
            return ConductingCells(self.mesh)
        return ConductingCells(self.mesh, self.whole.conducts(self.mesh.folded_cells.centres))

    def coefficient(
        self, degree: int, sample: Callable[[Medium, Cells, int], Coefficient]
    ) -> Coefficient:
        """On the conducting cells. Where they are the voxels, that spares it the `sample`."""
        cells = self.conducting.mesh.folded_cells
        if (values := self._cell_values) is None:
            return sample(self.whole, cells, degree)
        return cellwise_coefficient(self.whole, cells, degree, values.ravel())

    @property
    def _cell_values(self) -> np.ndarray | None:
        """A, if it is a scalar and each cell is one voxel."""
        if self.around is not None:
            return self.around.values[self.around.own]
        if self._voxels is None or self.whole.has_voids:
            return None
        return self._voxels.values if self._voxels.are_cells_of(self.mesh) else None

    @cached_property
    def _voxels(self) -> _Voxels | None:
        if isinstance(self.whole, VoxelMedium) and self.stride == 1 and self.mesh.wrap is None:
            return _voxels_around(self.whole, self.mesh)
        return None

    @property
    def key(self) -> bytes:
        return self.content + str(self.stride).encode()

    @cached_property
    def content(self) -> bytes:
        """Equal for fine meshes that are translates of each other in the same surroundings.

        Callables have no fingerprint, so a cache must not outlive one.
        """
        mesh, topology = self.mesh, self.mesh.topology
        medium: object = self.whole.fingerprint
        if (bends := self.whole.bends) is not None and len(bends.near(mesh.box)):
            medium = digest(medium, bends.key, mesh.points[0])
        if mesh.name is not None:
            return digest(medium, mesh.name)
        lengths = np.linalg.norm(mesh.jacobians, axis=1, keepdims=True)
        shapes = np.round(mesh.jacobians / lengths, 11) + 0.0, np.round(np.log(lengths), 11) + 0.0
        cells = topology.remember("digest", lambda: digest(topology.cell.name, topology.cells))
        return digest(medium, cells, *shapes, self._surroundings(), mesh.regions)

    def _surroundings(self) -> np.ndarray:
        medium = self.whole
        if self.around is not None:
            return np.concatenate([self.around.values.ravel(), *self.around.cuts])
        if self._voxels is not None:
            block, _, cuts = self._voxels
            return np.concatenate([block.ravel(), *cuts, list(map(len, cuts))])
        cells = self.mesh.folded_cells
        if medium.piecewise_constant and self.stride == 1:
            return medium.sample(cells.centres, cells.regions)
        if medium.period is not None:
            return np.round(cells.origins[0] / medium.period % 1, 10) % 1
        return cells.origins[0]


def open_facets(medium: Medium, element: Element, sides: Sequence[int]) -> dict[int, np.ndarray]:
    """For the sides of a box that have a void beyond them, which of their facets do not."""
    if not (isinstance(medium, VoxelMedium) and medium.has_voids and sides):
        return {}
    cell, grid, beyond = element.cell, element.grid, []
    assert isinstance(grid, BoxGrid)
    # A side may lie inside a voxel, which then goes on for at least one of the element's cells.
    own = np.diag(element.frame.axes) * [np.diff(nodes).min() for nodes in grid.nodes]
    step = np.minimum(own, medium.thinnest) / 2
    for side in sides:
        centres = cell.embed((cell.dim - 1, side), grid.side(side).mesh.cells.centres)
        outward = np.sign(cell.vertices[cell.entities[cell.dim - 1][side]].mean(axis=0) - 0.5)
        beyond.append(element.frame.map(centres) + outward * step)
    points = (np.vstack(beyond) - medium.box[0]) % np.ptp(medium.box, axis=0) + medium.box[0]
    found = np.split(medium.conducts(points), np.cumsum([len(p) for p in beyond[:-1]]))
    return {side: mask for side, mask in zip(sides, found, strict=True) if not mask.all()}


class _Voxels(NamedTuple):
    """A block of them. Along each axis: its faces, and the inner ones as shares of a mesh's box."""

    values: np.ndarray
    faces: list[np.ndarray]
    cuts: list[np.ndarray]

    def are_cells_of(self, mesh: FineMesh) -> bool:
        """Equal counts do not tell: far from the origin, a voxel may only touch the mesh."""
        shape, dim = self.values.shape, len(self.faces)
        if len(shape) > dim or self.values.size != len(mesh.topology):
            return False
        if mesh.topology is not box_topology(shape):
            return False
        points = mesh.points.reshape(*(count + 1 for count in shape), dim)
        for axis, faces in enumerate(self.faces):
            lines = points[..., axis].swapaxes(axis, -1)[(0,) * (dim - 1)]
            centres = (lines[:-1] + lines[1:]) / 2
            if not ((faces[:-1] < centres) & (centres < faces[1:])).all():
                return False
        return True


def _voxels_around(medium: VoxelMedium, mesh: FineMesh) -> _Voxels:
    """The voxels in the mesh's bounding box, and where it cuts them. Faster than sampling."""
    ranges, lines, cuts = [], [], []
    for faces, thinnest, low, high in zip(medium.faces, medium.thinnest, *mesh.box, strict=True):
        # Less than any voxel's width, or a thin one at either end would be left out.
        slack = min(1e-12 * (high - low), thinnest / 2)
        start, stop = np.searchsorted(faces[1:-1], [low + slack, high - slack])
        ranges.append(slice(int(start), int(stop) + 1))
        lines.append(faces[start : stop + 2])
        cuts.append(np.round((faces[start + 1 : stop + 1] - low) / (high - low), 11))
    return _Voxels(medium.block(tuple(ranges)), lines, cuts)
