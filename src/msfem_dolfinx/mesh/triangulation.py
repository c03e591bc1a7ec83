"""A simplex mesh, numbered from its coordinates alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.media.medium import AXES
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.readers.source import MeshError, MeshSource, PhysicalGroup, spanned_axes
from msfem_dolfinx.mesh.reference import SIMPLEX_CELLS, reference_cell
from msfem_dolfinx.mesh.topology import Topology, number_rows

_CURVE_BITS = 20


@dataclass(frozen=True, eq=False)
class Marked:
    """A group's ascending numbers among the triangulation's cells or facets.

    Attributes:
        stray: Whether some of its members are no cell or facet of the mesh.
    """

    tag: int | None
    name: str | None
    members: np.ndarray
    stray: bool = False


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Nodes ascend by coordinates, and cells follow a space-filling curve.

    Every cell lists its vertices in ascending order, so neighbours agree on the frame and the
    fine grid of what they share. About half the Jacobians are negative.

    Attributes:
        axes: The names of its coordinates, such as ("x", "z") for a mesh in that plane.
        notes: Those of its source.
        rows: Each cell's row among the source's cells.
    """

    mesh: FineMesh
    cell_groups: list[Marked]
    facet_groups: list[Marked]
    axes: tuple[str, ...]
    notes: tuple[str, ...]
    rows: np.ndarray


def triangulate(source: MeshSource) -> Triangulation:
    """Unused nodes are dropped, and a cell that is listed twice counts once."""
    dim = source.cells.shape[1] - 1
    if not dim or not len(source.cells):
        raise MeshError("holds no cells; if it has physical groups, put the whole domain into one")
    used, cells = np.unique(source.cells, return_inverse=True)
    spanned = spanned_axes(source.points[used], dim)
    cells, points = cells.reshape(-1, dim + 1), source.points[np.ix_(used, spanned)] + 0.0

    # Coincident nodes, as on the lips of a slit, are told apart by the cells around them.
    first_cell = np.full(len(points), len(cells))
    np.minimum.at(first_cell, cells, number_rows(np.sort(points[cells], 1).sum(1))[:, None])
    order = np.lexsort((first_cell, *points.T[::-1]))
    numbers = np.full(len(source.points), -1)
    numbers[used[order]] = np.arange(len(order))
    points = points[order]
    cells, rows = np.unique(np.sort(numbers[source.cells], axis=1), axis=0, return_index=True)
    along = np.argsort(_along_curve(points[cells].mean(axis=1)), kind="stable")
    cells = cells[along]

    topology = Topology(reference_cell(SIMPLEX_CELLS[dim]), cells)
    facets = topology.facet_nodes(1, np.arange(len(topology.facet_slots)))
    return Triangulation(
        FineMesh(topology, points),
        _marked(source.groups, numbers, cells),
        _marked(source.groups, numbers, facets),
        tuple(AXES[axis] for axis in spanned),
        source.notes,
        rows[along],
    )


def _along_curve(points: np.ndarray) -> np.ndarray:
    """Positions on Morton's curve, which keeps each rank's range of elements compact."""
    offsets = points - points.min(axis=0)
    lattice = (offsets / (offsets.max() or 1) * (2**_CURVE_BITS - 1)).astype(np.int64)
    positions = np.zeros(len(points), dtype=np.int64)
    for bit in reversed(range(_CURVE_BITS)):
        for along in lattice.T:
            positions = 2 * positions + (along >> bit & 1)
    return positions


def _marked(groups: list[PhysicalGroup], numbers: np.ndarray, entities: np.ndarray) -> list[Marked]:
    """Find the groups of one dimension among its (n, vertices) entities."""
    groups = [group for group in groups if group.members.shape[1] == entities.shape[1]]
    members = [np.sort(numbers[group.members], axis=1) for group in groups]
    rows = number_rows(np.concatenate([entities, *members]))
    position = np.full(rows.max() + 1, -1)
    position[rows[: len(entities)]] = np.arange(len(entities))
    found = np.split(position[rows], np.cumsum([len(part) for part in (entities, *members)]))[1:-1]
    return [
        Marked(group.tag, group.name, np.unique(at[at >= 0]), bool((at < 0).any()))
        for group, at in zip(groups, found, strict=True)
    ]
