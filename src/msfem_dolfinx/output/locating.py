"""Which cells hold given points."""

from __future__ import annotations

from functools import cached_property
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.mesh.topology import best_of_each

_NEAREST = (1, 6, 32)
"""How many of the cells with the nearest centres are tried, round by round."""
_AT_ONCE = 1 << 18


def depth(cell: ReferenceCell, reference: np.ndarray) -> np.ndarray:
    """How far (..., d) reference points lie inside the cell; negative outside."""
    along = list(np.moveaxis(reference, -1, 0))  # NumPy is slow to reduce over many short rows
    reach = np.maximum.reduce(along) if cell.is_box else sum(along)
    return np.minimum.reduce([*along, 1 - reach])


class Locator:
    """Cells are closed, and reach as far as rounding does."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self._inverses = cells, np.linalg.inv(cells.jacobians)
        self._origins = np.ascontiguousarray(cells.origins)  # or each `take` would copy them all
        lower, upper = cells.bounding_boxes()
        self.box = np.array([lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)])
        if not len(cells):
            return
        self._unit = np.median(upper - lower, axis=0)
        # Far from the origin, as in map coordinates, rounding is a visible share of a cell.
        rounding = 8 * np.spacing(np.abs(self.box).max(axis=0))
        self._middles = (lower + upper) / 2 / self._unit
        self._radii = ((0.5001 * (upper - lower) + rounding) / self._unit).max(axis=1)
        self._slack = 1e-10 + (np.abs(self._inverses) @ rounding).sum(axis=1)

    def reference(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The coordinates of (..., d) points in (...) cells."""
        offsets = points - self._origins.take(cells, axis=0)
        return np.einsum("...ij,...j->...i", self._inverses.take(cells, axis=0), offsets)

    def pairs(self, points: np.ndarray, reach: float = 0.0) -> tuple[np.ndarray, ...]:
        """All pairs of a cell and a point in it, by cell, with the point's reference coordinates.

        A point may lie outside by the distance `reach`.
        """
        found = [(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), points[:0])]
        if len(self.cells) and len(points):
            tree, radii = KDTree(points / self._unit), self._radii + reach / self._unit.min()
            counts = tree.query_ball_point(self._middles, radii, p=np.inf, return_length=True)
            near = np.flatnonzero(counts)
            cuts = np.flatnonzero(np.diff(np.cumsum(counts[near]) // _AT_ONCE)) + 1
            for some in np.split(near, cuts) if len(near) else ():
                lists = tree.query_ball_point(self._middles[some], radii[some], p=np.inf)
                cell = np.repeat(some, counts[some])
                point = np.fromiter(chain.from_iterable(lists), dtype=np.int64, count=len(cell))
                reference, slack = self.reference(cell, points[point]), self._slack[cell]
                if reach:
                    slack = slack + reach * np.abs(self._inverses[cell]).sum(axis=(1, 2))
                inside = depth(self.cells.cell, reference) >= -slack
                found.append((cell[inside], point[inside], reference[inside]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.cells.centres / self._unit, balanced_tree=False, compact_nodes=False)

    def find(self, points: np.ndarray, hints: np.ndarray, reach: float = 0.0) -> np.ndarray:
        """(m, n) a cell that holds each of (m, n, d) points, or -1.

        Each row first tries the cell nearest to its hint, which suffices if the meshes are equal.
        """
        if not len(self.cells) or not points.size:
            return np.full(points.shape[:2], -1)
        flat = points.reshape(-1, points.shape[2])
        found, left = np.full(len(flat), -1), np.arange(len(flat))

        def attempt(chosen: np.ndarray, candidates: np.ndarray) -> None:
            depths = depth(self.cells.cell, self.reference(candidates, flat[chosen, None]))
            best = np.arange(len(chosen)), depths.argmax(axis=1)
            found[chosen] = np.where(depths[best] >= 0, candidates[best], -1)

        hinted = self._nearest(hints, 1)[0]
        for some in np.array_split(left, 1 + len(left) // _AT_ONCE):
            attempt(some, hinted[some // points.shape[1]])
        left = np.flatnonzero(found < 0)
        for count in _NEAREST:
            further = []
            for some in np.array_split(left, 1 + count * len(left) // _AT_ONCE):
                candidates, is_near = self._nearest(flat[some], count)
                attempt(some, candidates)
                further.append(some[is_near & (found[some] < 0)])
            left = np.concatenate(further)
        left = np.flatnonzero(found < 0)
        cells, held, reference = self.pairs(flat[left], reach)
        deepest = best_of_each(held, depth(self.cells.cell, reference))
        found[left[held[deepest]]] = cells[deepest]
        return found.reshape(points.shape[:2])

    def _nearest(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(n, count) cells, and whether any is near enough to hold the point."""
        limit = 2 * np.sqrt(points.shape[1]) * self._radii.max()
        found = self._tree.query(points / self._unit, count, distance_upper_bound=limit)[1]
        found = found.reshape(len(points), count)
        return found % len(self.cells), found[:, 0] < len(self.cells)
