"""A value on each cell of a distributed mesh, of which each rank knows the cells that it holds."""

from __future__ import annotations

from hashlib import blake2b

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import fetch
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.medium import AXES, Medium


class HeldCellMedium(Medium):
    """Each held cell is a region. Collective to make.

    Args:
        values: Those of the cells that this rank owns in the mesh on `comm`, without defects.
    """

    piecewise_constant = True

    def __init__(self, comm: MPI.Intracomm, values: np.ndarray, box: np.ndarray) -> None:
        super().__init__(AXES[: box.shape[1]], box)
        self._comm, self._own, self._values = comm, values, values[:0]
        eigenvalues = tensors.eigenvalues(values)
        low = comm.allreduce(eigenvalues.min(initial=np.inf), op=MPI.MIN)
        high = comm.allreduce(eigenvalues.max(initial=0), op=MPI.MAX)
        self.description += [
            f"function: a {tensors.KINDS[values.ndim - 1]} on each cell",
            f"values: {low:.6g} to {high:.6g}",
        ]

    def hold(self, numbers: np.ndarray) -> None:
        """Those of all held cells, in the whole mesh. Collective."""
        self._values = fetch(self._comm, self._own, numbers)

    def digest(self, regions: slice) -> bytes:
        return blake2b(self._values[regions].tobytes(), digest_size=16).digest()

    def sample(self, points: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        if regions is None:
            raise ValueError("a medium given per cell needs the cell of every point")
        return self._values[regions]

    def scale(self) -> float:
        return float((self.box[1] - self.box[0]).max())
