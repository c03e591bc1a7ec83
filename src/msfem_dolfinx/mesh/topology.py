"""How fine cells connect, and the numbering of degrees of freedom that follows from it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, ClassVar
from weakref import WeakSet

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.mesh.reference import ReferenceCell, lagrange_element

_REMEMBERED = 192


class Topology:
    """Cells given by their vertices.

    Two cells list the vertices that they share in the same order, so degrees of freedom on a
    shared entity match without permutation.

    Attributes:
        cells: (cells, vertices per cell) vertex numbers in Basix order, all of 0..n-1 in use.
    """

    _living: ClassVar[WeakSet[Topology]] = WeakSet()

    def __init__(self, cell: ReferenceCell, cells: np.ndarray) -> None:
        self._living.add(self)
        self.cell = cell
        self.cells = cells
        self._derived: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.cells)

    def remember[T](self, key: Hashable, derive: Callable[[], T]) -> T:
        """Keep data that depend on the connectivity alone for as long as the topology lives."""
        value = self._derived.pop(key) if key in self._derived else derive()
        self._derived[key] = value
        if len(self._derived) > _REMEMBERED:
            del self._derived[next(iter(self._derived))]
        return value

    @classmethod
    def forget_all(cls) -> None:
        """Free what any topology remembers. It is derived again when it is asked for."""
        for topology in list(cls._living):
            topology._derived.clear()

    def entities(self, dim: int) -> np.ndarray:
        """(cells, entities per cell) numbers of the entities of one dimension."""
        if dim == 0:
            return self.cells
        if dim == self.cell.dim:
            return np.arange(len(self))[:, None]
        return self.remember(("entities", dim), lambda: self._number_entities(dim))

    def _number_entities(self, dim: int) -> np.ndarray:
        columns = np.ascontiguousarray(self.cells.T)
        corners = columns[np.transpose(self.cell.entities[dim])]
        if self.cell.is_box or (columns[1:] < columns[:-1]).any():
            corners.sort(axis=0)
        numbers = number_rows(corners.reshape(len(corners), -1).T)
        return np.ascontiguousarray(numbers.reshape(corners.shape[1:]).T)

    @cached_property
    def facets(self) -> np.ndarray:
        return self.entities(self.cell.dim - 1)

    @cached_property
    def facet_slots(self) -> np.ndarray:
        """(facets, 2) positions in `facets.ravel()` of both uses; the second is -1 outside."""
        flat = self.facets.ravel()
        first, second = slots = np.empty((2, flat.max(initial=-1) + 1), dtype=np.int64)
        first[flat[::-1]], second[flat] = np.arange(len(flat))[::-1], np.arange(len(flat))
        second[first == second] = -1
        return slots.T

    @cached_property
    def boundary(self) -> np.ndarray:
        """The numbers of the facets that belong to one cell only, ascending."""
        return np.flatnonzero(self.facet_slots[:, 1] < 0)

    @cached_property
    def joints(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The facets between two cells, with their first and their second cell."""
        inner = np.flatnonzero(self.facet_slots[:, 1] >= 0)
        first, second = self.facet_slots.T.take(inner, axis=1) // self.cell.side_count
        return inner, first, second

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(cells, sides) the cell beyond each side, or -1."""
        first, second = (self.facet_slots // self.cell.side_count).T
        return (first + second)[self.facets] - np.arange(len(self))[:, None]

    @cached_property
    def pieces(self) -> np.ndarray:
        """(cells,) equal numbers, from 0, for cells that are connected through facets."""
        return components(*self.joints[1:], len(self))

    def glued(self, joints: np.ndarray, kept: np.ndarray) -> tuple[Topology, np.ndarray]:
        """The `kept` cells, joined across the facets `joints` alone, and their old vertices."""
        cell = self.cell
        cells, sides = np.divmod(self.facet_slots[joints], cell.side_count)
        corners = (
            cells[..., None] * len(cell.vertices) + np.array(cell.entities[cell.dim - 1])[sides]
        )
        groups = components(corners[:, 0], corners[:, 1], self.cells.size)
        groups = groups.reshape(self.cells.shape)[kept]
        _, first, vertices = np.unique(groups, return_index=True, return_inverse=True)
        return Topology(cell, vertices.reshape(groups.shape)), self.cells[kept].ravel()[first]

    def facet_pieces(self, facets: np.ndarray) -> np.ndarray:
        return self.pieces[self.facet_cells(facets)[0]]

    def sum_pieces(self, values: np.ndarray, facets: np.ndarray | None = None) -> np.ndarray:
        """(pieces, k) sums of (n, k) values on the cells, or on the given facets."""
        if not self.pieces.any():
            return values.sum(axis=0, keepdims=True)
        pieces = self.pieces if facets is None else self.facet_pieces(facets)
        return (pieces == np.arange(self.pieces.max() + 1)[:, None]) @ values

    def facet_cells(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first cell of each facet, and the facet's local number there."""
        return np.divmod(self.facet_slots[facets, 0], self.cell.side_count)

    def dofmap(self, degree: int) -> np.ndarray:
        """(cells, nodes per cell) numbers of the Lagrange nodes. Vertices keep their numbers."""
        if degree == 1 or not self.cell.dim:
            return self.cells
        return self.remember(("dofmap", degree), lambda: self._number_nodes(degree))

    def _number_nodes(self, degree: int) -> np.ndarray:
        element = lagrange_element(self.cell, degree)
        dofmap = np.empty((len(self), element.dim), dtype=np.int64)
        offset = 0
        for dim, local_nodes in enumerate(element.entity_dofs):
            if count := len(local_nodes[0]):
                entities = self.entities(dim)
                dofmap[:, local_nodes] = offset + count * entities[:, :, None] + np.arange(count)
                offset += count * (entities.max() + 1)
        return dofmap

    def node_count(self, degree: int) -> int:
        return self.remember(("nodes", degree), lambda: int(self.dofmap(degree).max()) + 1)

    def node_slots(self, degree: int) -> np.ndarray:
        """For each node, one position in `dofmap(degree).ravel()`."""
        return self.remember(
            ("slots", degree), lambda: np.unique(self.dofmap(degree), return_index=True)[1]
        )

    def facet_nodes(self, degree: int, facets: np.ndarray) -> np.ndarray:
        """(facets, nodes per facet) node numbers, in the order of the facet's own element."""
        cells, sides = self.facet_cells(facets)
        local = self.remember(("side nodes", degree), lambda: _side_nodes(self.cell, degree))
        return self.dofmap(degree)[cells[:, None], local[sides]]

    def node_mask(self, degree: int, facets: np.ndarray) -> np.ndarray:
        """Which nodes lie in the closure of the given facets."""
        mask = np.zeros(self.node_count(degree), dtype=bool)
        mask[self.facet_nodes(degree, facets)] = True
        return mask


