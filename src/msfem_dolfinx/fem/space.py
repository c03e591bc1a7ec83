"""The fine spaces of one element or patch, with their cell matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem.coefficient import Coefficient, component_tensors
from msfem_dolfinx.fem.forms import Form, assemble_cells
from msfem_dolfinx.fem.shapes import Shapes, shapes
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.topology import Topology


@dataclass(frozen=True, eq=False)
class LocalSpace:
    """Lagrange potentials and Raviart-Thomas fluxes of one degree on a fine mesh.

    Attributes:
        plain: Whether DOLFINx assembles every cell. Otherwise the same forms are integrated
            once on the reference cell and contracted with each cell's coefficient.
    """

    mesh: FineMesh
    coefficient: Coefficient
    plain: bool = False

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
    def stiffness(self) -> np.ndarray:
        """(cells, nodes, nodes) integrals of A grad u . grad v."""
        return self._cell_matrices("stiffness", self.coefficient.direct)

    @cached_property
    def flux_mass(self) -> np.ndarray:
        """(cells, moments, moments) integrals of A^-1 s . t."""
        return self._cell_matrices("flux mass", self.coefficient.inverse)

    @cached_property
    def scaled_flux_mass(self) -> tuple[np.ndarray, np.ndarray]:
        """`flux_mass` as matrices over (cells, 1, 1) scales; one matrix where all are alike."""
        values = self.coefficient.direct
        if self.plain or not self.mesh.congruent or values.shape[1:] != (1, 1):
            return self.flux_mass, np.ones((len(values), 1, 1))
        return self._contracted("flux mass", np.ones((1, 1, 1))), values

    def _cell_matrices(self, form: Form, values: np.ndarray) -> np.ndarray:
        if self.plain:
            return assemble_cells(form, self.mesh, self.degree, values)
        return self._contracted(form, values)

    def _contracted(self, form: Form, values: np.ndarray) -> np.ndarray:
        cells = self.mesh.cells
        jacobians = cells.jacobians
        pull = np.linalg.inv(jacobians) if form == "stiffness" else jacobians.transpose(0, 2, 1)
        volumes = np.abs(np.linalg.det(jacobians)) ** (1 if form == "stiffness" else -1)
        units = component_tensors(cells.cell.dim, values.shape[2])
        metric = pull[:, None] @ units @ pull[:, None].transpose(0, 1, 3, 2)
        metric = metric.reshape(len(pull), len(units), -1) * volumes[:, None, None]
        tensor = _reference_tensor(self.shapes, form, self.coefficient.cellwise_constant)
        size = tensor.shape[-1]
        tensor = tensor.reshape(*tensor.shape[:2], -1)
        if len(metric) == 1:
            tensor = metric[0] @ tensor
        else:
            values = values @ metric
        return (values.reshape(len(values), -1) @ tensor.reshape(-1, size * size)).reshape(
            -1, size, size
        )

    def sum_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Assemble (cells, nodes per cell, k) contributions into (nodes, k)."""
        gather = self.topology.remember(("sum", self.degree), lambda: summation(self.dofmap))
        return gather @ by_cell.reshape(self.dofmap.size, by_cell.shape[2])

    def differences(self, potentials: np.ndarray) -> np.ndarray:
        """(cells, nodes per cell - 1, k) values relative to each cell's first node.

        Energies taken from these do not drown in a large constant.
        """
        return potentials[self.dofmap[:, 1:]] - potentials[self.dofmap[:, :1]]


def cell_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(k, l) sums over cells and local dofs of (cells, n, k) times (cells, n, l)."""
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])


def summation(dofmap: np.ndarray) -> csr_array:
    """The matrix that adds cell-wise entries into their degrees of freedom."""
    return csr_array((np.ones(dofmap.size), (dofmap.ravel(), np.arange(dofmap.size))))


@cache
def _reference_tensor(tables: Shapes, form: Form, summed: bool) -> np.ndarray:
    """(points, d * d, n, n): the form on the reference cell, per point and tensor entry."""
    vectors = tables.gradients if form == "stiffness" else tables.fluxes
    weighted = vectors * (tables.weights * tables.cell.volume)[:, None, None]
    tensor = np.einsum("qai,qbj->qabij", weighted, vectors)
    tensor = tensor.reshape(len(tensor), -1, *tensor.shape[3:])
    return tensor.sum(axis=0, keepdims=True) if summed else tensor
