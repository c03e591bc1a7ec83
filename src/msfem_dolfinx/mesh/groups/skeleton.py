"""The entities of groups: the vertices, edges and facets that the same groups and parts share.

They need no shape, and need not hang together. Nothing here communicates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from msfem_dolfinx.mesh.groups.cell_sets import CellSet
from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.mesh.topology import number_rows

type Signature = tuple[tuple[int, ...], tuple[int, ...]]
"""The groups whose faces hold a simplex, and the parts that do."""


@dataclass(frozen=True, eq=False)
class Simplices:
    """Some of one dimension, each as the sub-entity `local` of one of the `cells` of a group.

    Every group that has them lists them in the same order.

    Attributes:
        owners: The position of each one's entity among those of the group.
    """

    cells: np.ndarray
    local: np.ndarray
    owners: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> Simplices:
        return Simplices(self.cells[chosen], self.local[chosen], self.owners[chosen])


@dataclass(frozen=True, eq=False)
class Outline:
    """The boundary of one group.

    Attributes:
        signatures: Of its entities. One that it shares with no other has only itself as a group.
        simplices: By dimension.
        sides: For each, the neighbour or -1, the part or -1, its facets, and the positions of the
            entities in its closure.
    """

    signatures: list[Signature]
    simplices: list[Simplices]
    sides: list[tuple[int, int, Simplices, list[int]]]


class Skeleton:
    """Of cells among which are all that touch the groups to be asked about.

    Args:
        cuts: The inner parts across which groups are no neighbours.
    """

    def __init__(self, cells: CellSet, cuts: list[int]) -> None:
        self._cell = cell = cells.cell
        rows, sides = np.nonzero(cells.beyond != cells.groups[:, None])
        self._rows, self._sides, self._groups = rows, sides, cells.groups[rows]
        self._parts = cells.parts[rows, sides]
        self._beyond = np.where(np.isin(self._parts, cuts), -1, cells.beyond[rows, sides])
        # Parts count down from -2, so that one number tells either.
        marks = np.column_stack([np.where(self._beyond >= 0, self._groups, -1), -2 - self._parts])
        distinct = np.unique(marks, return_inverse=True)
        self._numbers, self._names = [], []
        self._signatures: dict[int, Signature] = {}
        for dim in range(cell.dim):
            corners = np.array(cell.entities[dim])[_in_sides(cell, dim)[sides]]
            vertices = cells.cells[rows[:, None, None], corners].reshape(-1, dim + 1)
            self._numbers.append(number_rows(vertices).reshape(corners.shape[:2]))
            self._names.append(self._name(self._numbers[-1], *distinct))

    def _name(self, numbers: np.ndarray, marks: np.ndarray, at: np.ndarray) -> np.ndarray:
        """For each simplex, a hash of the marks of the facets that hold it."""
        pairs = numbers[:, :, None] * len(marks) + at.reshape(-1, 1, 2)
        pairs = np.unique(pairs.transpose(0, 2, 1)[marks[at.reshape(-1, 2)] != -1])
        simplices, own = np.divmod(pairs, len(marks))
        starts = np.flatnonzero(np.diff(simplices, prepend=-1, append=-1))
        salts = np.random.default_rng(0).integers(2**64, size=len(marks), dtype=np.uint64)
        names = np.add.reduceat(salts[own], starts[:-1]) if len(own) else salts[:0]
        for name, first in zip(*np.unique(names, return_index=True), strict=True):
            found = marks[own[starts[first] : starts[first + 1]]].tolist()
            parts = sorted(-2 - mark for mark in found if mark < 0)
            self._signatures[int(name)] = tuple(m for m in found if m >= 0), tuple(parts)
        return names

    def outline(self, group: int, first_cell: int) -> Outline:
        span = slice(*np.searchsorted(self._groups, [group, group + 1]))
        cells, sides = self._rows[span] - first_cell, self._sides[span]
        names = [own[n[span]] for own, n in zip(self._names, self._numbers, strict=True)]
        distinct = np.unique(np.concatenate([own.ravel() for own in names]))
        # Where cells touch at a vertex or an edge alone, nothing flows, and nothing is shared.
        found = [self._signatures[name] for name in distinct.tolist()]
        found = [(groups if group in groups else (group,), parts) for groups, parts in found]
        signatures = sorted(set(found))
        positions = np.array(list(map(signatures.index, found)))
        owners = [positions[np.searchsorted(distinct, own)] for own in names]
        simplices = []
        for dim, numbers in enumerate(self._numbers):
            first = np.unique(numbers[span], return_index=True)[1]
            rows, at = np.divmod(first, numbers.shape[1])
            local = _in_sides(self._cell, dim)[sides[rows], at]
            simplices.append(Simplices(cells[rows], local, owners[dim][rows, at]))
        kinds = np.column_stack([self._beyond[span], self._parts[span]])[rows]
        closures, numbered = np.hstack(owners)[rows], number_rows(kinds + 1)
        chosen = (np.flatnonzero(numbered == side) for side in range(numbered.max() + 1))
        return Outline(
            signatures,
            simplices,
            [
                (*kinds[on[0]].tolist(), simplices[-1][on], np.unique(closures[on]).tolist())
                for on in chosen
            ],
        )


@cache
def _in_sides(cell: ReferenceCell, dim: int) -> np.ndarray:
    """(sides, n) the cell's sub-entities of one dimension that lie in each side."""
    return np.array(
        [
            [at for at, own in enumerate(cell.entities[dim]) if set(own) <= set(side)]
            for side in cell.entities[cell.dim - 1]
        ]
    )
