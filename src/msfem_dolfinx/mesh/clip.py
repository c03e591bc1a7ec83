"""The part of a fine cell that lies in an axis-parallel box."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.mesh.fine import Cells


def clip(cells: Cells, box: np.ndarray) -> tuple[np.ndarray, Cells]:
    """Cut cells with a (2, d) box.

    Returns each piece's parent, and the pieces in their parents' reference coordinates.
    """
    cell = cells.cell
    lower, upper = cells.bounding_boxes()
    if cell.is_box:
        start, stop = (((corner - lower) / (upper - lower)).clip(0, 1) for corner in box)
        parents = np.flatnonzero((stop > start).all(axis=1))
        widths = (stop - start)[parents, :, None] * np.eye(cell.dim)
        return parents, Cells(cell, start[parents], widths)

    parents = np.flatnonzero(((upper > box[0]) & (lower < box[1])).all(axis=1))
    reference = np.broadcast_to(cell.vertices, (len(parents), *cell.vertices.shape))
    corners = np.concatenate([cells[parents].map(cell.vertices), reference], axis=2)
    for axis in range(cell.dim):
        for sign, level in ((1, box[0, axis]), (-1, box[1, axis])):
            parents, corners = _keep_beyond(parents, corners, axis, sign, level)
    return parents, Cells.from_corners(cell, corners[:, :, cell.dim :])


def _keep_beyond(
    parents: np.ndarray, corners: np.ndarray, axis: int, sign: int, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bisect simplices along edges that cross a plane, until none does, and keep one side."""
    while True:
        heights = sign * (corners[:, :, axis] - level)
        kept = heights.max(axis=1) > 0
        parents, corners, heights = parents[kept], corners[kept], heights[kept]
        cut = np.flatnonzero(heights.min(axis=1) < 0)
        if not len(cut):
            return parents, corners
        above, below = heights[cut].argmax(axis=1), heights[cut].argmin(axis=1)
        share = heights[cut, above] / (heights[cut, above] - heights[cut, below])
        crossing = corners[cut, above] + share[:, None] * (
            corners[cut, below] - corners[cut, above]
        )
        crossing[:, axis] = level
        halves = corners[cut]
        halves[np.arange(len(cut)), above] = crossing
        corners[cut, below] = crossing
        parents, corners = (
            np.concatenate([parents, parents[cut]]),
            np.concatenate([corners, halves]),
        )
