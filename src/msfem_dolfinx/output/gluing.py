"""Join cells across the facets at which they meet, on a rank and between ranks.

Only facets join: voxels that touch at a corner, and the lips of a slit, keep their own vertices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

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
    unmatched, corners = comm.allreduce(len(left)), points[facets[left]]

    # The walls of voids are many, and only those within reach of another rank need travel.
    box = points.min(axis=0, initial=np.inf) - slack, points.max(axis=0, initial=-np.inf) + slack
    centres, near = corners.mean(axis=1), np.zeros(len(left), dtype=bool)
    for rank, (lower, upper) in enumerate(comm.allgather(box)):
        if rank != comm.rank:
            near |= ((centres >= lower) & (centres <= upper)).all(axis=1)
    left = left[near]
    own = corners[near], first + numbers[facets[left]].astype(np.int64), holders[left]
    gathered, replies = comm.gather(own), None
    if gathered is not None:
        replies = _join_ranks(gathered, slack)
    old, new, ghosts, count = comm.scatter(replies)
    renamed = first + np.arange(len(joined))
    renamed[old - first] = new
    return Glued(joined, renamed[numbers][cells], ghosts, unmatched - count)


def _join_ranks(
    gathered: list[tuple[np.ndarray, ...]], slack: float
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
    """For each rank: vertices, their new numbers, its ghosts, and how many facets met in all."""
    corners, facets, holders = map(np.concatenate, zip(*gathered, strict=True))
    ranks = np.repeat(np.arange(len(gathered)), [len(own[0]) for own in gathered])
    pairs, ends = _matches(corners, facets, slack)
    vertices, edges = np.unique(ends, return_inverse=True)
    first, second = edges.reshape(ends.shape)
    groups = components(first, second, len(vertices)) if len(vertices) else vertices
    lowest = vertices[np.unique(groups, return_index=True)[1]][groups]
    both, replies = np.vstack([pairs, pairs[:, ::-1]]), []
    for rank in range(len(gathered)):
        own, other = both[ranks[both[:, 0]] == rank].T
        old = np.unique(facets[own])
        ghosts = np.unique(np.column_stack([holders[own], ranks[other]]), axis=0)
        replies.append((old, lowest[np.searchsorted(vertices, old)], ghosts, pairs.size))
    return replies


def _matches(
    corners: np.ndarray, facets: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) facets that coincide, and (2, m, corners) their vertices that do."""
    pairs = KDTree(corners.mean(axis=1)).query_pairs(slack, p=np.inf, output_type="ndarray")
    first, second = pairs.T
    gaps = np.abs(corners[first, :, None] - corners[second, None]).sum(axis=3)
    return pairs, np.array([facets[first], facets[second[:, None], gaps.argmin(axis=2)]])
