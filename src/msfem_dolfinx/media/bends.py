"""The map F from a mesh of straight simplices to the curved cells that they stand for.

The problem is solved on the straight mesh. With the Jacobian J of F, it has the coefficient
det(J) J^-1 A J^-T there, and each density is multiplied by the ratio of the measures. F is
continuous, fixes the vertices, and is the identity outside the curved cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from itertools import chain
from typing import Any

import numpy as np

from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.media import bernstein

_NEWTON_STEPS = 40
_ALL_PAIRS = 2**12


@dataclass(frozen=True, eq=False)
class Bends:
    """The curved cells, of which every rank holds all. Places are found by their coordinates.

    Attributes:
        corners: (cells, d + 1, d).
        shifts: (cells, functions, d) Bernstein coefficients of F(x) - x.
        densities: (cells, 2) bounds on det J. Both are positive.
    """

    order: int
    corners: np.ndarray
    shifts: np.ndarray
    densities: np.ndarray

    @property
    def dim(self) -> int:
        return self.corners.shape[2]

    @cached_property
    def key(self) -> bytes:
        return blake2b(self.corners.tobytes() + self.shifts.tobytes(), digest_size=16).digest()

    @cached_property
    def hulls(self) -> np.ndarray:
        """(2, cells, d) boxes that hold each cell, both straight and curved."""
        return _hulls(self.corners, self.shifts, self.order)

    def map(self, points: np.ndarray) -> np.ndarray:
        """F at (..., d) points of the straight mesh."""
        flat = points.reshape(-1, self.dim).copy()
        at, rows = self.locate(flat)
        flat[at] += self._shifted(rows, flat[at, None])[:, 0]
        return flat.reshape(points.shape)

    def jacobians(self, simplices: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(n, m, d, d) J at (n, m, d) points of the cells with (n, d + 1, d) corners."""
        found = np.tile(np.eye(self.dim), (*points.shape[:2], 1, 1))
        at, rows = self.locate(simplices.mean(axis=1))
        found[at] = self._jacobians(rows, self._weights(rows, points[at]))
        return found

    def invert(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `map`. It is NaN where a cell has curved away from a point."""
        flat = points.reshape(-1, self.dim).copy()
        at, rows = self._pairs(flat)
        weights = self._weights(rows, flat[at, None])
        kept = (weights[:, 0] >= -self._bulges[rows]).all(axis=1)
        at, rows, weights = at[kept], rows[kept], weights[kept]
        goals, vertices = flat[at, None], self.corners[rows]
        flat[at[weights.min(axis=(1, 2)) > -self._slack[rows]]] = np.nan
        pending = np.arange(len(at))
        for _ in range(_NEWTON_STEPS):
            if not len(pending):
                break
            # Steps start inside the cell, where J is regular. They end outside it if they must.
            own, inside = rows[pending], np.maximum(weights[pending], 0)
            inside /= inside.sum(axis=2, keepdims=True)
            start = vertices[pending, :1] + inside @ (vertices[pending] - vertices[pending, :1])
            misses = goals[pending] - start - self._at(own, inside)
            steps = np.linalg.solve(self._jacobians(own, inside), misses[..., None])[..., 0]
            before, weights[pending] = weights[pending], self._weights(own, start + steps)
            pending = pending[np.abs(weights[pending] - before).max(axis=(1, 2)) > self._slack[own]]
        depths = weights.min(axis=(1, 2))
        depths[pending] = -np.inf
        held = _deepest(at, depths, self._slack[rows])
        # What rounding has put just off a side is put back on it.
        own, corners = weights[held], vertices[held]
        own *= own > self._slack[rows[held], None, None]
        own /= own.sum(axis=2, keepdims=True)
        flat[at[held]] = (corners[:, :1] + own @ (corners - corners[:, :1]))[:, 0]
        return flat.reshape(points.shape)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of (n, d) points of the straight mesh lie in a curved cell, and its row."""
        at, rows = self._pairs(points)
        depths = self._weights(rows, points[at, None]).min(axis=(1, 2))
        held = _deepest(at, depths, self._slack[rows])
        return at[held], rows[held]

    def on(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of (n, k + 1, d) simplices F moves, the cells that hold them, and their shifts."""
        at, rows = self.locate(simplices.mean(axis=1))
        if not (dim := simplices.shape[1] - 1):
            return at[:0], rows[:0], self.shifts[:0, :1]
        # From a corner, so that coordinates far from the origin cost no digits.
        nodes = bernstein.lattice(dim, self.order) @ self._weights(rows, simplices[at])
        shifts = bernstein.from_lattice(dim, self.order) @ self._at(rows, nodes)
        moved = np.abs(shifts).max(axis=(1, 2), initial=0) > self._grains[rows]
        return at[moved], rows[moved], shifts[moved]

    def boxes(self, simplices: np.ndarray) -> np.ndarray:
        """(2, n, d) boxes around the images of such simplices."""
        found, (at, _, shifts) = np.array([simplices.min(1), simplices.max(1)]), self.on(simplices)
        nodes = bernstein.lattice(simplices.shape[1] - 1, self.order) @ simplices[at] + shifts
        found[:, at] = nodes.min(axis=1), nodes.max(axis=1)
        return found

    def widened(self, box: np.ndarray) -> np.ndarray:
        """The straight mesh's (2, d) bounding box, grown to hold the curved cells."""
        return np.array(
            [np.vstack([box, self.hulls[0]]).min(0), np.vstack([box, self.hulls[1]]).max(0)]
        )

    def near(self, box: np.ndarray) -> np.ndarray:
        """The rows of the cells whose `hulls` meet a (2, d) box."""
        lower, upper = self._columns
        return np.flatnonzero(((upper >= box[0][:, None]) & (lower <= box[1][:, None])).all(axis=0))

    def around(self, box: np.ndarray) -> np.ndarray:
        """A box that holds all that F maps into a (2, d) box."""
        farthest = np.abs(self.shifts[self.near(box)]).max(axis=(0, 1), initial=0)
        return box + np.outer([-1, 1], farthest)

    def clearance(self, point: np.ndarray, within: float) -> float:
        """Below the distance from a point to the curved cells; at most `within`."""
        rows = self.near(point + np.outer([-1, 1], within))
        slopes = np.concatenate([-self._inverses[rows].sum(1)[:, None], self._inverses[rows]], 1)
        weights = self._weights(rows, np.broadcast_to(point, (len(rows), 1, self.dim)))[:, 0]
        gaps = (-(weights + self._slack[rows, None]) / np.linalg.norm(slopes, axis=2)).max(axis=1)
        gaps -= np.linalg.norm(self.shifts[rows], axis=2).max(axis=1)
        return max(float(gaps.min(initial=within)), 0.0)

    def shrinkage(self, box: np.ndarray) -> float:
        """Above the norm of J^-1 in a (2, d) box of the straight mesh."""
        rows = self.near(box)
        largest = np.linalg.norm(np.eye(self.dim) + self._slopes[rows], 2, axis=(2, 3)).max(axis=1)
        return float((largest ** (self.dim - 1) / self.densities[rows, 0]).max(initial=1))

    def _pairs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions among (n, d) points, each with a cell whose hull holds it."""
        from scipy.spatial import KDTree  # slow to import

        if not (is_finite := np.isfinite(points).all(axis=1)).all():
            at, rows = self._pairs(points[is_finite])
            return np.flatnonzero(is_finite)[at], rows
        box = np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        rows = self.near(box)
        lower, upper = (ends.T[rows] for ends in self._columns)
        if len(rows) * len(points) <= _ALL_PAIRS:
            cells, at = np.indices((len(rows), len(points))).reshape(2, -1)
        else:
            tree: Any = KDTree(points, balanced_tree=False, compact_nodes=False)
            near = tree.query_ball_point((lower + upper) / 2, (upper - lower).max(1) / 2, np.inf)
            cells = np.repeat(np.arange(len(rows)), list(map(len, near)))
            at = np.fromiter(chain.from_iterable(near), dtype=np.int64, count=len(cells))
        inside = ((points[at] >= lower[cells]) & (points[at] <= upper[cells])).all(axis=1)
        return at[inside], rows[cells[inside]]

    def _weights(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(rows, m, d + 1) barycentric coordinates of (rows, m, d) points."""
        local = (points - self.corners[rows, :1]) @ self._inverses[rows].mT
        return np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)

    def _shifted(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._at(rows, self._weights(rows, points))

    def _at(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return bernstein.basis(self.order, weights) @ self.shifts[rows]

    def _jacobians(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        table = bernstein.basis(self.order - 1, weights)
        return np.eye(self.dim) + np.einsum("cmf,cfij->cmij", table, self._slopes[rows])

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv((self.corners[:, 1:] - self.corners[:, :1]).mT)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return slopes(self.corners, self.shifts, self.order)

    @cached_property
    def _bulges(self) -> np.ndarray:
        """(cells, d + 1) how far below zero F may take each barycentric coordinate."""
        nodes = bernstein.lattice(self.dim, self.order) @ self.corners + self.shifts
        return self._slack[:, None] - self._weights(np.arange(len(nodes)), nodes).min(axis=1)

    @cached_property
    def _grains(self) -> np.ndarray:
        return grain(*self.hulls).max(axis=1)

    @cached_property
    def _slack(self) -> np.ndarray:
        """(cells,) what rounding may do to a barycentric coordinate."""
        return 8 * self._grains * np.abs(self._inverses).sum(axis=(1, 2))

    @cached_property
    def _columns(self) -> np.ndarray:
        """(2, d, cells) the `hulls`, with room for rounding."""
        room = 8 * np.outer([-1, 1], self._grains)[:, :, None]
        return np.ascontiguousarray((self.hulls + room).mT)


def slopes(corners: np.ndarray, shifts: np.ndarray, order: int) -> np.ndarray:
    """(cells, functions, d, d) Bernstein coefficients of J less the identity."""
    along = np.einsum("alf,cfi->clia", bernstein.derivatives(corners.shape[2], order), shifts)
    return along @ np.linalg.inv((corners[:, 1:] - corners[:, :1]).mT)[:, None]


def _hulls(corners: np.ndarray, shifts: np.ndarray, order: int) -> np.ndarray:
    nodes = bernstein.lattice(corners.shape[1] - 1, order) @ corners + shifts
    return np.array([nodes.min(axis=1), nodes.max(axis=1)])


def _deepest(points: np.ndarray, depths: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Among pairs of a point and a cell, those of the cell that holds each point best, if any."""
    held = np.flatnonzero(depths >= -slack)
    held = held[np.lexsort((-depths[held], points[held]))]
    return held[np.diff(points[held], prepend=-1) > 0]
