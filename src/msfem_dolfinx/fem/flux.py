"""The local dual problem: the flux of least energy with given divergence and tractions.

    minimise  (A^-1 s, s) / 2 - (u, s . n) on the Dirichlet facets
              + (s . n - g, s . n - g) / 2h - (ambient, s . n) on the Robin facets,
    with div s given in each cell, and s . n on the other boundary facets.

Whatever the accuracy of the linear solve, the result is in H(div) and has the given
divergence, to rounding. That is all the error bound needs of it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem.backends import local_solver
from msfem_dolfinx.fem.backends.native.hybrid import Hybrid
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import LocalSpace, cellwise
from msfem_dolfinx.mesh.topology import components


class FluxProblem(ABC):
    """Factorised once, for any number of right-hand sides.

    On the `dirichlet` boundary facets the potential is given instead of the normal flux.
    """

    def __init__(self, space: LocalSpace, dirichlet: np.ndarray) -> None:
        self.space, self.dirichlet = space, dirichlet
        self.layout = flux_layout(space.topology, space.degree)

    def solve(
        self,
        tractions: np.ndarray,
        divergence: np.ndarray,
        potentials: np.ndarray,
        ambient: np.ndarray | None = None,
    ) -> np.ndarray:
        """The (moments, k) fluxes nearest to A grad u in the A^-1 norm.

        Args:
            tractions: (boundary facets, facet moments, k), zero on the Dirichlet facets.
            divergence: (cells, polynomials, k) moments of div s.
            potentials: (nodes, k) u, of which only the values on Dirichlet facets matter.
            ambient: The values behind the space's Robin layer, if it has one.
        """
        space = self.space
        given = space.facet_moments(self.dirichlet, potentials, centred=True)
        if space.robin is not None:
            assert ambient is not None
            behind = space.robin.against_fluxes(ambient)
            if len(self.dirichlet):  # less the same constant
                nodes = space.topology.facet_nodes(space.degree, self.dirichlet[:1])
                behind[:, 0] -= potentials[nodes[0, 0]]
            given = np.concatenate([given, behind])
        fluxes = np.zeros((self.layout.size, tractions.shape[2]))
        fluxes[self.layout.facet_dofs(self.space.topology.boundary)] = tractions
        return self._solve(fluxes, divergence, given)

    @abstractmethod
    def _solve(self, fluxes: np.ndarray, divergence: np.ndarray, given: np.ndarray) -> np.ndarray:
        """As `MixedSystem.solve`."""


def create_flux_problem(space: LocalSpace, dirichlet: np.ndarray) -> FluxProblem:
    """The stream-function problem where it is equivalent to the mixed one, being much smaller."""
    topology = space.topology
    if (
        topology.cell.dim == 2
        and space.robin is None
        and topology.remember(
            ("has stream function", dirichlet.tobytes()),
            lambda: _has_stream_function(space, dirichlet),
        )
    ):
        return StreamProblem(space, dirichlet)
    return MixedProblem(space, dirichlet)


def _has_stream_function(space: LocalSpace, dirichlet: np.ndarray) -> bool:
    """Whether there is one piece with no hole, and the facets with a traction hang together."""
    topology = space.topology
    vertices = topology.node_count(1)
    if topology.pieces.any() or vertices - len(topology.facet_slots) + len(topology) != 1:
        return False
    ends = topology.facet_nodes(1, np.setdiff1d(topology.boundary, dirichlet))
    return len(np.unique(components(ends[:, 0], ends[:, 1], vertices)[ends])) <= 1


class MixedProblem(FluxProblem):
    """In any dimension: `forms.mixed`."""

    def __init__(self, space: LocalSpace, dirichlet: np.ndarray) -> None:
        super().__init__(space, dirichlet)
        self._system = local_solver(space.solver).mixed_system(space, dirichlet)

    def _solve(self, fluxes: np.ndarray, divergence: np.ndarray, given: np.ndarray) -> np.ndarray:
        outlets = self.space.outlets(self.dirichlet)
        neumann = self.layout.facet_dofs(np.setdiff1d(self.space.topology.boundary, outlets))
        tractions = fluxes[neumann]
        fluxes = self._system.solve(fluxes, divergence, given)
        fluxes[neumann] = tractions
        for _ in range(self.space.refinements):
            leaked = divergence - self.layout.divergence(fluxes)
            fluxes += self._system.solve(np.zeros_like(fluxes), leaked, np.zeros_like(given))
            fluxes[neumann] = tractions
        # A pass leaves the last digits of what it mends, which at extreme contrast can be huge.
        for _ in range(1 + self.space.refinements):
            self.layout.balance(fluxes, divergence, outlets)
        return fluxes


class StreamProblem(FluxProblem):
    """In 2D, s is any balanced flux s0 plus curl psi. For all phi that vanish with psi,

    (A^-1 curl psi, curl phi) = (u, curl phi . n) on the Dirichlet facets - (A^-1 s0, curl phi).
    """

    def __init__(self, space: LocalSpace, dirichlet: np.ndarray) -> None:
        super().__init__(space, dirichlet)
        topology = space.topology
        self._fixed = topology.node_mask(space.degree, np.setdiff1d(topology.boundary, dirichlet))
        self._fixed[0] |= not self._fixed.any()
        self._turns, self._curl = topology.remember(("curl", space.degree), self._global_curl)
        self._system = local_solver(space.solver).scalar_system("stream", space, self._fixed)

    def _global_curl(self) -> tuple[np.ndarray, csr_array]:
        """Each cell's orientation relative to the first, and the (moments, nodes) curl."""
        space, layout = self.space, self.layout
        turns = np.broadcast_to(
            np.sign(np.linalg.det(space.mesh.cells.jacobians)), len(layout.dofmap)
        )
        turns = turns * turns[0]
        cells, local = layout.first_uses
        values = turns[cells, None] * space.shapes.curl[local]
        rows = np.repeat(np.arange(layout.size), values.shape[1])
        curl = csr_array((values.ravel(), (rows, space.dofmap[cells].ravel())))
        curl.eliminate_zeros()
        return turns[:, None, None], curl

    def _solve(self, fluxes: np.ndarray, divergence: np.ndarray, given: np.ndarray) -> np.ndarray:
        self.layout.balance(fluxes, divergence, self.dirichlet)
        for _ in range(1 + self.space.refinements):
            fluxes = fluxes + self._curl @ self._stream_function(fluxes, given)
        return fluxes

    def _stream_function(self, fluxes: np.ndarray, given: np.ndarray) -> np.ndarray:
        coupling, scales = self.space.curl_coupling
        by_cell = cellwise(coupling.mT, self.layout.by_cell(fluxes)) * (scales * self._turns)
        loads = -self.space.sum_nodes(by_cell)
        if len(self.dirichlet):
            rows = self._curl[self.layout.facet_dofs(self.dirichlet).ravel()]
            loads += rows.T @ given.reshape(rows.shape[0], -1)
        loads[self._fixed] = 0
        return self._system.solve(loads)


