"""Fine fields and element maps of a pair that was computed straight on the voxels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from itertools import batched
from typing import Any

import numpy as np

from msfem_dolfinx.media.voxels import GRAIN, VoxelMedium
from msfem_dolfinx.results.outcome import ElementField, ElementMaps, Outcome, Voxels
from msfem_dolfinx.voxels.solution import VoxelSolution, element_counts
from msfem_dolfinx.voxels.start import PiecesStart

_BATCH = 8
"""Elements whose fields are made together. One is too small to keep NumPy busy."""
_CELLS = {2: "quadrilateral", 3: "hexahedron"}


def lattice_outcome(found: VoxelSolution, medium: VoxelMedium, summary: dict[str, Any]) -> Outcome:
    """Of the first case. Collective."""
    fields, voxels = _Fields(found.start), Voxels.of(medium)
    given = found.start.lattice.comm, summary, medium.axes, medium.box, _CELLS[medium.dim]
    return Outcome(*given, fields.maps(), fields, 1, voxels, corrections=found.corrections)


class _Fields:
    def __init__(self, start: PiecesStart) -> None:
        self.start, self.lattice = start, start.lattice
        blocks, self.width = start.lattice.blocks, GRAIN[start.lattice.dim]
        self.origin = np.array([own.start for own in blocks.ranges])
        counts = element_counts(own.stop - own.start for own in blocks.ranges)
        self.firsts = (
            self.origin + self.width * np.indices(tuple(counts)).reshape(len(counts), -1).T
        )

    @cached_property
    def _errors(self) -> np.ndarray:
        errors = np.zeros(len(self.lattice.places))
        for chunk in self.lattice.chunks():
            residual = self.start.fields(chunk, 0)[0]
            weighted = self.lattice.resistance.times(residual, chunk)
            errors[chunk] = np.einsum("vam,vam->v", residual, weighted)
        return errors

    def _coordinates(self, indices: np.ndarray) -> np.ndarray:
        """Of the vertices with these (..., d) indices."""
        faces = self.lattice.faces
        return np.stack([along[indices[..., a]] for a, along in enumerate(faces)], axis=-1)

    def _by_element(self, values: np.ndarray, fill: int) -> np.ndarray:
        blocks = self.lattice.blocks
        padded = np.full(blocks.padded, fill, dtype=values.dtype)
        padded.reshape(-1)[self.lattice.places] = values
        return _in_boxes(padded[blocks.inner], self.width, fill)

    def maps(self) -> ElementMaps:
        shape = self.lattice.blocks.shape
        indices = np.minimum(self.firsts[:, None] + self.width * self.start.corners, shape)
        corners = self._coordinates(indices)
        sizes, none = corners[:, -1] - corners[:, 0], np.zeros(len(corners))
        return ElementMaps(
            corners,
            lambda: {
                "error": np.sqrt(self._by_element(self._errors, 0).sum(axis=1)),
                "H": sizes.max(axis=1),
                "h": (sizes / (indices[:, -1] - indices[:, 0])).max(axis=1),
                "degree": none + 1,
                "modes": none,
                "oversampling": none,
            },
        )

    @cached_property
    def _voxels(self) -> np.ndarray:
        return self._by_element(np.arange(len(self.lattice.places), dtype=np.int32), -1)

    @cached_property
    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """(vertices, d) the indices within an element, and (voxels, 2^d) each voxel's vertices."""
        dim, counts = self.lattice.dim, (self.width + 1,) * self.lattice.dim
        vertices = np.indices(counts).reshape(dim, -1).T
        lowest = np.flatnonzero(vertices.max(axis=1) < self.width)
        return vertices, lowest[:, None] + np.ravel_multi_index(self.start.corners.T, counts)

    def __call__(self, positions: Iterable[int] | None = None, /) -> Iterator[ElementField]:
        chosen = range(len(self.firsts)) if positions is None else positions
        for batch in map(np.array, batched(chosen, _BATCH)):
            if (self._voxels[batch] >= 0).any():
                yield self._field(batch)

    def _field(self, positions: np.ndarray) -> ElementField:
        start, lattice, dim = self.start, self.lattice, self.lattice.dim
        elements, within = np.nonzero(self._voxels[positions] >= 0)
        voxels, (indices, corners) = self._voxels[positions[elements], within], self._box
        vertices = corners.take(within, axis=0) + len(indices) * elements[:, None]
        cells, vertices, unknowns = _points(vertices, start.corner_unknowns(voxels))
        owners, vertices = np.divmod(vertices, len(indices))
        firsts, load = self.firsts[positions], start.loads[0]
        points = self._coordinates(firsts.take(owners, axis=0) + indices.take(vertices, axis=0))
        solution = np.zeros(len(points))
        solution[unknowns >= 0] = start.nodal[0].take(unknowns[unknowns >= 0])
        solution += load.level + (points - [along[0] for along in lattice.faces]) @ load.gradient

        through = start.face_fluxes(0, lattice.places[voxels])
        below, above, sizes = through[:, ::2], through[:, 1::2], lattice.voxel_sizes()[voxels]
        per_area = sizes / reduce(np.multiply, sizes.T)[:, None]
        counts = tuple(element_counts(lattice.blocks.shape))
        return ElementField(
            np.ravel_multi_index(tuple(firsts.T // self.width), counts)[elements],
            _CELLS[dim],
            points,
            cells,
            solution,
            1,
            solution[cells],
            cells,
            # Basix lists the lower sides from the last axis to the first, and then mirrors them.
            np.hstack([-below[:, ::-1], above]),
            (below + above) / 2 * per_area,
            (lattice.conductance.diagonal(voxels) * sizes * per_area) @ np.ones(dim) / dim,
            self._errors[voxels],
        )


def _points(vertices: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the distinct pairs of a vertex and an unknown. Also gives the two of each number.

    A vertex has several unknowns where voids part it. Those are few, and only they are sorted.
    """
    usual = np.full(vertices.max() + 1, -2, dtype=nodes.dtype)
    usual[vertices] = nodes
    cells, used = (np.cumsum(usual > -2) - 1).take(vertices), np.flatnonzero(usual > -2)
    parted, span = np.flatnonzero(usual.take(vertices) != nodes), len(usual)
    keys = span * nodes.take(parted).astype(np.int64) + vertices.take(parted)
    keys, numbers = np.unique(keys, return_inverse=True)
    cells.flat[parted] = len(used) + numbers
    return cells, np.append(used, keys % span), np.append(usual[used], keys // span)


def _in_boxes(array: np.ndarray, width: int, fill: int) -> np.ndarray:
    """(boxes, width^d) the entries box by box, with `fill` where the array ends within one."""
    dim = array.ndim
    padded = np.pad(array, [(0, -n % width) for n in array.shape], constant_values=fill)
    split = padded.reshape([m for n in padded.shape for m in (n // width, width)])
    boxes = split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2))
    return np.ascontiguousarray(boxes).reshape(-1, width**dim)
