"""Fine fields and element maps of a pair that was computed straight on the voxels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from msfem_dolfinx.media.voxels import VoxelMedium
from msfem_dolfinx.sharpen.start.from_pieces import PiecesStart
from msfem_dolfinx.sharpen.start.pieces import in_boxes
from msfem_dolfinx.workflows.outcome import ElementField, ElementMaps, Outcome, Voxels

ELEMENT_VOXELS = {2: 32, 3: 8}
"""Along an element, the unit that ranks own and that fields are written in."""
_CELLS = {2: "quadrilateral", 3: "hexahedron"}


def lattice_outcome(start: PiecesStart, medium: VoxelMedium, summary: dict[str, Any]) -> Outcome:
    """Of the first case. Collective."""
    fields, voxels = _Fields(start), Voxels(medium.faces, medium.storage_order)
    cell, comm = _CELLS[medium.dim], start.lattice.comm
    return Outcome(comm, summary, medium.axes, medium.box, cell, fields.maps(), fields, 1, voxels)


def element_counts(shape: Iterable[int]) -> np.ndarray:
    voxels = np.array(list(shape))
    return -(-voxels // ELEMENT_VOXELS[len(voxels)])


class _Fields:
    def __init__(self, start: PiecesStart) -> None:
        self.start, self.lattice = start, start.lattice
        blocks, self.width = start.lattice.blocks, ELEMENT_VOXELS[start.lattice.dim]
        self.origin = np.array([own.start for own in blocks.ranges])
        counts = element_counts(own.stop - own.start for own in blocks.ranges)
        self.firsts = (
            self.origin + self.width * np.indices(tuple(counts)).reshape(len(counts), -1).T
        )
        self.errors = np.zeros(len(self.lattice.places))
        for chunk in self.lattice.chunks():
            residual = start.fields(chunk, with_data=False)[0]
            weighted = self.lattice.resistance.times(residual, chunk)
            self.errors[chunk] = np.einsum("vam,vam->v", residual, weighted)

    def _coordinates(self, indices: np.ndarray) -> np.ndarray:
        """Of the vertices with these (..., d) indices."""
        faces = self.lattice.faces
        return np.stack([along[indices[..., a]] for a, along in enumerate(faces)], axis=-1)

    def _by_element(self, values: np.ndarray, fill: int) -> np.ndarray:
        blocks = self.lattice.blocks
        padded = np.full(blocks.padded, fill, dtype=values.dtype)
        padded.reshape(-1)[self.lattice.places] = values
        return in_boxes(padded[blocks.inner], self.width, fill)

    def maps(self) -> ElementMaps:
        shape = self.lattice.blocks.shape
        indices = np.minimum(self.firsts[:, None] + self.width * self.start.corners, shape)
        corners = self._coordinates(indices)
        sizes, none = corners[:, -1] - corners[:, 0], np.zeros(len(corners))
        values = {
            "error": np.sqrt(self._by_element(self.errors, 0).sum(axis=1)),
            "H": sizes.max(axis=1),
            "h": (sizes / (indices[:, -1] - indices[:, 0])).max(axis=1),
            "degree": none + 1,
            "modes": none,
            "oversampling": none,
        }
        return ElementMaps(corners, values)

    @cached_property
    def _voxels(self) -> np.ndarray:
        return self._by_element(np.arange(len(self.lattice.places), dtype=np.int32), -1)

    @cached_property
    def _nodes(self) -> np.ndarray:
        """(voxels, 2^d) the unknown at each corner, or -1 on a side where u_H is given."""
        space, table = self.start.space, self.start.corner_table
        numbers = np.arange(1.0, space.size + 1)
        nodes = np.zeros((len(self.lattice.places), table.shape[1]), dtype=np.int32)
        for chunk in self.lattice.chunks():
            nodes[chunk] = space.project(numbers, chunk, table) - 1
        return nodes

    def __call__(self, positions: Iterable[int] | None = None, /) -> Iterator[ElementField]:
        for position in range(len(self.firsts)) if positions is None else positions:
            voxels = self._voxels[position]
            if len(voxels := voxels[voxels >= 0]):
                yield self._field(position, voxels)

    def _field(self, position: int, voxels: np.ndarray) -> ElementField:
        start, lattice, blocks = self.start, self.lattice, self.lattice.blocks
        places, nodes, dim = lattice.places[voxels], self._nodes[voxels], lattice.dim
        lowest = np.column_stack(np.unravel_index(places, blocks.padded)) - 1 + self.origin
        # A vertex has several unknowns where voids part it, and a periodic unknown two vertices.
        vertices = places[:, None] + start.corners @ blocks.strides
        keys = vertices * (start.space.size + 1) + nodes
        _, firsts, cells = np.unique(keys, return_index=True, return_inverse=True)
        points = self._coordinates(lowest[firsts >> dim] + start.corners[firsts % 2**dim])
        unknowns, axis = nodes.ravel()[firsts], start.driven[0]
        solution = np.zeros(len(points))
        solution[unknowns >= 0] = start.nodal[0, unknowns[unknowns >= 0]]
        if not start.by_flux:
            solution += points[:, axis] - lattice.faces[axis][0] * (start.conditions != "linear")

        through = start.face_fluxes(0, places).reshape(len(voxels), dim, 2)
        sizes = lattice.voxel_sizes()[voxels]
        per_area = sizes / sizes.prod(axis=1, keepdims=True)
        # Basix lists the lower sides from the last axis to the first, and then mirrors them.
        moments = np.hstack([-through[:, ::-1, 0], through[:, :, 1]])
        place = tuple(self.firsts[position] // self.width)
        return ElementField(
            int(np.ravel_multi_index(place, tuple(element_counts(blocks.shape)))),
            _CELLS[dim],
            points,
            cells,
            solution,
            1,
            solution[cells],
            cells,
            moments,
            through.mean(axis=2) * per_area,
            (lattice.conductance.diagonal(voxels) * sizes * per_area).mean(axis=1),
            self.errors[voxels],
        )
