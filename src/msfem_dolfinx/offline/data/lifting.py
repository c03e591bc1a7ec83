"""Dirichlet data on one element: their interpolant, and a lifting of what it misses."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.reference import ReferenceCell, SubEntity, quadrature
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import Load, evaluate

type Mismatch = Callable[[str, np.ndarray, np.ndarray], np.ndarray]
"""(part, cell numbers, (n, dim) reference points) to (cells, n, columns) values."""


def dirichlet_entities(boundary: BoundaryKinds, element: Element) -> dict[SubEntity, str]:
    """The element's sub-entities on the Dirichlet boundary with their parts, vertices last."""
    parts = (
        (at, boundary.dirichlet_part(holder))
        for at, holder in reversed(list(element.holders.items()))
    )
    return {at: part for at, part in parts if part is not None}


def interpolate(
    boundary: BoundaryKinds, element: Element, grid: Grid, degree: int, loads: Sequence[Load]
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes are Dirichlet nodes, and the (nodes, loads) values there, zero elsewhere."""
    count = grid.topology.node_count(degree)
    given, values = np.zeros(count, dtype=bool), np.zeros((count, len(loads)))
    for at, part in dirichlet_entities(boundary, element).items():
        nodes = grid.entity_nodes(degree, at)
        points = element.frame.map(grid.mesh.node_points(degree, nodes))
        given[nodes] = True
        for column, load in enumerate(loads):
            values[nodes, column] = evaluate(load.dirichlet.get(part), points)
    return given, values


def vertex_values(boundary: BoundaryKinds, entity: Entity, loads: Sequence[Load]) -> list[float]:
    """What each load adds to the unknown of a coarse vertex, or gives in its stead."""
    part, point = boundary.dirichlet_part(entity), entity.frame.origin
    if part is not None:
        return [evaluate(load.dirichlet.get(part), point[None])[0] for load in loads]
    return [0.0 if load.gradient is None else load.gradient @ point for load in loads]


def lift(
    cells: Cells,
    largest: np.ndarray,
    transfers: np.ndarray,
    groups: Sequence[tuple[np.ndarray, Mapping[SubEntity, str]]],
    mismatch: Mismatch,
    degree: int,
) -> np.ndarray | float:
    """Extend a mismatch into each cell, as a polynomial, by transfinite interpolation.

    Returns a (columns, columns) matrix above the energy products.

    Args:
        largest: (cells,) bounds above the eigenvalues of A.
        transfers: (cells, sides) a Robin facet's measure times a bound above h, or zero.
            In 3D the lifting is not zero on a Robin facet beside a Dirichlet edge.
        groups: The `touching_cells`.
    """
    cell, gram = cells.cell, 0.0
    points, weights = quadrature(cell, 2 * degree)
    gradients = cell.shape_gradients(degree, points).transpose(1, 0, 2)
    for numbers, touching in groups:
        terms = cell.blend(touching, cell.nodes(degree))
        lifted = np.sum([w[:, None] * mismatch(touching[at], numbers, f) for at, w, f in terms], 0)
        chosen = cells[numbers]
        slopes = np.tensordot(gradients, lifted, (2, 1))
        slopes = np.einsum("cab,aqck->cqbk", np.linalg.inv(chosen.jacobians), slopes)
        slopes *= np.sqrt(np.outer(largest[numbers] * chosen.measures, weights))[:, :, None, None]
        roots = [slopes]
        for side in np.flatnonzero(transfers[numbers].any(axis=0)).tolist():
            factors = np.sqrt(transfers[numbers, side])[:, None, None]
            roots.append(factors * (side_values(cell, degree, side) @ lifted))
        slopes = np.vstack([term.reshape(-1, lifted.shape[2]) for term in roots])
        gram += slopes.T @ slopes
    return gram


@cache
def side_values(cell: ReferenceCell, degree: int, side: int) -> np.ndarray:
    """(points, nodes) from nodal values to a vector whose norm is their rms on a side."""
    points, weights = quadrature(cell.side_cell, 2 * degree)
    values = cell.shape_values(degree, cell.embed((cell.dim - 1, side), points))
    return np.sqrt(weights)[:, None] * values


def touching_cells(
    grid: Grid, entities: Mapping[SubEntity, str]
) -> list[tuple[np.ndarray, dict[SubEntity, str]]]:
    """Groups of fine cells whose same sub-entities lie on the same Dirichlet parts."""
    parts, local = list(entities.values()), grid.cell.sub_entities
    near, holders = grid.holders(list(entities))
    labels = np.array([*map(parts.index, parts), -1])[holders]
    patterns, group = np.unique(labels, axis=0, return_inverse=True)
    return [
        (
            near[group == number],
            {at: parts[p] for at, p in zip(local, pattern, strict=True) if p >= 0},
        )
        for number, pattern in enumerate(patterns)
    ]
