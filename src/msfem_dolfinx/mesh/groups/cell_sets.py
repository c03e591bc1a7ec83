"""Some cells of a mesh with their vertices, in an order that does not depend on the ranks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import exchange
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.reference import SIMPLEX_CELLS, ReferenceCell, reference_cell
from msfem_dolfinx.mesh.topology import Topology, number_rows

_BY_CELL = ("cells", "parts", "beyond", "numbers", "groups")


@dataclass(frozen=True, eq=False)
class CellSet:
    """Vertices ascend by their coordinates, also within each cell, as in a `Triangulation`.

    Side i of a cell lies opposite its vertex i.

    Attributes:
        names: (vertices,) their numbers in the whole mesh.
        parts: (cells, sides) indices of the boundary parts, or -1.
        beyond: (cells, sides) the group of the neighbour, or -1 on the boundary.
        numbers: (cells,) those in the whole mesh. The pieces of a bisected cell keep its number.
    """

    names: np.ndarray
    points: np.ndarray
    cells: np.ndarray
    parts: np.ndarray
    beyond: np.ndarray
    numbers: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(
        cls,
        names: np.ndarray,
        points: np.ndarray,
        cells: np.ndarray,
        parts: np.ndarray,
        numbers: np.ndarray,
    ) -> CellSet:
        """From vertices in any order. All cells are in group 0."""
        order = np.lexsort((names, *points.T[::-1]))
        cells = np.argsort(order).astype(np.int32)[cells]
        parts = np.take_along_axis(parts.astype(np.int32), cells.argsort(axis=1), axis=1)
        by_cell = np.sort(cells, axis=1), parts, np.zeros_like(parts), numbers
        return cls(names[order], points[order], *by_cell, np.zeros(len(cells), np.int32))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> CellSet:
        """Those cells, with only their own vertices."""
        if isinstance(chosen, slice):
            chosen = np.arange(*chosen.indices(len(self)))
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        found = {name: getattr(self, name).take(rows, axis=0) for name in _BY_CELL}
        used = np.zeros(len(self.names), dtype=bool)
        used[found["cells"]] = True
        vertices = np.flatnonzero(used)
        numbers = np.empty(len(used), np.int32)
        numbers[vertices] = np.arange(len(vertices))
        found["cells"] = numbers.take(found["cells"])
        return CellSet(self.names[vertices], self.points.take(vertices, axis=0), **found)

    @property
    def cell(self) -> ReferenceCell:
        return reference_cell(SIMPLEX_CELLS[self.points.shape[1]])

    @property
    def centres(self) -> np.ndarray:
        return (
            sum(self.points.take(corner, axis=0) for corner in self.cells.T) / self.cells.shape[1]
        )

    def mesh(self) -> FineMesh:
        return FineMesh(Topology(self.cell, self.cells), self.points)

    def vertices_in(self, boxes: np.ndarray) -> np.ndarray:
        """(vertices,) which lie in any of (n, 2, d) boxes."""
        found, along = np.zeros(len(self.points), dtype=bool), self.points[:, 0].copy()
        for low, high in boxes:
            span = slice(np.searchsorted(along, low[0]), np.searchsorted(along, high[0], "right"))
            inside = np.True_
            for axis in range(1, len(low)):
                x = self.points[span, axis]
                inside = inside & (x >= low[axis]) & (x <= high[axis])
            found[span] |= inside
        return found


def touching(cells: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(cells,) which have one of the (vertices,) chosen."""
    return np.logical_or.reduce([chosen.take(corner) for corner in cells.T])


def joined(sets: Sequence[CellSet]) -> CellSet:
    """With the cells in the order of their groups, and then of their vertices."""
    names, first, vertices = np.unique(
        np.concatenate([own.names for own in sets]), return_index=True, return_inverse=True
    )
    points = np.concatenate([own.points for own in sets])[first]
    order = np.lexsort(points.T[::-1])
    numbers = np.argsort(order).astype(np.int32)[vertices]
    starts = np.cumsum([0, *(len(own.names) for own in sets)])
    sets = [
        replace(s, cells=numbers[at:].take(s.cells)) for s, at in zip(sets, starts, strict=False)
    ]
    found = {name: np.concatenate([getattr(own, name) for own in sets]) for name in _BY_CELL}
    rows = np.argsort(number_rows(np.vstack([found["groups"], found["cells"].T]).T))
    return CellSet(
        names[order], points[order], **{n: found.pop(n).take(rows, axis=0) for n in _BY_CELL}
    )


def sent(comm: MPI.Intracomm, cells: CellSet, chosen: Mapping[int, np.ndarray]) -> CellSet:
    """What arrives when each rank sends the cells that it has `chosen` for others. Collective."""
    inbox = exchange(comm, {rank: cells[rows] for rank, rows in chosen.items()})
    return joined([cells[:0], *inbox.values()])


def gathered(comm: MPI.Intracomm, cells: CellSet) -> CellSet:
    """Those of all ranks, on each. Collective."""
    return joined(comm.allgather(cells))
