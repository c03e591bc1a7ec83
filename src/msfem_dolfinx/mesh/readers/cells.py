"""From the cells of a file to straight simplices: corners only, and quadrilaterals halved."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.media.medium import join

_CORNERS = {"point": 1, "line": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4}
_EDGES = {"point": 0, "line": 1, "triangle": 3, "quadrilateral": 4, "tetrahedron": 6}
# Of an edge's length. Files hold coordinates to six digits or more.
_STRAIGHT = 1e-4


class CellType(NamedTuple):
    """Its nodes are the corners, then `order - 1` on each edge, then any others."""

    shape: str
    nodes: int
    order: int = 1


class Straightener:
    """Turns cells into simplices, and keeps count of what that changed."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        self._halved = self._is_higher = False
        self._worst = (_STRAIGHT, np.empty(0))

    def __call__(self, kind: CellType, cells: np.ndarray) -> np.ndarray:
        """(n, vertices) simplices for (n, nodes) cells; two in a row for each quadrilateral."""
        corners = cells[:, : _CORNERS[kind.shape]]
        if kind.order > 1:
            self._is_higher = True
            on_edges = cells[:, corners.shape[1] :][:, : (kind.order - 1) * _EDGES[kind.shape]]
            self._measure_curvature(self._points[corners], self._points[on_edges])
        if kind.shape != "quadrilateral":
            return corners
        self._halved = True
        return _halves(self._points, corners)

    @property
    def notes(self) -> tuple[str, ...]:
        found = {
            "each quadrilateral is split into two triangles": self._halved,
            "higher-order cells are taken by their corners": self._is_higher,
        }
        return tuple(f"cells: {text}" for text, applies in found.items() if applies)

    @property
    def warnings(self) -> tuple[str, ...]:
        share, point = self._worst
        text = (
            f"has curved cells, which were taken as straight. They bulge most at "
            f"({join(point, ', ')}), by {100 * share:.2g}% of an edge. The bound is for the domain "
            "of the straight cells."
        )
        return (text,) if len(point) else ()

    def _measure_curvature(self, corners: np.ndarray, nodes: np.ndarray) -> None:
        """How far each of (n, k, 3) nodes is from the nearest line through two of its corners."""
        shares = np.full(nodes.shape[:2], np.inf)
        with np.errstate(all="ignore"):  # A degenerate cell is refused later.
            for first, second in itertools.combinations(corners.swapaxes(0, 1), 2):
                edge, offset = (second - first)[:, None], nodes - first[:, None]
                squared = (edge**2).sum(axis=2, keepdims=True)
                across = offset - edge * (offset * edge).sum(axis=2, keepdims=True) / squared
                shares = np.minimum(shares, np.linalg.norm(across / np.sqrt(squared), axis=2))
        if shares.max() > self._worst[0]:
            self._worst = float(shares.max()), nodes.reshape(shares.size, -1)[shares.argmax()]


def _halves(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Cut along the shorter diagonal that lies inside, whatever the numbering."""
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[corners]
    with np.errstate(all="ignore"):
        turns = np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x)
        is_reflex = np.einsum("nkd,nd->nk", turns, turns.sum(axis=1)) <= 0
        lengths = np.linalg.norm(x[:, 2:] - x[:, :2], axis=2)
        lowest = np.lexsort(x.transpose(2, 0, 1)[::-1], axis=1)[:, 0]
        start = np.where(
            np.ptp(lengths, axis=1) <= 1e-9 * lengths[:, 0], lowest, lengths.argmin(axis=1)
        )
    start = np.where(is_reflex.any(axis=1), is_reflex.argmax(axis=1), start)
    around = (start[:, None] + [0, 1, 2, 0, 2, 3]) % 4
    return np.take_along_axis(corners, around, axis=1).reshape(-1, 3)
