"""Fine cells placed in space: the mesh of one element or patch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.mesh.topology import Topology

ARTIFICIAL = -1
"""The label of a patch's boundary facets that lie inside the domain."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Affine images of a reference cell: x = origin + jacobian @ xi.

    Attributes:
        origins: (cells, d).
        jacobians: (cells, d, cell.dim), or a leading 1 when all cells are translates.
        regions: (cells,) indices into the coarse mesh's regions, where it has any.
        parents: (cells,) on a user's mesh, the positions of its `held` cells in which they lie.
    """

    cell: ReferenceCell
    origins: np.ndarray
    jacobians: np.ndarray
    regions: np.ndarray | None = None
    parents: np.ndarray | None = None

    @classmethod
    def from_corners(cls, cell: ReferenceCell, corners: np.ndarray) -> Cells:
        """From (cells, vertices per cell, d) coordinates."""
        edges = corners[:, cell.axis_vertices] - corners[:, :1]
        return cls(cell, corners[:, 0], edges.transpose(0, 2, 1))

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, chosen: np.ndarray | slice) -> Cells:
        jacobians = self.jacobians if len(self.jacobians) == 1 else self.jacobians[chosen]
        labels = taken(self.regions, chosen), taken(self.parents, chosen)
        return Cells(self.cell, self.origins[chosen], jacobians, *labels)

    def map(self, points: np.ndarray) -> np.ndarray:
        """(cells, n, d) images of (n, cell.dim) reference points."""
        return self.origins[:, None, :] + points @ self.jacobians.transpose(0, 2, 1)

    def subdivided(self, pieces: Cells) -> Cells:
        """The images of pieces of the reference cell, cell by cell. They have no labels."""
        jacobians, shape = self.jacobians[:, None] @ pieces.jacobians, self.jacobians.shape[1:]
        if jacobians.shape[:2] != (1, 1):
            jacobians = np.broadcast_to(jacobians, (len(self), len(pieces), *shape))
        origins = self.map(pieces.origins).reshape(-1, shape[0])
        return Cells(self.cell, origins, jacobians.reshape(-1, *shape))

    @cached_property
    def measures(self) -> np.ndarray:
        """(cells,) lengths, areas or volumes; 1 for points."""
        if self.jacobians.shape[1] == self.cell.dim:
            scales = np.abs(determinants(self.jacobians))
        elif self.jacobians.shape[1:] == (3, 2):
            # Gram's determinant would lose twice as many digits on a sliver.
            scales = np.linalg.norm(np.cross(*self.jacobians.transpose(2, 0, 1)), axis=1)
        else:
            scales = np.sqrt(np.linalg.det(self.jacobians.transpose(0, 2, 1) @ self.jacobians))
        return np.broadcast_to(scales * self.cell.volume, len(self))

    @cached_property
    def diameters(self) -> np.ndarray:
        corners = self.cell.vertices @ self.jacobians.transpose(0, 2, 1)
        distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
        return np.broadcast_to(distances.max(axis=(1, 2)), len(self))

    @property
    def centres(self) -> np.ndarray:
        if len(self.jacobians) > 1 and not self.cell.is_box:
            return self.origins + np.einsum("cik->ci", self.jacobians) / (self.cell.dim + 1)
        return self.map(self.cell.vertices.mean(axis=0, keepdims=True))[:, 0]

    def bounding_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.map(self.cell.vertices)
        return corners.min(axis=1), corners.max(axis=1)

    def simplices(self) -> np.ndarray | None:
        """(cells, vertices, d) corners, or None where the cells fill their bounding boxes."""
        if self.cell.is_box and (np.count_nonzero(self.jacobians, axis=1) <= 1).all():
            return None
        return self.map(self.cell.vertices)


def determinants(matrices: np.ndarray) -> np.ndarray:
    """Of (n, d, d) with d up to 3. LAPACK takes ten times as long on such small ones."""
    if not matrices.shape[1]:
        return np.ones(len(matrices))
    entries = matrices.transpose(1, 2, 0)
    return (entries[0] * _cofactors(entries, 0)).sum(axis=0)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Likewise."""
    entries = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    found = np.array([_cofactors(entries, row) for row in range(len(entries))])
    return (found / (entries[0] * found[0]).sum(axis=0)).T


