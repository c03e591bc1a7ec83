"""Bisecting a distributed mesh toward features. All ranks do the same to the few cells nearby."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.mesh.bisection import graded_forest
from msfem_dolfinx.mesh.fine import overlaps
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.groups.cell_sets import CellSet, gathered, joined, touching
from msfem_dolfinx.mesh.topology import number_rows

_MARGIN = 3  # diameters of the cells on a feature, within which bisection may spread
_SLACK = 1e-9


def _surroundings(
    comm: MPI.Intracomm, cells: CellSet, boxes: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, d) boxes, widened by so many times the (n,) largest cell on each. Collective."""
    lower, upper = cells.points[cells.cells[:, 0]], cells.points[cells.cells[:, 0]]
    for corner in cells.cells.T[1:]:
        lower, upper = (
            f(x, cells.points[corner]) for f, x in ((np.minimum, lower), (np.maximum, upper))
        )
    sizes = np.linalg.norm(upper - lower, axis=1)
    lower, upper = lower - _SLACK * sizes[:, None], upper + _SLACK * sizes[:, None]
    largest = np.zeros(len(boxes))
    for at, box in enumerate(boxes):
        rows = np.flatnonzero((upper[:, 0] >= box[0, 0]) & (lower[:, 0] <= box[1, 0]))
        largest[at] = sizes[rows[overlaps((lower[rows], upper[rows]), box)]].max(initial=0)
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return boxes + margin * largest[:, None, None] * np.array([[-1], [1]]), largest


def cells_at(comm: MPI.Intracomm, cells: CellSet, points: np.ndarray) -> Iterator[np.ndarray]:
    """For each of (n, d) points, which cells hold it or lie close by. Collective."""
    for box in _surroundings(comm, cells, np.stack([points, points], axis=1), 1.5)[0]:
        yield touching(cells.cells, cells.vertices_in(box[None]))


def bisected(
    comm: MPI.Intracomm, cells: CellSet, owned: range, features: Features, count: int
) -> CellSet:
    """A rank's cells, with all of its `owned` groups, after `bisect_toward`. Collective."""
    own = cells[(cells.groups >= owned.start) & (cells.groups < owned.stop)]
    boxes, largest = _surroundings(comm, own, features.boxes, _MARGIN)
    boxes = boxes[count * features.sizes.min(axis=1) < largest]
    near = gathered(comm, own[touching(own.cells, own.vertices_in(boxes))])
    if not len(near):
        return cells
    # Each side's part and neighbour go through the bisection as one label.
    pairs = np.stack([near.parts, near.beyond], axis=2).reshape(-1, 2)
    labels = number_rows(pairs + 1)
    kinds = pairs[np.unique(labels, return_index=True)[1]]
    # Only a vertex in a box has all its cells here.
    frozen = np.flatnonzero(~near.vertices_in(boxes)).tolist()
    forest = graded_forest(near.mesh(), labels.reshape(near.parts.shape), features, count, frozen)
    (mesh, sides, parents), vertices = forest.flattened(), forest.order()
    first = comm.allreduce(int(cells.names.max(initial=0)), op=MPI.MAX) + 1
    names = np.append(near.names, first + np.arange(len(vertices) - len(near.names)))[vertices]
    groups = near.groups[parents]
    parts = np.where(sides < 0, np.int32(-1), kinds[sides, 0])
    beyond = np.where(sides < 0, groups[:, None], kinds[sides, 1])
    rows = mesh.topology.cells.astype(np.int32)
    pieces = CellSet(names, mesh.points, rows, parts, beyond, near.numbers[parents], groups)
    kept = cells[~np.isin(cells.numbers, near.numbers)]
    return joined([kept, pieces[np.isin(pieces.numbers, cells.numbers)]])
