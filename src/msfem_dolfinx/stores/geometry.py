"""Where each element lies and which boundary it touches: all that a query needs of the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.codec import decode, encode
from msfem_dolfinx.mesh.coarse import Element, Key
from msfem_dolfinx.mesh.grid import BoxGrid, Grid, SimplexGrid
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.offline.plan import Plan


@dataclass(frozen=True)
class ElementGeometry:
    """One element, or a stack of them. Parts are numbered in the order of their names.

    Attributes:
        origin, axes: (d,), (d, d) the element's frame.
        root_origin, root_axes: That of its root.
        neumann: (sides,) the Neumann part of each side, or -1.
        dirichlet: (sub-entities, parts) whether a Dirichlet part holds a sub-entity of the root.
        grid: (bytes,) the key of its fine grid, encoded.
    """

    origin: np.ndarray
    axes: np.ndarray
    root_origin: np.ndarray
    root_axes: np.ndarray
    neumann: np.ndarray
    dirichlet: np.ndarray
    grid: np.ndarray


def fine_grid(encoded: np.ndarray) -> Grid:
    """From `ElementGeometry.grid`."""
    kind, *arguments = decode(encoded.tobytes())
    return BoxGrid(*arguments) if kind == "box" else SimplexGrid(*arguments)


def create_geometries(
    comm: MPI.Intracomm, plan: Plan, elements: Sequence[Element]
) -> list[ElementGeometry]:
    """Collective, because the children of one root may lie on several ranks."""
    geometries = [_geometry(plan, element) for element in elements]
    known = [
        (element.root, geometry.dirichlet)
        for element, geometry in zip(elements, geometries, strict=True)
        if element.depth and geometry.dirichlet.any()
    ]
    roots: dict[Key, np.ndarray] = {}
    for root, marks in comm.allreduce(known):
        roots[root] = roots.get(root, False) | marks
    return [
        replace(geometry, dirichlet=roots.get(element.root, geometry.dirichlet))
        for element, geometry in zip(elements, geometries, strict=True)
    ]


def _geometry(plan: Plan, element: Element) -> ElementGeometry:
    cell, parts, root = element.cell, sorted(plan.mesh.parts), element.root_frame
    neumann = np.full(cell.side_count, -1)
    for side in plan.boundary.sides(element, "neumann"):
        neumann[side] = parts.index(str(element.side_parts[side]))
    dirichlet = np.zeros((len(cell.sub_entities), len(parts)), dtype=bool)
    for entity, holder in element.holders.items():
        given = [parts.index(part) for part in holder.parts if part in plan.boundary.dirichlet]
        if given and _lies_in_the_roots(element, entity):
            dirichlet[cell.sub_entities.index(entity), given] = True
    grid = np.frombuffer(encode(element.grid.key), np.uint8)
    frame = element.frame
    return ElementGeometry(
        frame.origin, frame.axes, root.origin, root.axes, neumann, dirichlet, grid
    )


def _lies_in_the_roots(element: Element, entity: SubEntity) -> bool:
    """Whether a sub-entity is part of the root's sub-entity of the same number."""
    if not element.depth:  # only boxes have children; a sliver's frame cannot be inverted so well
        return True
    cell = element.cell
    corners = element.frame.map(cell.vertices[cell.entities[entity[0]][entity[1]]])
    return bool(cell.holds(entity, np.round(element.root_frame.invert(corners), 9)).all())
