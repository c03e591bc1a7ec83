"""Halving pieces of cells, and putting the projections on the halves together again."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, Grid, SimplexGrid
from msfem_dolfinx.mesh.reference import ReferenceCell


def halved(pieces: Cells, axes: np.ndarray) -> tuple[Cells, np.ndarray]:
    """The halves across the (pieces, dim) axes, or across all on a simplex, and their parents."""
    origins, jacobians, parents = [], [], []
    for at, grid in _patterns(pieces.cell, axes):
        halves = pieces[at].subdivided(grid.mesh.cells)
        origins.append(halves.origins)
        jacobians.append(
            np.broadcast_to(halves.jacobians, (len(halves), *pieces.jacobians.shape[1:]))
        )
        parents.append(np.repeat(at, grid.cell_count))
    return Cells(pieces.cell, np.vstack(origins), np.vstack(jacobians)), np.concatenate(parents)


def merged(halves: Projection, cell: ReferenceCell, degree: int, axes: np.ndarray) -> Projection:
    """On the pieces that `halved` was given."""
    points, weights = sampling.rule(cell, degree)
    found, start = Projection.zeros(len(axes), *halves.values.shape[1:]), 0
    at_rule = cell.orthonormal(2 * degree, points)
    for at, grid in _patterns(cell, axes):
        rows = slice(start, start := start + len(at) * grid.cell_count)
        own = Projection(
            *(a.reshape(len(at), -1, *a.shape[1:]) for a in vars(halves[rows]).values())
        )
        table, shares = _table(grid, degree), np.tile(weights, grid.cell_count) / grid.cell_count
        low, high = own.low.min(axis=1), own.high.max(axis=1)
        offsets = np.clip(0, low, high)[:, None]
        values, error = (a.reshape(len(at), len(shares), -1) for a in (own.values, own.error))
        moments, margins = (table.T * shares @ a for a in (values - offsets, error))
        # But for its drift, what a half's values leave out is orthogonal to all polynomials there.
        apart = (values - offsets - table @ moments).reshape(own.values.shape)
        apart = np.sqrt(weights @ apart**2)
        tail = own.tail + apart * (apart + 2 * own.drift)
        found[at] = Projection(
            at_rule @ moments + offsets,
            at_rule @ margins,
            low,
            high,
            tail.mean(axis=1),
            np.sqrt((own.drift**2).mean(axis=1)),
            own.mean_error.mean(axis=1),
            own.doubt.max(axis=1),
        )
    return found


def _patterns(cell: ReferenceCell, axes: np.ndarray) -> Iterator[tuple[np.ndarray, Grid]]:
    if not cell.is_box:
        yield np.arange(len(axes)), SimplexGrid(cell.dim, 2)
        return
    patterns, numbers = np.unique(axes, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns.tolist()):
        # Halved twice over if along one axis only, which takes fewer rounds to reach a point.
        parts = 4 if sum(pattern) == 1 else 2
        yield np.flatnonzero(numbers == number), BoxGrid([parts if p else 1 for p in pattern])


@lru_cache(maxsize=32)
def _table(grid: Grid, degree: int) -> np.ndarray:
    """(halves * points, polynomials) the piece's orthonormal basis at the rules of its halves."""
    points = grid.mesh.cells.map(sampling.rule(grid.cell, degree)[0])
    return grid.cell.orthonormal(2 * degree, points.reshape(-1, grid.cell.dim))
