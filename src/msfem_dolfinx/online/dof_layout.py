"""Distributed coarse vectors, and their values on this rank's elements."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from petsc4py import PETSc

from msfem_dolfinx.parallel import exchange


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
        self._rows = np.where(dofs >= 0, np.searchsorted(needed, dofs), -1)
        self._collect = summation(self._rows, len(needed))
        cuts = np.searchsorted(needed, offsets)
        self._theirs = {int(r): slice(cuts[r], cuts[r + 1]) for r in np.flatnonzero(np.diff(cuts))}
        asked = exchange(comm, {rank: needed[span] for rank, span in self._theirs.items()})
        self._ours = {rank: numbers - self.start for rank, numbers in asked.items()}

    def gather(self, vectors: np.ndarray) -> np.ndarray:
        """(elements, n, k) from (owned, k); zero where an element has no unknown."""
        outbox = {rank: vectors[rows] for rank, rows in self._ours.items()}
        arrived = exchange(self.comm, outbox, self._theirs)
        needed = np.concatenate([*arrived.values(), np.zeros((1, vectors.shape[1]))])
        return needed.take(self._rows, axis=0)

    def assemble(self, contributions: np.ndarray) -> np.ndarray:
        """(owned, k) sums of (elements, n, k)."""
        needed = self._collect @ contributions.reshape(self.dofs.size, contributions.shape[2])
        vectors = np.zeros((self.owned, contributions.shape[2]))
        outbox = {rank: needed[span] for rank, span in self._theirs.items()}
        for rank, arrived in exchange(self.comm, outbox, self._ours).items():
            vectors[self._ours[rank]] += arrived
        return vectors

    def share(self, contributions: np.ndarray) -> np.ndarray:
        """(elements, n, k): each entry summed over the elements that have its unknown."""
        return self.gather(self.assemble(contributions))


def summation(rows: np.ndarray, size: int) -> csr_array:
    """The (size, rows.size) matrix that adds each entry to its row, if that is not -1."""
    slots = np.flatnonzero(rows >= 0)
    return csr_array((np.ones(len(slots)), (rows.ravel()[slots], slots)), (size, rows.size))