def normal_fluxes(
    space: LocalSpace,
    dirichlet: np.ndarray,
    data: tuple[np.ndarray, np.ndarray, np.ndarray],
    cells: np.ndarray,
    sides: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve for the `data` of `FluxProblem.solve`, but give only what leaves n cells by one side.

    The divergence may be that of the last columns alone. Returns (n, facet moments, k) moments,
    and the (n,) conductances of those sides: the flux that a unit potential on one would drive.
    """
    tractions, divergence, potentials = data
    tables, layout = space.shapes, flux_layout(space.topology, space.degree)
    if space.solver == "native":  # its multipliers spare it the fluxes of all other cells
        hybrid = Hybrid(space, dirichlet)
        given = space.facet_moments(dirichlet, potentials)
        multipliers = hybrid.potentials(tractions, divergence, given)
        moments = hybrid.normal_fluxes(multipliers, divergence, cells, sides)
        return moments, hybrid.conductances[cells, sides * tables.facet_dofs]
    divergence = np.pad(divergence, ((0, 0), (0, 0), (tractions.shape[2] - divergence.shape[2], 0)))
    fluxes = create_flux_problem(space, dirichlet).solve(tractions, divergence, potentials)
    at = cells[:, None], layout.facet_dofs(sides)
    nets = tables.solenoidal[sides * tables.facet_dofs, :, None]
    masses = tables.solenoidal.T @ space.flux_mass[cells] @ tables.solenoidal
    # That of a very flat cell can be singular to rounding.
    driven = np.linalg.solve(masses * (1 + 1e-14 * np.eye(masses.shape[1])), nets)
    return fluxes[layout.dofmap[at]] * layout.signs[at][:, :, None], (nets * driven).sum(
        axis=(1, 2)
    )
