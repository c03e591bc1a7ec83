"""The coarse problems for potentials."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.offline.records import Family, Links
from msfem_dolfinx.online.fields import centred, coordinates, transposed
from msfem_dolfinx.online.layout import DofLayout
from msfem_dolfinx.online.system import CoarseSystem, SolverOptions


class PrimalProblem:
    """Galerkin's problem in a family's span, or Petrov and Galerkin's. Collective throughout.

    Args:
        reserve: Whether the modes kept for the lower bound take part.
        floating: Whether no potential is given anywhere.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        family: Family,
        links: Links,
        options: SolverOptions,
        floating: bool,
        test: Family | None = None,
        reserve: bool = False,
    ) -> None:
        self.family, self.links, self.test = family, links, test or family
        dofs = links.dofs if reserve else np.where(links.reserve > 0, -1, links.dofs)
        layout = DofLayout(comm, dofs, int(links.owned.sum()))
        ones = layout.assemble(np.ones((*dofs.shape, 1)))
        self.size = comm.allreduce(int(np.count_nonzero(ones)))
        matrices = transposed(self.test.modes) @ family.modes
        self.system = CoarseSystem(
            "primal", layout, matrices, family.constant, options, floating, test is None
        )

    def solve(self, weights: np.ndarray) -> np.ndarray:
        """(elements, n, k) coefficients of the modes, for (elements, loads, k) load weights."""
        anchored = self._anchored(weights)
        lifted = coordinates(self.family, centred(self.family, anchored), weights)
        loads = transposed(self.test.work) @ weights - transposed(self.test.modes) @ lifted
        return anchored + self.system.solve(loads)

    def nearest(self, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The coefficients, right at the Dirichlet vertices, whose modes come nearest a field."""
        anchored = self._anchored(weights)
        rest = target - self.family.modes @ centred(self.family, anchored)
        return anchored + self.system.solve(transposed(self.family.modes) @ rest)

    def _anchored(self, weights: np.ndarray) -> np.ndarray:
        """The loads' coefficients, with the free vertices starting at a Dirichlet value.

        A large offset in the data then stays out of the coarse solve.
        """
        anchored, vertices = self.links.anchors @ weights, self.family.constant > 0
        level = anchored[vertices & (self.links.dofs < 0)].max(axis=0, initial=-np.inf)
        self.system.layout.comm.Allreduce(MPI.IN_PLACE, level, op=MPI.MAX)
        free = vertices & (self.links.dofs >= 0)
        return anchored + free[:, :, None] * np.where(np.isfinite(level), level, 0)
