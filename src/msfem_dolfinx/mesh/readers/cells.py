"""From the cells of a file to simplices, with quadrilaterals halved, and their further nodes."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.mesh.readers.source import Nodes

_CORNERS = {"point": 1, "line": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4}
_GMSH_EDGES = ((0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1))
_GMSH_FACES = ((0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2))


class CellType(NamedTuple):
    """Its nodes are the corners, then `order - 1` on each edge, then any others, as in Gmsh.

    Attributes:
        numbering: Where it has another: the position of each of Gmsh's nodes.
    """

    shape: str
    nodes: int
    order: int = 1
    numbering: tuple[int, ...] | None = None


class Splitter:
    """Turns cells into simplices, and keeps their further `nodes`."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        self.notes: tuple[str, ...] = ()
        self.nodes: list[Nodes] = []

    def __call__(self, kind: CellType, cells: np.ndarray) -> np.ndarray:
        """(n, vertices) simplices for (n, nodes) cells; two in a row for each quadrilateral."""
        cells = cells if kind.numbering is None else cells[:, kind.numbering]
        corners, further = np.hsplit(cells, [count := _CORNERS[kind.shape]])
        if kind.shape != "quadrilateral":
            if kind.order > 1 and count > 2:  # no node changes what an interval covers
                weights = np.array(_gmsh_lattice(count, kind.order))[count : kind.nodes]
                self.nodes.append(Nodes(kind.order, corners, further, weights / kind.order))
            return corners
        self.notes = ("cells: each quadrilateral is split into two triangles",)
        around = (_diagonals(self._points, corners)[:, None] + np.arange(4)) % 4
        halves = np.take_along_axis(corners, around[:, [0, 1, 2, 2, 3, 0]], 1).reshape(-1, 3)
        if kind.order > 1:  # The edges alone give the shape, so the diagonal stays straight.
            on_edges = further[:, : 4 * (kind.order - 1)].reshape(len(cells), 4, -1)
            nodes = np.take_along_axis(on_edges, around[:, :, None], 1).reshape(len(halves), -1)
            weights = np.array(_gmsh_lattice(3, kind.order))[3:][: nodes.shape[1]]
            self.nodes.append(Nodes(kind.order, halves, nodes, weights / kind.order))
        return halves


@cache
def _gmsh_lattice(corners: int, order: int) -> list[np.ndarray]:
    """The nodes' barycentric coordinates times the order. Inner ones make a smaller simplex."""
    units = np.eye(corners, dtype=int)
    if order <= 0:
        return [0 * units[0]] * (order == 0)
    found = list(order * units)
    for start, end in _GMSH_EDGES[: 3 * (corners - 2)]:
        found += [(order - step) * units[start] + step * units[end] for step in range(1, order)]
    for face in _GMSH_FACES if corners == 4 else ():
        found += [(inner + 1) @ units[list(face)] for inner in _gmsh_lattice(3, order - 3)]
    return found + [inner + 1 for inner in _gmsh_lattice(corners, order - corners)]


def _diagonals(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The corner at which the shorter diagonal starts that lies inside, whatever the numbering."""
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[corners]
    with np.errstate(all="ignore"):
        turns = np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x)
        is_reflex = np.einsum("nkd,nd->nk", turns, turns.sum(axis=1)) <= 0
        lengths = np.linalg.norm(x[:, 2:] - x[:, :2], axis=2)
        lowest = np.lexsort(x.transpose(2, 0, 1)[::-1], axis=1)[:, 0]
        start = np.where(
            np.ptp(lengths, axis=1) <= 1e-9 * lengths[:, 0], lowest, lengths.argmin(axis=1)
        )
    return np.where(is_reflex.any(axis=1), is_reflex.argmax(axis=1), start)
