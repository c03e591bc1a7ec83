"""The fine grids of a group and of its entities: cells of the user's mesh, each cut alike."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.mesh.fine import FineMesh, taken
from msfem_dolfinx.mesh.grid import Grid, Simplexes, SimplexGrid
from msfem_dolfinx.mesh.groups.skeleton import Outline, Simplices
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.mesh.topology import Topology, number_rows
from msfem_dolfinx.mesh.transfer import interpolation

type Space = tuple[int, int]
"""The fine cells along each edge of the user's mesh, and the degree."""

_recent: deque[tuple[GroupGrid, FineMesh]] = deque(maxlen=1)
"""With all that is derived from it, a group's topology is many times as large as its cells."""


class GroupGrid(Simplexes):
    """Its `mesh` lies in space. A sub-entity is the dimension and the position of an entity.

    Args:
        base: The group's cells.
        name: A digest of them and of their outline.
        spaces: Those of its entities.
    """

    def __init__(
        self, base: FineMesh, name: bytes, outline: Outline, count: int, spaces: Sequence[Space]
    ) -> None:
        dim = base.topology.cell.dim
        super().__init__(count, [0] * dim + [len(base.topology)])
        self._base, self._outline, self._spaces = base, outline, spaces
        self.key = "group", name, count, *spaces

    @property
    def base(self) -> FineMesh:
        """Made anew, so that what is derived from it is not kept."""
        own = self._base
        topology = Topology(self.cell, own.topology.cells.astype(np.int64))
        return FineMesh(topology, own.points, own.regions, parents=own.parents)

    @property
    def mesh(self) -> FineMesh:
        if not _recent or _recent[0][0] is not self:
            mesh = subdivided(self.base, self.each)
            _recent.append((self, replace(mesh, name=repr(self.key[:3]).encode())))
        return _recent[0][1]

    def side(self, side: int) -> Simplexes:
        count = len(self._outline.sides[side][2].cells)
        return Simplexes(self.each.count, [0] * (self.cell.dim - 1) + [count])

    def side_facets(self, side: int) -> np.ndarray:
        facets, own = self._outline.sides[side][2], self.each.topology
        slots = [own.facet_slots[self.each.side_facets(s), 0] for s in range(self.cell.side_count)]
        by_cell = self.topology.facets.reshape(-1, own.facets.size)
        return by_cell[facets.cells[:, None], np.array(slots)[facets.local]].ravel()

    def entity_nodes(self, degree: int, entity: SubEntity) -> np.ndarray:
        """Those that lie in no other entity."""
        found = [
            self._nodes(degree, dim, own[own.owners == entity[1]])[:, inside].ravel()
            for dim, own in enumerate(self._outline.simplices)
            if len(inside := self.each.sub_grid(dim, 0).interior_nodes(degree))
        ]
        return np.concatenate(found)

    def _nodes(self, degree: int, dim: int, simplices: Simplices) -> np.ndarray:
        """(simplices, nodes) on their closures, in the order of their own grid."""
        each, local = self.each, range(len(self.cell.entities[dim]))
        slots = each.topology.node_slots(degree)[
            [each.entity_nodes(degree, (dim, at)) for at in local],
        ]
        by_cell = self.topology.dofmap(degree).reshape(len(self._base.topology), -1)
        return by_cell[simplices.cells[:, None], slots[simplices.local]]

    def holders(self, entities: Sequence[SubEntity]) -> tuple[np.ndarray, np.ndarray]:
        cell, base, each = self.cell, self.base.topology, self.each
        numbers = np.full(len(self._spaces), -1)
        numbers[[at for _, at in entities]] = np.arange(len(entities))
        by_cell = []
        for dim, own in enumerate(self._outline.simplices):
            marks = np.full(base.entities(dim).max() + 1, -1)
            marks[base.entities(dim)[own.cells, own.local]] = numbers[own.owners]
            by_cell.append(marks[base.entities(dim)])
        marks = np.hstack([*by_cell, np.full((len(base), 1), -1)])
        # The smallest sub-entity of a cell that holds each of a fine cell's must come last.
        fine, carriers = each.holders(cell.sub_entities[::-1])
        carriers = np.where(carriers >= 0, len(cell.sub_entities) - 1 - carriers, -1)
        near = np.flatnonzero((marks >= 0).any(axis=1))
        found = marks[near][:, carriers].reshape(-1, carriers.shape[1])
        cells, kept = (near[:, None] * each.cell_count + fine).ravel(), (found >= 0).any(axis=1)
        return cells[kept], found[kept]

    def traces(self, degree: int) -> Traces:
        return self.topology.remember(("traces", degree), lambda: Traces(self, degree))


