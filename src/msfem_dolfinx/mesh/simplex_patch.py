"""Patches around the elements of a simplex mesh, made of their neighbours' fine cells."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import ARTIFICIAL, FineMesh, Patch, taken
from msfem_dolfinx.mesh.grid import Grid, lattice_points
from msfem_dolfinx.mesh.topology import Topology, number_rows


def create_simplex_patch(
    coarse: FineMesh,
    neighbours: np.ndarray,
    side_parts: np.ndarray,
    element: Element,
    thickness: float,
    stride: int,
    smallest: float = 0.0,
) -> Patch:
    """The fine cells nearer than `thickness`, as far as facets connect them.

    All are cut with the element's own grid. `neighbours` and `side_parts` are (elements, sides).
    Elements with a diameter below `smallest` are left out.
    """
    grid = element.grid.coarsened(stride)
    own, weights, on_side = grid.topology, *_lattice(grid)
    parts = np.append(side_parts[element.index], ARTIFICIAL)
    if thickness <= 0:
        labels = parts[on_side[own.facet_cells(own.boundary)]]
        return Patch(element.fine_mesh(stride), np.arange(len(own)), labels)

    reach = _Reach(coarse.points[coarse.topology.cells[element.index]], thickness)
    around = _elements_in_reach(coarse, neighbours, element.index, reach, smallest)
    corners = coarse.topology.cells[around]
    points = weights @ coarse.points[corners] / grid.counts[0]
    near = reach.meets(points, own.cells)
    near[0] = True
    parents, cells = np.nonzero(near)

    # A fine vertex is known by the coarse vertices that it averages, with their weights.
    names = np.sort(np.where(weights, corners[:, None] * (grid.counts[0] + 1) + weights, 0), axis=2)
    slots = parents[:, None] * len(weights) + own.cells[cells]
    vertices = number_rows(names.reshape(-1, weights.shape[1]))[slots]
    topology, first = _compact(own, vertices)
    if not (kept := _connected_to_first(topology)).all():
        parents, cells, slots = parents[kept], cells[kept], slots[kept]
        topology, first = _compact(own, vertices[kept])

    at, sides = topology.facet_cells(topology.boundary)
    sides = on_side[cells[at], sides]
    labels = np.where(sides < 0, ARTIFICIAL, side_parts[around[parents[at]], sides])
    regions, held = (taken(own, around[parents]) for own in (coarse.regions, coarse.parents))
    points = points.reshape(-1, element.dim)[slots.ravel()[first]]
    return Patch(FineMesh(topology, points, regions, parents=held), np.arange(len(own)), labels)


class _Reach:
    """A convex polytope that just holds all points within a distance of a simplex."""

    def __init__(self, corners: np.ndarray, distance: float) -> None:
        dim = corners.shape[1]
        gradients = np.linalg.inv(np.column_stack([corners - corners[0], np.ones(dim + 1)]))[:dim]
        directions = np.hstack([-gradients, _compass(dim)])
        self._directions = directions / np.linalg.norm(directions, axis=0)
        self._limits = (corners @ self._directions).max(axis=0) + distance * (1 - 1e-9)

    def meets(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(..., cells) False where all of a cell's (..., n, d) points lie beyond one plane."""
        beyond = points @ self._directions >= self._limits
        planes = beyond @ (1 << np.arange(len(self._limits)))
        return np.bitwise_and.reduce(planes[..., cells], axis=-1) == 0


@cache
def _compass(dim: int) -> np.ndarray:
    """(d, 3^d - 1) directions along the axes and diagonals."""
    steps = lattice_points([np.array([-1.0, 0.0, 1.0])] * dim)
    return steps[steps.any(axis=1)].T


def _elements_in_reach(
    coarse: FineMesh, neighbours: np.ndarray, first: int, reach: _Reach, smallest: float
) -> np.ndarray:
    """Walks across sides, so that it never jumps a slit or a hole."""
    found, seen, front = [first], {first, -1}, [first]
    while front:
        fresh = np.array(sorted(set(neighbours[front].ravel().tolist()) - seen), dtype=np.int64)
        seen.update(fresh.tolist())
        fresh = fresh[coarse.cells.diameters[fresh] >= smallest]
        corners = coarse.points[coarse.topology.cells[fresh]]
        front = fresh[reach.meets(corners, np.arange(corners.shape[1]))].tolist()
        found += front
    return np.array(found)


def _lattice(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The whole barycentric weights of a grid's vertices, and the side under each cell's facets.

    The shapes are (vertices, dim + 1) and (cells, dim + 1); -1 marks an inner facet.
    """

    def derive() -> tuple[np.ndarray, np.ndarray]:
        weights = np.rint(grid.counts[0] * grid.cell.shape_values(1, grid.mesh.points))
        sides = np.full(len(grid.topology.facet_slots), -1)
        for side in range(grid.cell.side_count):
            sides[grid.side_facets(side)] = side
        return weights.astype(np.int64), sides[grid.topology.facets]

    return grid.topology.remember("lattice", derive)


def _compact(like: Topology, vertices: np.ndarray) -> tuple[Topology, np.ndarray]:
    """Cells with their vertices renumbered from 0, and one position in `vertices` of each."""
    _, first, numbers = np.unique(vertices, return_index=True, return_inverse=True)
    return Topology(like.cell, numbers.reshape(vertices.shape)), first


def _connected_to_first(topology: Topology) -> np.ndarray:
    pairs = topology.facet_slots[topology.facet_slots[:, 1] >= 0] // topology.cell.side_count
    graph = coo_array((np.ones(len(pairs)), pairs.T), (len(topology),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    return pieces == pieces[0]
