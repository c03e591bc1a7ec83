"""The coarse problems for potentials."""

from __future__ import annotations

from functools import partial

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.offline.reduce.records import Family, Links
from msfem_dolfinx.offline.reduce.shared_matrices import per_kind
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.fields import Selection, centred, dot, energies, noise, transposed
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem, NullSpace


class PrimalProblem:
    """Galerkin's problem in a family's span, or Petrov and Galerkin's. Collective throughout.

    Args:
        surplus: Whether the modes kept for the lower bound take part.

    Attributes:
        vertex_norms: (elements, 1) the sum of the energy norms of the vertex functions.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        family: Family,
        links: Links,
        options: SolverOptions,
        null_space: NullSpace,
        test: Family | None = None,
        surplus: bool = False,
    ) -> None:
        self.family, self.links, self.test = family, links, test or family
        dofs = links.dofs if surplus else np.where(links.surplus > 0, -1, links.dofs)
        layout = DofLayout(comm, dofs, int(links.owned.sum()))
        ones = layout.assemble(np.ones((*dofs.shape, 1)))
        self.size = comm.allreduce(int(np.count_nonzero(ones)))
        matrices = transposed(self.test.modes) @ family.modes
        self.system = CoarseSystem(
            "primal", layout, matrices, family.constant, options, null_space, test is None
        )
        # Loads anchor vertex functions only, so a case needs just these two small operators.
        self.vertices = Selection(family, family.constant > 0)
        vertices = self.vertices.family
        self.vertex_norms = (vertices.constant * np.sqrt(energies(vertices))).sum(axis=1)[:, None]
        self._stiffness = transposed(self.test.modes) @ vertices.modes
        self._loads = transposed(self.test.work) - transposed(self.test.modes) @ family.loads
        self._anchors, self._given = (
            links.anchors[self.vertices.at],
            links.dofs[self.vertices.at] < 0,
        )
        self._is_periodic = anywhere(comm, self._anchors[~self._given].any())

    def solve(self, weights: np.ndarray) -> np.ndarray:
        """(elements, n, k) coefficients of the modes, for (elements, loads, k) load weights."""
        return self._solve(self._loads @ weights, weights)

    def project(self, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Coefficients, right at the Dirichlet vertices, that the tests cannot tell from a field.

        For Galerkin's problem they come nearest to it.
        """
        return self._solve(transposed(self.test.modes) @ target, weights)

    def _solve(self, loads: np.ndarray, weights: np.ndarray) -> np.ndarray:
        anchored = self._anchored(weights)
        loads -= self._stiffness @ centred(self.vertices.family, anchored)
        coefficients = self.system.solve(loads)
        if self._is_periodic:
            coefficients[self.vertices.at] = self._exact_sums(
                coefficients[self.vertices.at], anchored
            )
        else:
            coefficients[self.vertices.at] += anchored
        return coefficients

    def _exact_sums(self, periodic: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Both first lose the digits that their sums would.

        Otherwise opposite sides round differently, and the potential jumps there. In a good
        conductor even that jump can outweigh all the energy of a poor one.
        """
        sizes = np.max(np.abs([periodic, linear, periodic + linear]), axis=(0, 1, 2), initial=0)
        self.system.layout.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        digit = np.spacing(sizes)
        return digit * (np.round(periodic / digit) + np.round(linear / digit))

    def _anchored(self, weights: np.ndarray) -> np.ndarray:
        """The loads' coefficients of `vertices`, with the free ones starting at a Dirichlet value.

        A large offset in the data then stays out of the coarse solve.
        """
        anchored, vertices = self._anchors @ weights, self.vertices.family.constant > 0
        level = anchored[vertices & self._given].max(axis=0, initial=-np.inf)
        self.system.layout.comm.Allreduce(MPI.IN_PLACE, level, op=MPI.MAX)
        free = vertices & ~self._given
        return anchored + free[:, :, None] * np.where(np.isfinite(level), level, 0)


class SurplusModes:
    """The modes that only the lower bound uses. Collective throughout."""

    def __init__(self, comm: MPI.Intracomm, family: Family, links: Links) -> None:
        chosen = Selection(family, links.surplus > 0)
        dofs = np.where(links.surplus > 0, links.dofs, -1)[chosen.at]
        self._family = chosen.family
        self._root = per_kind(partial(np.linalg.qr, mode="r"), self._family.modes)
        self._layout = DofLayout(comm, dofs, int(links.owned.sum()))
        diagonal = self._layout.share(energies(self._family)[:, :, None])
        self._diagonal = np.where(diagonal > 0, diagonal, 1)

    def relax(self, potential: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """One Jacobi step w from a solution u_H, which needs no second factorisation.

        Returns (elements, k) F(w) - B(u_H, w), the energy of w, and its rounding allowance.
        """
        family = self._family
        residuals = transposed(family.work) @ weights - transposed(family.modes) @ potential
        step = self._layout.share(residuals) / self._diagonal
        coordinates = self._root @ step
        return dot(step, residuals), dot(coordinates, coordinates), noise(family, step)
