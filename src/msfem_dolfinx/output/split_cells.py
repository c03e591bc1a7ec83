"""Fine cells split at their nodes, for files whose cells hold values only at their vertices."""

from __future__ import annotations

from functools import cache

import numpy as np

from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.mesh.reference import ReferenceCell, quadrature, reference_cell
from msfem_dolfinx.results.outcome import ElementField


def split_cells(field: ElementField) -> tuple[np.ndarray, np.ndarray]:
    """(cells * degree^d, ...): each part's vertices among `field.nodes`, and its mean flux.

    A cell's parts follow each other, and are equally large.
    """
    if field.degree == 1:
        return field.dofmap, field.flux
    cell = reference_cell(field.cell)
    vertices, means = _part_nodes(cell, field.degree), _part_fluxes(cell, field.degree)
    parts = field.dofmap[:, vertices].reshape(-1, len(cell.vertices))
    return parts, field.flux_from(means, _parts(cell, field.degree).cells.centres).reshape(
        -1, cell.dim
    )


def _parts(cell: ReferenceCell, degree: int) -> FineMesh:
    return (BoxGrid([degree] * cell.dim) if cell.is_box else SimplexGrid(cell.dim, degree)).mesh


@cache
def _part_nodes(cell: ReferenceCell, degree: int) -> np.ndarray:
    """(parts, vertices) numbers of the Lagrange element's nodes."""
    parts = _parts(cell, degree)
    return cell.shape_values(degree, parts.points).argmax(axis=1)[parts.topology.cells]


@cache
def _part_fluxes(cell: ReferenceCell, degree: int) -> np.ndarray:
    """(parts, moments, d) means of Basix's flux functions."""
    points, weights = quadrature(cell, degree)
    element = shapes(cell, degree).flux_element
    tables = [element.tabulate(0, own)[0] for own in _parts(cell, degree).cells.map(points)]
    return np.tensordot(weights, tables, (0, 1))
