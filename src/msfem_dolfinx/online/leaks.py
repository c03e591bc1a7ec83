"""How far a flux that balances only to rounding is from one that balances exactly.

What a piece lacks can be carried to the ground by the traction modes along any path. On a piece of
that path two modes meet, so a unit flux has at most twice the sum of the modes' energies. However
little is lacking, that is much if every path crosses a poor conductor.

Within an element, the last digits of a flux in its best conductor may fall to its worst one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csgraph

from msfem_dolfinx.core.parallel import anywhere, exchange, swap, total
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
    network = _Network(comm, count, ends, costs)
    paths = network.cheapest_paths(network.roots())[network.own]
    return np.sqrt(2 * paths)


class _Network:
    """The links that touch this rank's pieces. All methods are collective.

    Its nodes are the ground, then in their global order those pieces and their neighbours.
    """

    def __init__(
        self, comm: MPI.Intracomm, count: int, ends: np.ndarray, costs: np.ndarray
    ) -> None:
        starts = np.cumsum([0, *comm.allgather(count)])
        ends, costs = _cheapest(ends, costs)
        owners = np.searchsorted(starts, ends, side="right") - 1
        sent = {r: (owners == r).any(axis=1) for r in {comm.rank, *owners[ends >= 0].tolist()}}
        arrived = exchange(comm, {rank: (ends[at], costs[at]) for rank, at in sent.items()})
        ends, self._costs = _cheapest(*map(np.concatenate, zip(*arrived.values(), strict=True)))
        own = np.arange(starts[comm.rank], starts[comm.rank + 1])
        self._comm, self._numbers = comm, np.union1d([-1, *own], ends)
        self.own, self._ends = (np.searchsorted(self._numbers, at) for at in (own, ends))
        owners = np.searchsorted(starts, self._numbers, side="right") - 1
        others = set(owners.tolist()) - {-1, comm.rank}
        self._received = {rank: np.flatnonzero(owners == rank) for rank in others}
        asked = exchange(comm, {rank: self._numbers[at] for rank, at in self._received.items()})
        self._sent = {rank: np.searchsorted(self._numbers, at) for rank, at in asked.items()}

    def roots(self) -> np.ndarray:
        """(nodes,) the ground, and one piece of each set that has none and balances as a whole."""
        # The best conductor is taken. Rounded, so that it is the same on any number of ranks.
        ranking = np.full(len(self._numbers), np.inf)
        np.minimum.at(ranking, self._ends, np.round(np.log(self._costs), 3)[:, None])
        ranking[0] = -np.inf
        graph = coo_array((np.ones(len(self._ends)), self._ends.T), (len(ranking),) * 2)
        labels = csgraph.connected_components(graph, directed=False)[1]

        def spread(keys: np.ndarray) -> np.ndarray:
            least = np.full(len(keys), keys.max())
            np.minimum.at(least, labels, keys)
            return least[labels]

        # NumPy orders complex numbers by their real part first, so the lowest number breaks a tie.
        return self._settle(ranking + 1j * self._numbers, spread).imag == self._numbers

    def cheapest_paths(self, roots: np.ndarray) -> np.ndarray:
        """(nodes,) their costs to those."""
        start, (first, second) = len(roots), self._ends.T

        def shorten(paths: np.ndarray) -> np.ndarray:
            """From one more node, whose link to each costs as much as the best way known."""
            known = np.flatnonzero(paths < np.inf)
            costs = np.concatenate([self._costs, self._costs, paths[known]])
            links = np.hstack([[first, second], [second, first], [0 * known + start, known]])
            graph = coo_array((costs, links.astype(np.int32)), (start + 1,) * 2).tocsr()
            return csgraph.dijkstra(graph, indices=start)[:start]

        return self._settle(np.where(roots, 0, np.inf), shorten)

    def _settle(self, values: np.ndarray, lower: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Lower them within each rank, take over what the neighbours found, and repeat."""
        inbox = {rank: values[at] for rank, at in self._received.items()}
        while True:
            values, gains = lower(values), False
            swap(self._comm, {rank: values[at] for rank, at in self._sent.items()}, inbox)
            for rank, at in self._received.items():
                gains |= bool((inbox[rank] < values[at]).any())
                values[at] = np.minimum(values[at], inbox[rank])
            if not anywhere(self._comm, gains):
                return values


def _cheapest(ends: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the links between the same two pieces."""
    order = np.lexsort(ends.T)
    firsts = np.flatnonzero(np.diff(ends[order], axis=0, prepend=-2).any(axis=1))
    return ends[order[firsts]], np.minimum.reduceat(costs[order], firsts)
