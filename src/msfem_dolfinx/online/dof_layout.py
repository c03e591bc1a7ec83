"""Distributed coarse vectors, and their values on this rank's elements."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from petsc4py import PETSc

from msfem_dolfinx.core.parallel import exchange, swap


class DofLayout:
    """Each rank owns a contiguous range of unknowns. All methods are collective.

    Args:
        dofs: (elements, n) global numbers that this rank's elements use; -1 for none.
        owned: How many unknowns this rank owns.

    Attributes:
        offsets: Where each rank's range starts, and then the size.
    """

    def __init__(self, comm: MPI.Intracomm, dofs: np.ndarray, owned: int) -> None:
        self.comm, self.dofs, self.owned = comm, dofs, owned
        self.petsc_comm = PETSc.Comm(MPI.Intracomm(comm))  # petsc4py refuses subclasses
        offsets = self.offsets = np.cumsum([0, *comm.allgather(owned)])
        self.start, self.size = int(offsets[comm.rank]), int(offsets[-1])
        needed = np.unique(dofs[dofs >= 0])
        cuts = np.searchsorted(needed, offsets)
        others = [rank for rank in np.flatnonzero(np.diff(cuts)).tolist() if rank != comm.rank]
        asked = exchange(comm, {rank: needed[cuts[rank] : cuts[rank + 1]] for rank in others})
        # Local vectors hold the unknowns that this rank uses or is asked for, and then a zero.
        local = np.unique(np.concatenate([needed, *asked.values()]))
        cuts = np.searchsorted(local, offsets)
        self._rows = np.where(dofs >= 0, np.searchsorted(local, dofs), -1)
        self._collect = _summation(self._rows, len(local) + 1)
        self._theirs = {rank: slice(cuts[rank], cuts[rank + 1]) for rank in others}
        self._ours = {rank: np.searchsorted(local, numbers) for rank, numbers in asked.items()}
        self._own = slice(cuts[comm.rank], cuts[comm.rank + 1])
        self._places = local[self._own] - self.start

    def gather(self, vectors: np.ndarray) -> np.ndarray:
        """(elements, n, k) from (owned, k); zero where an element has no unknown."""
        local = np.zeros((self._collect.shape[0], vectors.shape[1]))
        local[self._own] = vectors[self._places]
        return self._spread(local)

    def assemble(self, contributions: np.ndarray) -> np.ndarray:
        """(owned, k) sums of (elements, n, k)."""
        vectors = np.zeros((self.owned, contributions.shape[2]))
        vectors[self._places] = self._sums(contributions)[self._own]
        return vectors

    def share(self, contributions: np.ndarray) -> np.ndarray:
        """(elements, n, k): each entry summed over the elements that have its unknown."""
        return self._spread(self._sums(contributions))

    def _sums(self, contributions: np.ndarray) -> np.ndarray:
        """Local vectors that are complete in the owned unknowns."""
        local = self._collect @ contributions.reshape(self.dofs.size, contributions.shape[2])
        inbox = {rank: np.empty((len(rows), local.shape[1])) for rank, rows in self._ours.items()}
        swap(self.comm, {rank: local[span] for rank, span in self._theirs.items()}, inbox)
        for rank, arrived in inbox.items():
            local[self._ours[rank]] += arrived
        return local

    def _spread(self, local: np.ndarray) -> np.ndarray:
        outbox = {rank: local[rows] for rank, rows in self._ours.items()}
        swap(self.comm, outbox, {rank: local[span] for rank, span in self._theirs.items()})
        return local.take(self._rows, axis=0)


def _summation(rows: np.ndarray, size: int) -> csr_array:
    """The (size, rows.size) matrix that adds each entry to its row, if that is not -1."""
    slots = np.flatnonzero(rows >= 0)
    return csr_array((np.ones(len(slots)), (rows.ravel()[slots], slots)), (size, rows.size))
