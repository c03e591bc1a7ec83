"""The fine spaces of one element or patch, with their cell matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem.backends import SolverName
from msfem_dolfinx.fem.coefficient import Coefficient
from msfem_dolfinx.fem.robin import RobinLayer
from msfem_dolfinx.fem.shapes import Shapes, shapes
from msfem_dolfinx.fem.tensors import cell_matrices, unit_matrix
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.topology import Topology

_REFINED_CONTRAST = 1e8


@dataclass(frozen=True, eq=False)
class LocalSpace:
    """Lagrange potentials and Raviart-Thomas fluxes of one degree on a fine mesh.

    Attributes:
        solver: Which of `backends` solves the problems in them.
        robin: The layer on the mesh's Robin facets, if it has any.
    """

    mesh: FineMesh
    coefficient: Coefficient
    solver: SolverName
    robin: RobinLayer | None = None

    @property
    def degree(self) -> int:
        return self.coefficient.degree

    @property
    def topology(self) -> Topology:
        return self.mesh.topology

    @property
    def shapes(self) -> Shapes:
        return shapes(self.topology.cell, self.degree)

    @property
    def dofmap(self) -> np.ndarray:
        return self.topology.dofmap(self.degree)

    @property
    def node_count(self) -> int:
        return self.topology.node_count(self.degree)

    @cached_property
    def refinements(self) -> int:
        """The steps of iterative refinement after each solve.

        Rounding in a matrix's diagonal lets a good conductor leak as much as its poor surroundings
        carry, times the contrast and up to 1e-14. Each step shrinks the error by that factor.
        """
        means = self.coefficient.means
        return 3 if means.max() > _REFINED_CONTRAST * means.min() else 0

    @cached_property
    def stiffness(self) -> np.ndarray:
        """(cells, nodes, nodes) integrals of A grad u . grad v."""
        return cell_matrices("energy", self.shapes, self.mesh.cells, self.coefficient.direct)

    @cached_property
    def scaled_stiffness(self) -> tuple[np.ndarray, np.ndarray]:
        """`stiffness` as matrices times (cells, 1, 1) scales; one matrix where all are alike."""
        values = self.coefficient.direct
        if not self.has_like_cells:
            return self.stiffness, np.ones((len(values), 1, 1))
        return unit_matrix("energy", self.shapes, self.mesh.cells), values

    @cached_property
    def flux_mass(self) -> np.ndarray:
        """(cells, moments, moments) integrals of A^-1 s . t."""
        return self.flux_mass_of(slice(None))

    @property
    def has_like_cells(self) -> bool:
        """Whether the cells' matrices differ only by a factor."""
        return self.mesh.congruent and self.coefficient.direct.shape[1:] == (1, 1)

    @cached_property
    def scaled_flux_mass(self) -> tuple[np.ndarray, np.ndarray]:
        """`flux_mass` as matrices over (cells, 1, 1) scales; one matrix where all are alike."""
        values = self.coefficient.direct
        if not self.has_like_cells:
            return self.flux_mass, np.ones((len(values), 1, 1))
        return unit_matrix("complementary_energy", self.shapes, self.mesh.cells), values

    def flux_mass_of(self, cells: slice | np.ndarray) -> np.ndarray:
        """A part of `flux_mass`, which is not kept."""
        inverse = self.coefficient.inverse[cells]
        return cell_matrices("complementary_energy", self.shapes, self.mesh.cells[cells], inverse)

    @cached_property
    def curl_coupling(self) -> tuple[np.ndarray, np.ndarray]:
        """The integrals of A^-1 s . curl v in 2D: (cells or 1, moments, nodes) times scales."""
        curl, (mass, scales) = self.shapes.curl, self.scaled_flux_mass
        return (mass.reshape(-1, len(curl)) @ curl).reshape(-1, *curl.shape), 1 / scales

    def facet_moments(
        self, facets: np.ndarray, potentials: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        """(facets, facet moments, k) of (nodes, k) potentials; if `centred`, less one value."""
        values = potentials[self.topology.facet_nodes(self.degree, facets)]
        if centred and len(facets):
            values = values - values[0, 0]
        return self.shapes.facet_pairing @ values

    def outlets(self, dirichlet: np.ndarray) -> np.ndarray:
        """The facets whose normal flux is free: these, then the open ones of the Robin layer."""
        return dirichlet if self.robin is None else np.append(dirichlet, self.robin.open_facets)

    def closed_pieces(self, dirichlet: np.ndarray) -> np.ndarray:
        """(pieces,) which of them have none of these facets."""
        closed = np.ones(self.topology.pieces.max(initial=0) + 1, dtype=bool)
        closed[self.topology.facet_pieces(dirichlet)] = False
        return closed

    def sum_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Assemble (cells, nodes per cell, k) contributions into (nodes, k)."""
        gather = self.topology.remember(("sum", self.degree), lambda: summation(self.dofmap))
        return gather @ by_cell.reshape(self.dofmap.size, by_cell.shape[2])

    def differences(self, potentials: np.ndarray) -> np.ndarray:
        """(cells, nodes per cell - 1, k) values relative to each cell's first node.

        Energies taken from these do not drown in a large constant.
        """
        slopes = potentials.take(self.dofmap[:, 1:], axis=0)
        slopes -= potentials.take(self.dofmap[:, :1], axis=0)
        return slopes

    def sum_reactions(self, by_cell: np.ndarray) -> np.ndarray:
        """The transpose of `differences`. What a cell gives its nodes sums to zero."""
        return self.sum_nodes(np.concatenate([-by_cell.sum(axis=1)[:, None], by_cell], axis=1))


def cellwise(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(cells or 1, m, n) times (cells, n, k). One matrix and one column make a single product."""
    if len(matrices) == 1 and columns.shape[2] == 1:
        return (columns[:, :, 0] @ matrices[0].T)[:, :, None]
    return matrices @ columns


def cell_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(k, l) sums over cells and local dofs of (cells, n, k) times (cells, n, l)."""
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])


def summation(dofmap: np.ndarray) -> csr_array:
    """The matrix that adds cell-wise entries into their degrees of freedom."""
    return csr_array((np.ones(dofmap.size), (dofmap.ravel(), np.arange(dofmap.size))))