def _side_nodes(cell: ReferenceCell, degree: int) -> np.ndarray:
    on_side = cell.side_cell.nodes(degree)
    return np.array(
        [
            cell.shape_values(degree, cell.embed((cell.dim - 1, side), on_side)).argmax(axis=1)
            for side in range(cell.side_count)
        ]
    )


def components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """(size,) numbers of the connected components of the graph with these edges."""
    graph = coo_array((np.ones(first.size, bool), (first.ravel(), second.ravel())), (size, size))
    return connected_components(graph, directed=False)[1]


def best_of_each(groups: np.ndarray, merits: np.ndarray) -> np.ndarray:
    """The position of each group's first member of greatest merit, by ascending group."""
    if len(groups) and not groups.any():
        return merits.argmax(keepdims=True)
    order = np.lexsort((-merits, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def number_rows(rows: np.ndarray) -> np.ndarray:
    """Give equal rows of an integer matrix equal numbers, in lexicographic order."""
    keys = _packed(rows)
    order = np.argsort(keys[0]) if len(keys) == 1 else np.lexsort(keys[::-1])
    is_new = np.zeros(len(rows), dtype=bool)
    for key in (key[order] for key in keys):
        is_new[1:] |= key[1:] != key[:-1]
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new)
    return numbers


def _packed(rows: np.ndarray) -> list[np.ndarray]:
    """As few columns as compare alike, for one sorts several times faster than many."""
    if rows.dtype.kind not in "iu" or rows.min(initial=0) < 0:
        return list(rows.T)
    base, keys, room = int(rows.max(initial=0)) + 1, list[np.ndarray](), 0
    for column in rows.T:
        if room < base:
            keys.append(column.astype(np.int64))
            room = (2**63 - 1) // base
        else:
            keys[-1], room = keys[-1] * base + column, room // base
    return keys