class Traces:
    """Between the nodes of a group and those of its entities, whose spaces may be coarser.

    A simplex takes the values on its boundary, which is no finer than itself, and its own inside.

    Attributes:
        starts: (entities + 1,) where each one's nodes start.
        restriction: (entities' nodes, nodes) evaluates a function there.
        prolongation: (nodes, entities' nodes) gives the continuous trace, and zero inside.
    """

    def __init__(self, grid: GroupGrid, degree: int) -> None:
        spaces, kinds = np.unique(grid._spaces, axis=0, return_inverse=True)
        batches = []
        for dim, simplices in enumerate(grid._outline.simplices):
            for kind, (count, order) in enumerate(spaces.tolist()):
                own = simplices[kinds.ravel()[simplices.owners] == kind]
                batches.append((dim, own, SimplexGrid(dim, count), order))
        owners = [np.repeat(own.owners, len(g.interior_nodes(p))) for _, own, g, p in batches]
        places = np.argsort(np.argsort(np.concatenate(owners), kind="stable"))
        sizes = np.bincount(np.concatenate(owners), minlength=len(kinds))
        self.starts, count = np.cumsum([0, *sizes]), grid.topology.node_count(degree)
        self.restriction = csr_array((len(places), count))
        self.prolongation = csr_array((count, len(places)))
        for (dim, own, coarse, order), theirs in zip(
            batches, np.split(places, np.cumsum(list(map(len, owners)))), strict=False
        ):
            fine = grid.each.sub_grid(dim, 0)
            inside, free = fine.interior_nodes(degree), coarse.interior_nodes(order)
            if not len(own.cells) or not len(inside):
                continue
            nodes, theirs = grid._nodes(degree, dim, own), theirs.reshape(len(own.cells), -1)
            down = interpolation(fine, degree, coarse, order).toarray()
            up = interpolation(coarse, order, fine, degree).toarray()[inside]
            self.restriction += _blocks(down[free], theirs, nodes, self.restriction.shape)
            given = np.delete(up, free, axis=1) @ np.delete(down, free, axis=0)
            inward = _blocks(given, nodes[:, inside], nodes, (count, count)) @ self.prolongation
            self.prolongation += inward + _blocks(
                up[:, free], nodes[:, inside], theirs, inward.shape
            )

    def __getitem__(self, entity: SubEntity) -> slice:
        return slice(*self.starts[entity[1] : entity[1] + 2])


def _blocks(
    block: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> csr_array:
    """Copies of an (a, b) block in (n, a) rows and (n, b) columns."""
    down, across = np.nonzero(block)
    places = rows[:, down].ravel(), columns[:, across].ravel()
    return csr_array((np.tile(block[down, across], len(rows)), places), shape)


def subdivided(mesh: FineMesh, grid: Grid) -> FineMesh:
    """With each cell cut as the grid is, one after another."""
    if grid.cell_count == 1:
        return mesh
    cells, count = mesh.topology.cells, grid.counts[0]
    weights = np.rint(count * grid.cell.shape_values(1, grid.mesh.points)).astype(np.int64)
    # A fine vertex is known by the coarse vertices that it averages, with their weights.
    names = np.sort(np.where(weights, cells[:, None] * (count + 1) + weights, 0), axis=2)
    vertices = number_rows(names.reshape(-1, cells.shape[1])).reshape(len(cells), -1)
    corners = mesh.points[cells]
    points = np.empty((vertices.max() + 1, corners.shape[2]))
    # From the first vertex that counts, so that a point on a flat boundary stays exactly on it.
    first = corners[:, (weights > 0).argmax(axis=1)]
    points[vertices] = first + np.einsum(
        "vk,cvkd->cvd", weights / count, corners[:, None] - first[:, :, None]
    )
    topology = Topology(grid.cell, vertices[:, grid.topology.cells].reshape(-1, cells.shape[1]))
    rows = np.repeat(np.arange(len(cells)), grid.cell_count)
    return FineMesh(topology, points, taken(mesh.regions, rows), parents=taken(mesh.parents, rows))
