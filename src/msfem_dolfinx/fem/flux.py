"""The local dual problem: the flux of least energy with given divergence and tractions.

Whatever the accuracy of the linear solve, the result is in H(div) and has the given
divergence, to rounding. That is all the error bound needs of it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.fem.backends.native.cholesky import CellSystem
from msfem_dolfinx.fem.backends.native.hybrid import Hybrid, facet_moments
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import LocalSpace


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
            tractions: (boundary facets, facet moments, k), zero where free.
            divergence: (cells, polynomials, k) moments of div s.
            potentials: (nodes, k) u, of which only the values on free facets matter.
        """
        free = facet_moments(self.space, self.free, potentials, centred=True)
        fluxes = np.zeros((self.layout.size, tractions.shape[2]))
        fluxes[self.layout.facet_dofs(self.space.topology.boundary)] = tractions
        return self._solve(fluxes, divergence, free)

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
    """In any dimension: the fluxes of a `Hybrid` solve, glued and balanced."""

    def __init__(self, space: LocalSpace, free: np.ndarray) -> None:
        super().__init__(space, free)
        self._hybrid = Hybrid(space, free)

    def _solve(self, fluxes: np.ndarray, divergence: np.ndarray, free: np.ndarray) -> np.ndarray:
        hybrid, layout, outer = self._hybrid, self.layout, self.space.shapes.boundary_dofs
        topology, columns = self.space.topology, fluxes.shape[1]
        tractions = fluxes[layout.facet_dofs(topology.boundary)]
        cells = hybrid.fluxes(hybrid.potentials(tractions, divergence, free), divergence)

        # The poorer conductor of the two has the smaller rounding error in its flux.
        trust = 1 / hybrid.conductances.reshape(-1, 1)
        oriented = (cells[:, :outer] * layout.signs[:, :outer, None]).reshape(-1, columns)
        fluxes[: hybrid.size] = hybrid.sum @ (trust * oriented) / (hybrid.sum @ trust)
        given = ~np.isin(topology.boundary, self.free)
        fluxes[layout.facet_dofs(topology.boundary[given])] = tractions[given]
        fluxes[layout.dofmap[:, outer:]] = cells[:, outer:]
        layout.balance(fluxes, divergence, self.outlet)
        return fluxes
