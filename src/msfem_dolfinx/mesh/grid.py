"""Fine grids on a reference cell. Elements, faces and edges all carry one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from itertools import permutations
from math import prod
from typing import Self

import numpy as np

from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.reference import (
    BOX_CELLS,
    SIMPLEX_CELLS,
    ReferenceCell,
    SubEntity,
    reference_cell,
)
from msfem_dolfinx.mesh.topology import Topology

type Axis = int | tuple[float, ...]
"""The nodes along one edge of the unit box, or the number of cells when they are equal."""


class Grid(ABC):
    """A subdivision of a reference cell. Grids with equal `key` are equal."""

    cell: ReferenceCell
    key: tuple[object, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    @abstractmethod
    def counts(self) -> tuple[int, ...]:
        """The number of fine cells along each axis."""

    @property
    @abstractmethod
    def mesh(self) -> FineMesh:
        """The fine cells, in reference coordinates."""

    @abstractmethod
    def find(self, points: np.ndarray) -> np.ndarray:
        """A fine cell that holds each of (n, dim) points."""

    @abstractmethod
    def sub_grid(self, dim: int, local: int) -> Grid:
        """The grid induced on a sub-entity."""

    @abstractmethod
    def coarsened(self, stride: int) -> Grid:
        """A grid nested in this one with about `stride` times fewer cells per axis, or one cell."""

    @property
    def topology(self) -> Topology:
        return self.mesh.topology

    @property
    def cell_count(self) -> int:
        return prod(self.counts)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fine cell of each point, and the point's reference coordinates in it."""
        if not self.cell.dim:
            return np.zeros(len(points), dtype=np.int64), points
        found = self.find(points)
        cells = self.mesh.cells[found]
        offsets = (points - cells.origins)[:, :, None]
        return found, (np.linalg.inv(cells.jacobians) @ offsets)[:, :, 0]

    def side(self, side: int) -> Grid:
        return self.sub_grid(self.cell.dim - 1, side)

    def side_facets(self, side: int) -> np.ndarray:
        """The facets on one side, in the order of that side's own cells."""

        def match() -> np.ndarray:
            boundary = self.topology.boundary
            centres = self.mesh.points[self.topology.facet_nodes(1, boundary)].mean(axis=1)
            entity = (self.cell.dim - 1, side)
            on_side = self.cell.holds(entity, centres)
            frame = self.cell.embed(entity, np.eye(self.cell.dim, self.cell.dim - 1, k=-1))
            local = (centres[on_side] - frame[0]) @ np.linalg.pinv(frame[1:] - frame[0])
            return boundary[on_side][np.argsort(self.side(side).locate(local)[0])]

        return self.topology.remember(("side facets", side), match)

    @property
    def sides_under(self) -> np.ndarray:
        """(cells, sides of a cell) the side of the grid on which each lies, or -1."""

        def derive() -> np.ndarray:
            sides = np.full(len(self.topology.facet_slots), -1)
            for side in range(self.cell.side_count):
                sides[self.side_facets(side)] = side
            return sides[self.topology.facets]

        return self.topology.remember("sides under", derive)

    def entity_nodes(self, degree: int, entity: SubEntity) -> np.ndarray:
        """The nodes on a closed sub-entity, in the order of its own grid's nodes."""

        def match() -> np.ndarray:
            points = self.cell.embed(entity, self.sub_grid(*entity).mesh.node_points(degree))
            cells, local = self.locate(points)
            nodes = self.cell.shape_values(degree, local).argmax(axis=1)
            return self.topology.dofmap(degree)[cells, nodes]

        return self.topology.remember(("entity nodes", degree, entity), match)

    def holders(self, entities: Sequence[SubEntity]) -> tuple[np.ndarray, np.ndarray]:
        """The cells that touch any of some sub-entities of the grid.

        Also returns, for each of those cells' own `sub_entities`, the position of the last that
        holds it, or -1.
        """
        cell, cells = self.cell, self.topology.cells
        on = np.zeros((self.topology.node_count(1), len(entities)), dtype=bool)
        for column, entity in enumerate(entities):
            on[self.entity_nodes(1, entity), column] = True
        near = np.flatnonzero(on.any(axis=1)[cells].any(axis=1))
        inside = [
            on[cells[near][:, cell.entities[d][at]]].all(axis=1) for d, at in cell.sub_entities
        ]
        return near, np.where(inside, np.arange(len(entities)), -1).max(axis=2, initial=-1).T

    def interior_nodes(self, degree: int) -> np.ndarray:
        if not self.cell.dim:
            return np.zeros(1, dtype=np.int64)
        topology = self.topology
        return topology.remember(
            ("interior", degree),
            lambda: np.flatnonzero(~topology.node_mask(degree, topology.boundary)),
        )