def _cofactors(entries: np.ndarray, row: int) -> np.ndarray:
    """(d, n) from (d, d, n)."""
    if len(entries) == 1:
        return np.ones_like(entries[0])
    if len(entries) == 2:
        return entries[1 - row, ::-1] * ([[1], [-1]], [[-1], [1]])[row]
    a, b = entries[row - 2], entries[row - 1]
    return np.array([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


def taken(labels: np.ndarray | None, chosen: np.ndarray | slice) -> np.ndarray | None:
    return None if labels is None else labels[chosen]


def overlaps(corners: tuple[np.ndarray, np.ndarray] | np.ndarray, box: np.ndarray) -> np.ndarray:
    """Which closed boxes with (2, ..., d) corners meet a (2, d) box."""
    return np.all((corners[1] >= box[0]) & (corners[0] <= box[1]), axis=-1)


@dataclass(frozen=True, eq=False)
class FineMesh:
    """Connected fine cells.

    Attributes:
        points: (vertices, d) coordinates.
        regions, parents: (cells,) as in `Cells`.
        congruent: Whether all cells are translates of the first.
        wrap: On a periodic mesh, the (2, d) box whose periodic images the cells may reach into.
        name: If given, it tells these cells and their medium from all others, on any rank.
    """

    topology: Topology
    points: np.ndarray
    regions: np.ndarray | None = None
    congruent: bool = False
    wrap: np.ndarray | None = None
    parents: np.ndarray | None = None
    name: bytes | None = None

    @cached_property
    def box(self) -> np.ndarray:
        """(2, d) corners of the bounding box."""
        # Axis by axis, because NumPy is slow to reduce over many short rows.
        return np.array([(x.min(), x.max()) for x in self.points.T]).T

    @cached_property
    def jacobians(self) -> np.ndarray:
        """Those of `cells`."""
        vertices = self.topology.cells[:1] if self.congruent else self.topology.cells
        # With the cells along the last axis in memory, NumPy's inner loops are long.
        corners = self.points.T.take(vertices.T[[0, *self.topology.cell.axis_vertices]], axis=1)
        return (corners[:, 1:] - corners[:, :1]).transpose(2, 0, 1)

    @cached_property
    def cells(self) -> Cells:
        origins = self.points.take(self.topology.cells[:, 0], axis=0)
        return Cells(self.topology.cell, origins, self.jacobians, self.regions, self.parents)

    @cached_property
    def folded_cells(self) -> Cells:
        """The cells where the medium lies."""
        if self.wrap is None:
            return self.cells
        lengths = self.wrap[1] - self.wrap[0]
        turns = (self.cells.centres - self.wrap[0]) // lengths
        return replace(self.cells, origins=self.cells.origins - turns * lengths)

    def lower_corners(self) -> np.ndarray:
        """(cells, d) of the cells' bounding boxes."""
        if self.topology.cell.is_box:
            return self.cells.origins
        return self.points.T.take(self.topology.cells.T, axis=1).min(axis=1).T

    def facets(self, numbers: np.ndarray) -> Cells:
        """The given facets, as cells of one dimension less."""
        corners = self.points[self.topology.facet_nodes(1, numbers)]
        facets = Cells.from_corners(self.topology.cell.side_cell, corners)
        return replace(facets, parents=taken(self.parents, self.topology.facet_cells(numbers)[0]))

    def node_points(self, degree: int, nodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(nodes, d) coordinates of Lagrange nodes."""
        if degree == 1 or not self.topology.cell.dim:
            return self.points[nodes]
        reference = self.topology.cell.nodes(degree)
        cells, local = np.divmod(self.topology.node_slots(degree)[nodes], len(reference))
        chosen = self.cells[cells]
        return chosen.origins + (chosen.jacobians @ reference[local, :, None])[:, :, 0]


@dataclass(frozen=True, eq=False)
class Patch:
    """An element with a layer of its surroundings, cut at the domain's boundary.

    Attributes:
        inner: The patch's cells that make up the element, in the element's own order.
        labels: For each facet of `mesh.topology.boundary`, an index into the coarse mesh's
            `parts`, or `ARTIFICIAL`.
    """

    mesh: FineMesh
    inner: np.ndarray
    labels: np.ndarray

    def inner_nodes(self, element: Topology, degree: int) -> np.ndarray:
        """The patch's number of each node of the element."""
        return self.mesh.topology.dofmap(degree)[self.inner].ravel()[element.node_slots(degree)]
