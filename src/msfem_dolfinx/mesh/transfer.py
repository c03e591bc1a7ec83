"""Sparse matrices that move Lagrange functions and tractions between nested grids."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, diags_array

from msfem_dolfinx.mesh.coarse import Element, Face
from msfem_dolfinx.mesh.grid import Grid, Simplexes
from msfem_dolfinx.mesh.reference import quadrature


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    matrix = csr_array((values.ravel(), columns.ravel(), starts), (len(values), width), copy=True)
    matrix.data[np.abs(matrix.data) < 1e-14] = 0
    matrix.eliminate_zeros()
    return matrix


def evaluation(grid: Grid, degree: int, points: np.ndarray) -> csr_array:
    """(points, nodes): evaluates a Lagrange function at reference points."""
    cells, local = grid.locate(points)
    values = grid.cell.shape_values(degree, local)
    return _rows(values, grid.topology.dofmap(degree)[cells], grid.topology.node_count(degree))


@lru_cache(maxsize=128)
def interpolation(source: Grid, degree: int, target: Grid, target_degree: int) -> csr_array:
    """(target nodes, source nodes): nodal interpolation between grids of one reference cell."""
    return evaluation(source, degree, target.mesh.node_points(target_degree))


@lru_cache(maxsize=64)
def extension(grid: Grid, degree: int) -> csr_array:
    """(interior nodes, nodes): the transfinite interpolant of the values on the boundary."""
    cell, interior = grid.cell, grid.interior_nodes(degree)
    on_boundary = np.ones(grid.topology.node_count(degree))
    on_boundary[interior] = 0
    matrix = csr_array((len(interior), len(on_boundary)))
    if len(interior):
        points = grid.mesh.node_points(degree, interior)
        for _, weights, feet in cell.blend(cell.sub_entities, points):
            matrix = matrix + diags_array(weights) @ evaluation(grid, degree, feet)
    return csr_array(matrix @ diags_array(on_boundary))


def traction_transfer(element: Element, face: Face) -> tuple[csr_array, csr_array]:
    """Move tractions, given by their moments on each fine facet, between a side and a face.

    Returns the exact prolongation (side moments, face moments), and the restriction back.
    """
    side, entity = element.grid.side(face.side), face.entity
    if isinstance(side, Simplexes) and isinstance(entity.grid, Simplexes):
        one = _whole_side_transfer(side.each, element.degree, entity.grid.each, entity.degree)
        return _repeated(one[0], side.numbers[-1]), _repeated(one[1], side.numbers[-1])
    if element.coincides(entity.dim, entity):
        return _whole_side_transfer(side, element.degree, entity.grid, entity.degree)
    frame = element.frame.sub_frame(element.cell, (entity.dim, face.side))
    corners = entity.frame.invert(frame.map(np.eye(entity.dim + 1, entity.dim, k=-1)))
    placement = corners[0], corners[1:] - corners[0]
    return _transfer(side, element.degree, entity.grid, entity.degree, *placement)


def _repeated(block: csr_array, count: int) -> csr_array:
    """Along a diagonal. SciPy's `kron` takes ten times as long."""
    copies, (rows, columns) = np.arange(count)[:, None], block.shape
    starts = np.append(block.indptr[:-1] + block.nnz * copies, block.nnz * count)
    entries = np.tile(block.data, count), (block.indices + columns * copies).ravel(), starts
    return csr_array(entries, (rows * count, columns * count))


@lru_cache(maxsize=128)
def _whole_side_transfer(
    side: Grid, side_degree: int, face: Grid, degree: int
) -> tuple[csr_array, csr_array]:
    dim = side.cell.dim
    return _transfer(side, side_degree, face, degree, np.zeros(dim), np.eye(dim))


def _transfer(
    side: Grid, side_degree: int, face: Grid, degree: int, shift: np.ndarray, scale: np.ndarray
) -> tuple[csr_array, csr_array]:
    cell = side.cell
    points, weights = quadrature(cell, 2 * side_degree)
    on_face = shift + side.mesh.cells.map(points) @ scale
    covered = ((on_face > 0) & (on_face < 1)).all(axis=(1, 2))
    parents, local = face.locate(
        on_face.clip(0, 1).reshape(on_face.shape[0] * len(points), cell.dim)
    )
    parents = parents[:: len(points)]
    coarse = cell.orthonormal(degree - 1, local).reshape(len(on_face), len(points), -1)
    fine = cell.orthonormal(side_degree - 1, points).T * weights
    blocks = fine @ coarse * covered[:, None, None]
    count = blocks.shape[2]
    columns = np.broadcast_to(parents[:, None, None] * count + np.arange(count), blocks.shape)
    densities = _rows(blocks.reshape(-1, count), columns, face.cell_count * count)
    shares = (
        abs(np.linalg.det(scale)) * side.mesh.cells.measures / face.mesh.cells.measures[parents]
    )
    return csr_array(diags_array(np.repeat(shares, len(fine))) @ densities), csr_array(densities.T)