class BoxGrid(Grid):
    """A tensor-product grid. Cells and vertices are numbered with the last axis fastest."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self.cell = reference_cell(BOX_CELLS[len(self.axes)])
        self.key = ("box", self.axes)

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(axis if isinstance(axis, int) else len(axis) - 1 for axis in self.axes)

    @cached_property
    def nodes(self) -> list[np.ndarray]:
        return [np.arange(a + 1) / a if isinstance(a, int) else np.array(a) for a in self.axes]

    @property
    def mesh(self) -> FineMesh:
        return _box_mesh(self)

    def find(self, points: np.ndarray) -> np.ndarray:
        index = [
            np.searchsorted(nodes[1:-1], x) for nodes, x in zip(self.nodes, points.T, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(index, self.counts))

    def sub_grid(self, dim: int, local: int) -> BoxGrid:
        return BoxGrid([self.axes[axis] for axis in spanned_axes(self.cell, dim, local)])

    def coarsened(self, stride: int) -> BoxGrid:
        if stride == 1:
            return self
        return BoxGrid([unit_axis(strided(nodes, stride)) for nodes in self.nodes])


class SimplexGrid(Grid):
    """Freudenthal's subdivision of a simplex into `count**dim` cells.

    It induces the same subdivision on each side, and is nested in every multiple of `count`.
    """

    def __init__(self, dim: int, count: int) -> None:
        self.count = count if dim else 1
        self.cell = reference_cell(SIMPLEX_CELLS[dim])
        self.key = ("simplex", dim, self.count)

    @property
    def counts(self) -> tuple[int, ...]:
        return (self.count,) * self.cell.dim

    @property
    def mesh(self) -> FineMesh:
        return _freudenthal(self.cell.dim, self.count)[0] if self.cell.dim else BoxGrid(()).mesh

    def find(self, points: np.ndarray) -> np.ndarray:
        dim = self.cell.dim
        # Stepping inside keeps points on the boundary from finding a cell beyond it.
        inside = points + 1e-9 * (np.sqrt([0.02, 0.05, 0.11][:dim]) - points)
        lattice = self.count * np.cumsum(inside[:, ::-1], axis=1)[:, ::-1]
        cube = np.floor(lattice).astype(np.int64)
        path = np.argsort(cube - lattice, axis=1, kind="stable")
        return _freudenthal(dim, self.count)[1][(*cube.T, *path.T)]

    def sub_grid(self, dim: int, local: int) -> SimplexGrid:
        return SimplexGrid(dim, self.count)

    def coarsened(self, stride: int) -> SimplexGrid:
        divisors = (
            step for step in range(min(stride, self.count), 0, -1) if self.count % step == 0
        )
        return SimplexGrid(self.cell.dim, self.count // next(divisors))


class Simplexes(Grid):
    """Open simplices in no shape, `numbers[k]` of dimension k, each cut as a `SimplexGrid` is."""

    def __init__(self, count: int, numbers: Sequence[int]) -> None:
        self.numbers, self.each = tuple(numbers), SimplexGrid(len(numbers) - 1, count)
        self.cell, self.key = self.each.cell, ("simplexes", count, *numbers)

    @property
    def cell_count(self) -> int:
        return self.numbers[-1] * self.each.cell_count

    @property
    def counts(self) -> tuple[int, ...]:
        """Those of a simplex with about as many cells."""
        return tuple(
            max(round(self.cell_count ** (1 / self.cell.dim)), 1) for _ in self.each.counts
        )

    def interior_nodes(self, degree: int) -> np.ndarray:
        grids = (self.each.sub_grid(dim, 0) for dim in range(len(self.numbers)))
        return np.arange(np.dot(self.numbers, [len(grid.interior_nodes(degree)) for grid in grids]))

    def coarsened(self, stride: int) -> Self:
        return self

    @property
    def mesh(self) -> FineMesh:
        raise NotImplementedError

    def find(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def sub_grid(self, dim: int, local: int) -> Grid:
        raise NotImplementedError


def single_cell(grid: Grid) -> Grid:
    return grid.coarsened(max(grid.counts, default=1))


def strided(nodes: np.ndarray, stride: int) -> np.ndarray:
    """About every `stride`-th node, evenly spread, with both ends."""
    cells = len(nodes) - 1
    kept = -(-cells // stride)
    return nodes[np.arange(kept + 1) * cells // kept]


def unit_axis(nodes: np.ndarray) -> Axis:
    """Ascending coordinates, scaled to [0, 1]."""
    count = len(nodes) - 1
    scaled = (nodes - nodes[0]) / (nodes[-1] - nodes[0])
    even = np.abs(scaled * count - np.arange(count + 1)).max() < 1e-10
    return count if even else tuple(scaled.tolist())


@cache
def spanned_axes(cell: ReferenceCell, dim: int, local: int) -> tuple[int, ...]:
    """The axes along which a sub-entity of a box extends."""
    extent = np.ptp(cell.vertices[cell.entities[dim][local]], axis=0)
    return tuple(np.flatnonzero(extent).tolist())


@lru_cache(maxsize=96)
def box_topology(counts: tuple[int, ...]) -> Topology:
    cell = reference_cell(BOX_CELLS[len(counts)])
    shape = [count + 1 for count in counts]
    vertices = np.arange(np.prod(shape, dtype=np.int64)).reshape(shape)
    corners = [
        np.ravel(
            vertices[tuple(slice(int(o), int(o) + n) for o, n in zip(at, counts, strict=True))]
        )
        for at in cell.vertices
    ]
    return Topology(cell, np.column_stack(corners))


def lattice_points(nodes: Sequence[np.ndarray]) -> np.ndarray:
    """(n, d) points of a tensor product, the last axis fastest."""
    if not nodes:
        return np.zeros((1, 0))
    return np.stack(np.meshgrid(*nodes, indexing="ij", copy=False), axis=-1).reshape(-1, len(nodes))


def lattice_mesh(
    nodes: Sequence[np.ndarray], congruent: bool, wrap: np.ndarray | None = None
) -> FineMesh:
    """All cells between the `nodes` of each axis."""
    topology = box_topology(tuple(len(along) - 1 for along in nodes))
    return FineMesh(topology, lattice_points(nodes), None, congruent, wrap)


@lru_cache(maxsize=96)
def _box_mesh(grid: BoxGrid) -> FineMesh:
    congruent = all(isinstance(axis, int) for axis in grid.axes)
    return lattice_mesh(grid.nodes, congruent)


@lru_cache(maxsize=32)
def _freudenthal(dim: int, count: int) -> tuple[FineMesh, np.ndarray]:
    """The mesh, and its cell numbers by cube and path.

    The simplex is count >= y_1 >= ... >= y_dim >= 0, and each cell climbs from a corner of a
    unit cube to the opposite one, an axis at a time.
    """
    cubes = lattice_points([np.arange(count)] * dim)
    numbers = np.full((count,) * dim + (dim,) * dim, -1)
    cells: list[np.ndarray] = []
    for path in permutations(range(dim)):
        steps = np.vstack([np.zeros(dim, dtype=int), np.eye(dim, dtype=int)[list(path)].cumsum(0)])
        corners = cubes[:, None, :] + steps
        inside = (np.diff(corners, axis=2) <= 0).all(axis=(1, 2))
        numbers[(*cubes[inside].T, *path)] = sum(map(len, cells)) + np.arange(inside.sum())
        cells.append(corners[inside])
    lattice, vertices = np.unique(
        np.concatenate(cells).reshape(-1, dim), axis=0, return_inverse=True
    )
    points = -np.diff(lattice, axis=1, append=0) / count
    topology = Topology(reference_cell(SIMPLEX_CELLS[dim]), vertices.reshape(-1, dim + 1))
    return FineMesh(topology, points), numbers
