"""Join cells across the facets at which they meet, on a rank and between ranks.

Only facets join: voxels that touch at a corner, and the lips of a slit, keep their own vertices.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from msfem_dolfinx.core.parallel import anywhere, exchange
from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.mesh.topology import components, number_rows


@dataclass(frozen=True)
class Glued:
    """This rank's share of a mesh, as DOLFINx takes it.

    Attributes:
        cells: (cells, vertices) positions among the `points` of all ranks, one after another.
        ghosts: (n, 2) pairs of a cell and another rank that has a neighbour of it.
        unmatched: On all ranks together, the open facets that met no other.
    """

    points: np.ndarray
    cells: np.ndarray
    ghosts: np.ndarray
    unmatched: int = 0


class _Facets(NamedTuple):
    """(n, corners, d) coordinates, (n, corners) vertex numbers on all ranks, and (n,) own cells."""

    corners: np.ndarray
    vertices: np.ndarray
    cells: np.ndarray


def unglued(comm: MPI.Intracomm, points: np.ndarray, cells: np.ndarray) -> Glued:
    """Collective."""
    return Glued(points, cells + (comm.exscan(len(points)) or 0), np.zeros((0, 2), dtype=np.int64))


def outer_facets(cell: ReferenceCell, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the sides of the facets that only one cell has."""
    sides = np.array(cell.entities[cell.dim - 1])
    if not len(cells):
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    keys = cells[:, sides[:, [0, -1]]] if cell.is_box else np.sort(cells[:, sides], axis=2)
    numbers = number_rows(keys.reshape(-1, keys.shape[2]))
    return np.divmod(np.flatnonzero(np.bincount(numbers)[numbers] == 1), len(sides))


def glue(
    comm: MPI.Intracomm,
    points: np.ndarray,
    cells: np.ndarray,
    holders: np.ndarray,
    facets: np.ndarray,
    slack: float,
) -> Glued:
    """Across the open (n, corners) `facets` of the cells `holders`. Collective.

    Args:
        slack: How far rounding may have moved a facet.
    """
    pairs, ends = _matches(points[facets], facets, slack)
    numbers = (
        components(ends[0], ends[1], len(points)) if len(points) else np.zeros(0, dtype=np.int64)
    )
    joined = np.empty((numbers.max(initial=-1) + 1, points.shape[1]))
    joined[numbers] = points
    first = comm.exscan(len(joined)) or 0
    left = np.setdiff1d(np.arange(len(facets)), pairs)
    own = _Facets(
        points[facets[left]], first + numbers[facets[left]].astype(np.int64), holders[left]
    )
    box = points.min(axis=0, initial=np.inf) - slack, points.max(axis=0, initial=-np.inf) + slack
    shared, ghosts = _meet_ranks(comm, own, box, slack)
    renamed = _lowest_numbers(comm, first, len(joined), shared)
    unmatched = comm.allreduce(len(left) - len(ghosts))
    return Glued(joined, renamed[numbers][cells], np.unique(ghosts, axis=0), unmatched)


def _meet_ranks(
    comm: MPI.Intracomm, own: _Facets, box: tuple[np.ndarray, np.ndarray], slack: float
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """By rank, (2, n) own vertices and its that coincide; and the cell and rank of each match."""
    centres, outbox = own.corners.mean(axis=1), {}
    lower, upper = np.array(comm.allgather(box)).swapaxes(0, 1)
    # The walls of voids are many, and only those within reach of another rank need travel.
    for rank in np.flatnonzero(((lower <= box[1]) & (upper >= box[0])).all(axis=1)).tolist():
        near = ((centres >= lower[rank]) & (centres <= upper[rank])).all(axis=1)
        if rank != comm.rank and near.any():
            outbox[rank] = _Facets(*(part[near] for part in own))
    shared, ghosts = {}, [np.zeros((0, 2), dtype=np.int64)]
    for rank, theirs in exchange(comm, outbox).items():
        if rank in outbox:
            both = _Facets(*map(np.concatenate, zip(outbox[rank], theirs, strict=True)))
            pairs, ends = _matches(both.corners, both.vertices, slack)  # own facets come first
            shared[rank] = np.unique(ends.reshape(2, -1), axis=1)
            ghosts.append(np.column_stack([both.cells[pairs[:, 0]], np.full(len(pairs), rank)]))
    return shared, np.vstack(ghosts)


def _lowest_numbers(
    comm: MPI.Intracomm, first: int, count: int, shared: dict[int, np.ndarray]
) -> np.ndarray:
    """For each own vertex, the lowest number among its copies. Each round goes one facet on."""
    lowest = first + np.arange(count)
    while True:
        before = lowest.copy()
        outbox = {rank: (theirs, lowest[own - first]) for rank, (own, theirs) in shared.items()}
        for own, offered in exchange(comm, outbox).values():
            np.minimum.at(lowest, own - first, offered)
        if not anywhere(comm, (lowest != before).any()):
            return lowest


def _matches(
    corners: np.ndarray, facets: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) facets that coincide, and (2, m, corners) their vertices that do."""
    pairs = KDTree(corners.mean(axis=1)).query_pairs(slack, p=np.inf, output_type="ndarray")
    first, second = pairs.T
    gaps = np.abs(corners[first, :, None] - corners[second, None]).sum(axis=3)
    return pairs, np.array([facets[first], facets[second[:, None], gaps.argmin(axis=2)]])
