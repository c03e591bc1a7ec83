"""Features of a problem that the fine grid must see, and the rule by which cells shrink to them.

A cell is halved while it is larger than a feature asks, and than a few times its distance from it.
More features only ever add lines, so the grid of some features is nested in that of all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

GROWTH = 3
"""The most that a cell's size may be, over its distance from a feature."""

MOST_HALVINGS = 24
_SLIVER = 1e-7
"""Of a cell. A thinner one would lose more to rounding than a jump that is off its line costs."""


@dataclass(frozen=True, eq=False)
class Features:
    """Boxes, which may be flat or a point. They choose grids, never bounds.

    Attributes:
        boxes: (n, 2, d) corners.
        sizes: (n, d) the longest that a cell on each may be along each axis, or infinity.
        lined: (n, d) whether its two faces across each axis are to be grid lines.
    """

    boxes: np.ndarray
    sizes: np.ndarray
    lined: np.ndarray

    @classmethod
    def of(cls, boxes: ArrayLike, sizes: ArrayLike = np.inf, lined: ArrayLike = False) -> Features:
        """From one box or a stack. The other two are broadcast."""
        stack = np.array(boxes, dtype=float, ndmin=3)
        shape = stack[:, 0].shape
        return cls(stack, np.full(shape, sizes, dtype=float), np.full(shape, lined, dtype=bool))

    @classmethod
    def none(cls, dim: int) -> Features:
        return cls.of(np.zeros((0, 2, dim)))

    def __len__(self) -> int:
        return len(self.boxes)

    def __add__(self, other: Features) -> Features:
        return Features(*map(np.concatenate, zip(self._arrays, other._arrays, strict=True)))

    def __getitem__(self, chosen: np.ndarray | list[int]) -> Features:
        return Features(*(array[chosen] for array in self._arrays))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.boxes, self.sizes, self.lined

    def gaps(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """(..., n, d) distances along each axis from boxes with corners (..., d)."""
        lower, upper = lower[..., None, :], upper[..., None, :]
        return np.maximum(np.maximum(self.boxes[:, 0] - upper, lower - self.boxes[:, 1]), 0)

    def size_at(self, point: np.ndarray) -> float:
        """About the shortest edge that they leave the cell at a point."""
        distances = self.gaps(point, point).max(axis=1)
        return float(np.maximum(self.sizes.min(axis=1), GROWTH * distances).min(initial=np.inf))

    def extended(self, box: np.ndarray) -> Features:
        """With lines that run through the whole box, so that neighbours have equal grids."""
        found = Features.none(box.shape[1])
        for along in np.eye(box.shape[1], dtype=bool):
            boxes, sizes = np.where(along, self.boxes, box), np.where(along, self.sizes, np.inf)
            found += Features(boxes, sizes, self.lined & along)
        return found

    def aligned(self, cell: np.ndarray) -> Features:
        """With lines that all but coincide made one. `cell` has the (d,) sizes of a plain cell."""
        boxes = self.boxes.copy()
        for axis, size in enumerate(cell):
            lined = self.lined[:, axis]
            ends, at = np.unique(boxes[lined, :, axis], return_inverse=True)
            is_new = np.diff(ends, prepend=-np.inf) > _SLIVER * size
            boxes[lined, :, axis] = ends[is_new][np.cumsum(is_new) - 1][at]
        return Features(boxes, self.sizes, self.lined)

    def positions(self, axis: int, nodes: np.ndarray, level: int) -> np.ndarray:
        """The lines of a grid with these `nodes`, graded and then halved `level` times.

        They are counted in the given cells, so that 2.5 is the middle of the third.
        """
        found = numbers = np.arange(len(nodes), dtype=float)
        graded = self[np.isfinite(self.sizes[:, axis])]
        low, high = graded.boxes[:, :, axis].T
        for _ in range(MOST_HALVINGS if len(graded) else 0):
            x = np.interp(found, numbers, nodes)[:, None]
            gaps = np.maximum(low - x[1:], x[:-1] - high)
            allowed = np.maximum(graded.sizes[:, axis], GROWTH * gaps).min(axis=1)
            # The margin keeps rounding from deciding between cells that are alike.
            if not (large := np.diff(x[:, 0]) > (1 + 1e-6) * allowed).any():
                break
            found = np.union1d(found, _middles(found)[large])
        for _ in range(level):
            found = np.union1d(found, _middles(found))
        lines = np.interp(self.boxes[self.lined[:, axis], :, axis], nodes, numbers)
        for step, slack in ((2.0**-10, _SLIVER), (2.0**-26, 1e-11)):
            nearest = step * np.round(lines / step)  # where halving may put a line too
            lines = np.where(np.abs(lines - nearest) <= slack, nearest, lines)
        return np.union1d(found, lines)


def _middles(nodes: np.ndarray) -> np.ndarray:
    return (nodes[1:] + nodes[:-1]) / 2
