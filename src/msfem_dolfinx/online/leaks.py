"""How far a flux that balances only to rounding is from one that balances exactly.

What a piece lacks can be carried to the ground by the traction modes along any path. On a piece of
that path two modes meet, so a unit flux has at most twice the sum of the modes' energies. However
little is lacking, that is much if every path crosses a poor conductor.

Within an element, the last digits of a flux in its best conductor may fall to its worst one.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csgraph

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.offline.reduce.gram import ROUNDING


def leak_within(comm: MPI.Intracomm, eigenvalues: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(k,) bounds the A^-1 norm of the fine fluxes' rounding errors. Collective.

    Args:
        eigenvalues: (elements, 2) below and above those of A.
        noise: (elements, k) `ROUNDING` times the energies of the fields that were summed.
    """
    low, high = eigenvalues.T[:, :, None]
    with np.errstate(over="ignore"):
        squares = np.divide(ROUNDING * noise * high, low, np.zeros_like(noise), where=noise > 0)
    return np.sqrt(total(comm, squares.sum(axis=0)))


def carrying_norms(
    comm: MPI.Intracomm, count: int, ends: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """(count,) bounds on the norm of a unit flux from each of this rank's pieces. Collective.

    Args:
        ends: (links, 2) pieces, numbered rank after rank, and -1 for the ground.
        costs: (links,) the energy of a unit flux through each link.
    """
    # A face's modes stand in a row, and only the cheapest need travel.
    gathered = comm.gather((count, *_cheapest_in_a_row(ends, costs)))
    shares = None
    if gathered is not None:
        counts, all_ends, all_costs = zip(*gathered, strict=True)
        paths = _cheapest_paths(sum(counts), np.vstack(all_ends), np.concatenate(all_costs))
        shares = np.split(np.sqrt(2 * paths), np.cumsum(counts)[:-1])
    return comm.scatter(shares)


def _cheapest_in_a_row(ends: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    firsts = np.flatnonzero(np.diff(ends, axis=0, prepend=-2).any(axis=1))
    return ends[firsts], np.minimum.reduceat(costs, firsts)


def _cheapest_paths(count: int, ends: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """(count,) to the ground. Pieces that have none balance as a whole, so any of them serves."""
    order = np.lexsort(ends.T)
    ends, costs = _cheapest_in_a_row(ends[order] + 1, costs[order])
    graph = coo_array((costs, ends.T.astype(np.int32)), (count + 1, count + 1)).tocsr()
    labels = csgraph.connected_components(graph, directed=False)[1]
    # The best conductor is taken. Rounded, so that it is the same on any number of ranks.
    ranking = np.full(count + 1, np.inf)
    np.minimum.at(ranking, ends, np.round(np.log(costs), 3)[:, None])
    ranking[0] = -np.inf
    order = np.argsort(ranking, kind="stable")
    roots = order[np.unique(labels[order], return_index=True)[1]]
    return csgraph.dijkstra(graph, directed=False, indices=roots, min_only=True)[1:]
