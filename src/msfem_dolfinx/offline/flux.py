"""The local dual problem: the flux of least energy with given divergence and tractions.

Whatever the accuracy of the linear solve, the result is in H(div) and has the given
divergence, to rounding. That is all the error bound needs of it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.offline.balance import flux_layout
from msfem_dolfinx.offline.cholesky import CellSystem
from msfem_dolfinx.offline.space import LocalSpace, summation


class FluxProblem(ABC):
    """Factorised once, for any number of right-hand sides.

    On the `free` boundary facets the potential is given instead of the normal flux.
    """

    def __init__(self, space: LocalSpace, free: np.ndarray) -> None:
        self.space, self.free = space, free
        self.layout = flux_layout(space.topology, space.degree)
        self.outlet = int(free[0]) if len(free) else None

    def solve(
        self, tractions: np.ndarray, divergence: np.ndarray, potentials: np.ndarray
    ) -> np.ndarray:
        """Minimise |s - A grad u| in the A^-1 norm, for k columns.

        Args:
            tractions: (moments, k), zero except on the boundary facets that are not free.
            divergence: (cells, polynomials, k) moments of div s.
            potentials: (nodes, k) u, of which only the values on free facets matter.
        """
        space = self.space
        on_free = potentials[space.topology.facet_nodes(space.degree, self.free)]
        if len(self.free):
            on_free = on_free - on_free[0, 0]
        return self._solve(tractions.copy(), divergence, space.shapes.facet_pairing @ on_free)

    @abstractmethod
    def _solve(self, fluxes: np.ndarray, divergence: np.ndarray, free: np.ndarray) -> np.ndarray:
        """`free` holds the (free facets, facet moments, k) moments of the potential."""


def create_flux_problem(space: LocalSpace, free: np.ndarray) -> FluxProblem:
    """The stream-function problem where it is equivalent to the hybrid one, being much smaller."""
    topology = space.topology
    if topology.cell.dim == 2 and topology.remember(
        ("has stream function", free.tobytes()), lambda: _has_stream_function(space, free)
    ):
        return StreamProblem(space, free)
    return HybridProblem(space, free)


def _has_stream_function(space: LocalSpace, free: np.ndarray) -> bool:
    """Whether there is no hole, and the facets with given traction hang together."""
    topology = space.topology
    vertices = topology.node_count(1)
    if vertices - len(topology.facet_slots) + len(topology) != 1:
        return False
    ends = topology.facet_nodes(1, np.setdiff1d(topology.boundary, free))
    graph = coo_array((np.ones(len(ends)), ends.T), (vertices, vertices))
    return len(np.unique(connected_components(graph, directed=False)[1][ends])) <= 1


class StreamProblem(FluxProblem):
    """In 2D, s is any balanced flux plus the curl of a Lagrange function."""

    def __init__(self, space: LocalSpace, free: np.ndarray) -> None:
        super().__init__(space, free)
        topology, curl = space.topology, space.shapes.curl
        key = ("stream", space.degree, free.tobytes())
        system = topology.remember(key, self._analyse)
        self._fixed = system.fixed
        self._turns, self._curl = topology.remember(("curl", space.degree), self._global_curl)
        self._coupling = (space.flux_mass.reshape(-1, len(curl)) @ curl).reshape(-1, *curl.shape)
        self._factor = system.factorise(curl.T @ self._coupling)

    def _analyse(self) -> CellSystem:
        space = self.space
        fixed = space.topology.node_mask(
            space.degree, np.setdiff1d(space.topology.boundary, self.free)
        )
        fixed[0] |= not fixed.any()
        return CellSystem(space.dofmap, fixed, space.mesh.cells.centres)

    def _global_curl(self) -> tuple[np.ndarray, csr_array]:
        """Each cell's orientation relative to the first, and the (moments, nodes) curl."""
        space, layout = self.space, self.layout
        turns = np.broadcast_to(
            np.sign(np.linalg.det(space.mesh.cells.jacobians)), len(layout.dofmap)
        )
        turns = turns * turns[0]
        cells, local = np.divmod(
            np.unique(layout.dofmap, return_index=True)[1], layout.dofmap.shape[1]
        )
        values = turns[cells, None] * space.shapes.curl[local]
        rows = np.repeat(np.arange(layout.size), values.shape[1])
        curl = csr_array((values.ravel(), (rows, space.dofmap[cells].ravel())))
        curl.eliminate_zeros()
        return turns[:, None, None], curl

    def _solve(self, fluxes: np.ndarray, divergence: np.ndarray, free: np.ndarray) -> np.ndarray:
        self.layout.balance(fluxes, divergence, self.outlet)
        by_cell = self._coupling.transpose(0, 2, 1) * self._turns @ self.layout.by_cell(fluxes)
        loads = -self.space.sum_nodes(by_cell)
        if len(self.free):
            rows = self._curl[self.layout.facet_dofs(self.free).ravel()]
            loads += rows.T @ free.reshape(rows.shape[0], -1)
        loads[self._fixed] = 0
        return fluxes + self._curl @ self._factor.solve(loads)


