"""`forms.mixed`, hybridised: cells are condensed onto a potential's moments on their facets.

Fluxes may jump, and multipliers m on the facets make them continuous again. In each cell,

    (A^-1 s, t) = (m, t . n) for all t without divergence,    with div s given,

which leaves a positive definite system for m. On a Robin facet m is free, and the normal flux is
g plus what the drop from the ambient value to m drives through the layer.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from msfem_dolfinx.fem.backends.native.cholesky import CellSystem, solve_each
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import LocalSpace, summation
from msfem_dolfinx.mesh.topology import best_of_each

_ENTRIES_AT_ONCE = 2**17
"""Of the cells' mass matrices. At a high degree all of them would be most of a run's memory."""


class Hybrid:
    """A `MixedSystem`, which can also stop at the multipliers.

    Divergences are (cells, polynomials, m) moments for the last m of the k columns; the
    columns before have none.

    Attributes:
        sum: Adds the cells' facet moments into the `size` unknowns.
        conductances: (cells, facet moments per cell) the diagonal of the cell matrices.
        outlets: For each piece with no Dirichlet or Robin facet, the one through which a
            column's imbalance leaves, against a spring.
    """

    def __init__(self, space: LocalSpace, dirichlet: np.ndarray) -> None:
        self.space, self.dirichlet = space, dirichlet
        tables, topology = space.shapes, space.topology
        self._layout = flux_layout(topology, space.degree)
        outer = self._outer = tables.boundary_dofs
        self._dofmap = self._layout.dofmap[:, :outer]
        self.sum = topology.remember(("sum facets", space.degree), lambda: summation(self._dofmap))
        self.size = self.sum.shape[0]

        masses: Iterable[np.ndarray]
        if space.has_like_cells:
            mass, self._scales = space.scaled_flux_mass
            masses = [mass]
        else:
            self._scales = np.ones((len(topology), 1, 1))
            step = _ENTRIES_AT_ONCE // tables.flux_element.dim**2 + 1
            masses = (
                space.flux_mass_of(slice(at, at + step)) for at in range(0, len(topology), step)
            )
        blocks = zip(*map(self._condense, masses), strict=True)
        self._response, self._relaxation, self._energies = map(np.concatenate, blocks)
        del blocks
        matrices = tables.solenoidal[:outer] @ self._response * self._scales
        self.conductances = np.einsum("cii->ci", matrices).copy()
        self.outlets = dirichlet[:0]
        if space.robin is not None:
            self._layer = np.linalg.inv(space.robin.resistance)
            cells, sides = topology.facet_cells(space.robin.open_facets)
            local = self._layout.facet_dofs(sides)
            matrices[cells[:, None, None], local[:, :, None], local[:, None]] += self._layer
        if (closed := space.closed_pieces(space.outlets(dirichlet))).any():
            cells, sides = topology.facet_cells(topology.boundary)
            dofs = sides * tables.facet_dofs
            best = best_of_each(topology.pieces[cells], self.conductances[cells, dofs])[closed]
            self.outlets = topology.boundary[best]
            matrices[cells[best], dofs[best], dofs[best]] *= 2
        system = topology.remember(("hybrid", space.degree, dirichlet.tobytes()), self._analyse)
        self.factor = system.factorise(matrices)

    def _condense(self, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's flux, in the solenoidal basis, per unit of potential and of divergence.

        The third is the energy products of the latter.
        """
        tables, outer = self.space.shapes, self._outer
        count = tables.solenoidal.shape[1]
        basis = np.hstack([tables.solenoidal, tables.any_flux_with])
        mass = basis.T @ (mass.reshape(-1, len(basis)) @ basis).reshape(mass.shape)
        pulls = np.empty((len(mass), count, outer + len(basis) - count))
        pulls[:, :, :outer], pulls[:, :, outer:] = basis[:outer, :count].T, -mass[:, :count, count:]
        solved = solve_each(mass[:, :count, :count], pulls)
        response, relaxation = solved[:, :, :outer], solved[:, :, outer:]
        return response, relaxation, mass[:, count:, count:] + mass[:, count:, :count] @ relaxation

    def _analyse(self) -> CellSystem:
        fixed = np.zeros(self.size, dtype=bool)
        fixed[self._layout.facet_dofs(self.dirichlet)] = True
        return CellSystem(self._dofmap, fixed, self.space.mesh.cells.centres)

    def solve(self, fluxes: np.ndarray, divergence: np.ndarray, given: np.ndarray) -> np.ndarray:
        layout, outer = self._layout, self._outer
        tractions = fluxes[layout.facet_dofs(self.space.topology.boundary)]
        cells = self.fluxes(self.potentials(tractions, divergence, given), divergence)
        # The poorer conductor of the two has the smaller rounding error in its flux.
        trust = 1 / self.conductances.reshape(-1, 1)
        oriented = (cells[:, :outer] * layout.signs[:, :outer, None]).reshape(-1, fluxes.shape[1])
        fluxes[: self.size] = self.sum @ (trust * oriented) / (self.sum @ trust)
        fluxes[layout.dofmap[:, outer:]] = cells[:, outer:]
        return fluxes

    def potentials(
        self, tractions: np.ndarray, divergence: np.ndarray, given: np.ndarray
    ) -> np.ndarray:
        """(size, k) from (facets, moments, k) boundary tractions, and values where given."""
        columns = np.zeros((self.size, tractions.shape[2]))
        columns[self._layout.facet_dofs(self.space.topology.boundary)] = tractions
        if divergence.any():
            columns[:, -divergence.shape[2] :] -= self.outflow(divergence)
        given, ambient = np.split(given, [len(self.dirichlet)])
        columns[self._layout.facet_dofs(self.dirichlet)] = given
        if (robin := self.space.robin) is not None:
            columns[self._layout.facet_dofs(robin.open_facets)] += self._layer @ ambient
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
