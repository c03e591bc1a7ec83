"""The hybridised flux problem: cells are condensed onto a potential's moments on their facets."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.fem.backends.native.cholesky import CellSystem, solve_each
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import LocalSpace, summation


class Hybrid:
    """Factorised once. The potential is given on the `free` facets, and the flux on the others.

    Divergences are (cells, polynomials, m) moments for the last m of the k columns; the
    columns before have none.

    Attributes:
        sum: Adds the cells' facet moments into the `size` unknowns.
        conductances: (cells, facet moments per cell) the diagonal of the cell matrices.
        outlet: Where no facet is free, the boundary facet through which a column's imbalance
            leaves, against a spring.
    """

    def __init__(self, space: LocalSpace, free: np.ndarray) -> None:
        self.space, self.free = space, free
        tables, topology = space.shapes, space.topology
        self._layout = flux_layout(topology, space.degree)
        outer = self._outer = tables.boundary_dofs
        self._dofmap = self._layout.dofmap[:, :outer]
        self.sum = topology.remember(("sum facets", space.degree), lambda: summation(self._dofmap))
        self.size = self.sum.shape[0]

        mass, self._scales = space.scaled_flux_mass
        self._condense(mass)
        matrices = tables.solenoidal[:outer] @ self._response * self._scales
        self.conductances = np.einsum("cii->ci", matrices).copy()
        self.outlet: int | None = None
        if not len(free):
            cells, sides = topology.facet_cells(topology.boundary)
            best = self.conductances[cells, sides * tables.facet_dofs].argmax()
            self.outlet, dof = int(topology.boundary[best]), sides[best] * tables.facet_dofs
            matrices[cells[best], dof, dof] *= 2
        system = topology.remember(("hybrid", space.degree, free.tobytes()), self._analyse)
        self.factor = system.factorise(matrices)

    def _condense(self, mass: np.ndarray) -> None:
        """Each cell's flux, in the solenoidal basis, per unit of potential and of divergence."""
        tables, outer = self.space.shapes, self._outer
        count = tables.solenoidal.shape[1]
        basis = np.hstack([tables.solenoidal, tables.any_flux_with])
        mass = basis.T @ (mass.reshape(-1, len(basis)) @ basis).reshape(mass.shape)
        pulls = np.empty((len(mass), count, outer + len(basis) - count))
        pulls[:, :, :outer], pulls[:, :, outer:] = basis[:outer, :count].T, -mass[:, :count, count:]
        solved = solve_each(mass[:, :count, :count], pulls)
        self._response, self._relaxation = solved[:, :, :outer], solved[:, :, outer:]
        self._energies = mass[:, count:, count:] + mass[:, count:, :count] @ self._relaxation

    def _analyse(self) -> CellSystem:
        fixed = np.zeros(self.size, dtype=bool)
        fixed[self._layout.facet_dofs(self.free)] = True
        return CellSystem(self._dofmap, fixed, self.space.mesh.cells.centres)

    def potentials(
        self, tractions: np.ndarray, divergence: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """(size, k) from (facets, moments, k) boundary tractions, and values where free."""
        columns = np.zeros((self.size, tractions.shape[2]))
        columns[self._layout.facet_dofs(self.space.topology.boundary)] = tractions
        if divergence.any():
            columns[:, -divergence.shape[2] :] -= self.outflow(divergence)
        columns[self._layout.facet_dofs(self.free)] = free
        return self.factor.solve(columns)

    def outflow(self, divergence: np.ndarray) -> np.ndarray:
        """(size, m) what the cells would send through their facets at zero potential."""
        tables, outer = self.space.shapes, self._outer
        by_cell = (
            tables.any_flux_with[:outer] + tables.solenoidal[:outer] @ self._relaxation
        ) @ divergence
        return self.sum @ by_cell.reshape(-1, divergence.shape[2])

    def divergence_energy(self, divergence: np.ndarray) -> np.ndarray:
        """(m, m) energy products of those fluxes. They are orthogonal to the potential's."""
        weighted = self._energies @ divergence / self._scales
        return np.tensordot(divergence, weighted, ((0, 1), (0, 1)))

    def fluxes(
        self,
        potentials: np.ndarray,
        divergence: np.ndarray,
        cells: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """(cells, moments per cell, k), directed out of each cell."""
        tables, loaded = self.space.shapes, slice(potentials.shape[1] - divergence.shape[2], None)
        response, relaxation = (
            m if len(m) == 1 else m[cells] for m in (self._response, self._relaxation)
        )
        fluxes = (
            tables.solenoidal @ response @ potentials[self._dofmap[cells]] * self._scales[cells]
        )
        fluxes[:, :, loaded] += (
            tables.any_flux_with + tables.solenoidal @ relaxation
        ) @ divergence[cells]
        return fluxes

    def normal_fluxes(
        self, potentials: np.ndarray, divergence: np.ndarray, cells: np.ndarray, sides: np.ndarray
    ) -> np.ndarray:
        """(n, facet moments, k) through the given side of each of n cells."""
        rows = np.arange(len(cells))[:, None], self._layout.facet_dofs(sides)
        return self.fluxes(potentials, divergence, cells)[rows]


def facet_moments(
    space: LocalSpace, facets: np.ndarray, potentials: np.ndarray, centred: bool = False
) -> np.ndarray:
    """(facets, facet moments, k) of (nodes, k) potentials; if `centred`, less a constant each."""
    values = potentials[space.topology.facet_nodes(space.degree, facets)]
    if centred and len(facets):
        values = values - values[0, 0]
    return space.shapes.facet_pairing @ values