class HybridProblem(FluxProblem):
    """In any dimension: cells are condensed onto the potential's moments on their facets."""

    def __init__(self, space: LocalSpace, free: np.ndarray) -> None:
        super().__init__(space, free)
        tables, topology = space.shapes, space.topology
        self._dofmap = self.layout.dofmap[:, : tables.boundary_dofs]
        self._sum = topology.remember(("sum facets", space.degree), lambda: summation(self._dofmap))
        system = topology.remember(("hybrid", space.degree, free.tobytes()), self._analyse)
        basis = tables.solenoidal
        self._response = basis @ np.linalg.inv(basis.T @ space.flux_mass @ basis) @ basis.T
        matrices = self._response[:, : tables.boundary_dofs, : tables.boundary_dofs].copy()
        self._conductances = np.einsum("cii->ci", matrices).copy()
        if not len(free):
            # The potential floats. Tie it down where the medium conducts best.
            cell = self._conductances[:, 0].argmax()
            matrices[cell, 0, 0] *= 2
        self._factor = system.factorise(matrices)

    def _analyse(self) -> CellSystem:
        fixed = np.zeros(self._sum.shape[0], dtype=bool)
        fixed[self.layout.facet_dofs(self.free)] = True
        return CellSystem(self._dofmap, fixed, self.space.mesh.cells.centres)

    def _solve(self, fluxes: np.ndarray, divergence: np.ndarray, free: np.ndarray) -> np.ndarray:
        space, layout, outer = self.space, self.layout, self.space.shapes.boundary_dofs
        particular = space.shapes.any_flux_with
        cells = (particular - self._response @ (space.flux_mass @ particular)) @ divergence
        on_facets, columns = self._sum.shape[0], fluxes.shape[1]
        potentials = fluxes[:on_facets] - self._sum @ cells[:, :outer].reshape(-1, columns)
        potentials[layout.facet_dofs(self.free)] = free
        cells += self._response[:, :, :outer] @ self._factor.solve(potentials)[self._dofmap]

        # The poorer conductor of the two has the smaller rounding error in its flux.
        trust = 1 / self._conductances.reshape(-1, 1)
        oriented = (cells[:, :outer] * layout.signs[:, :outer, None]).reshape(-1, columns)
        given = layout.facet_dofs(np.setdiff1d(space.topology.boundary, self.free, True))
        tractions = fluxes[given]
        fluxes[:on_facets] = self._sum @ (trust * oriented) / (self._sum @ trust)
        fluxes[given] = tractions
        fluxes[layout.dofmap[:, outer:]] = cells[:, outer:]
        layout.balance(fluxes, divergence, self.outlet)
        return fluxes
